"""Small synthetic cubes for the factor model, and quick fits of them."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist
from small_problems import unconverged

HEIGHTS = np.arange(1.0, 24, 2)


def field(xy, reach, rng):
    """A Gaussian process of unit variance whose correlation is exp(-3 distance / reach)."""
    correlation = np.exp(-3 * cdist(xy, xy) / reach) + 1e-9 * np.eye(len(xy))
    return np.linalg.cholesky(correlation) @ rng.standard_normal(len(xy))


def shares(top, cover):
    crowns = np.exp(-0.5 * ((HEIGHTS - 0.7 * top[:, None]) / (1 + 0.15 * top[:, None])) ** 2)
    crowns *= (cover / crowns.sum(axis=1))[:, None]
    return crowns + np.outer(1 - cover, HEIGHTS == 1)


def stands(count=80, seed=0):
    """Shares and biomass at every site, with a covariate and each plot's known error."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 1000, (count, 2))
    slope = rng.normal(10, 4, count)
    top = np.clip(15 + 3.5 * field(xy, 700, rng) - 0.3 * (slope - 10), 4, 26)
    cover = 1 / (1 + np.exp(-1 - 0.6 * field(xy, 300, rng)))
    agb = 4 * top**1.3 * cover * np.exp(0.04 * field(xy, 500, rng) + rng.normal(0, 0.08, count))
    variables = {
        "signal": (("space", "height"), rng.multinomial(900, shares(top, cover)) / 900),
        "agb": ("space", agb, {"units": "Mg/ha"}),
        "slope": ("space", slope),
        "error": ("space", rng.uniform(1, 4, count)),
    }
    return xr.Dataset(
        variables, {"x": ("space", xy[:, 0]), "y": ("space", xy[:, 1]), "height": HEIGHTS}
    )


def quick_fit(ds, **options):
    options = {"model": "factors", "method": "laplace", "draws": 100, "seed": 0} | options
    with unconverged():
        return ds.lidarbhm.fit(progress=False, **options)


def with_more_responses(ds, seed=0):
    """Volume, which follows biomass closely; and stems, which do not."""
    rng, count = np.random.default_rng(seed), ds.sizes["space"]
    volume = 1.9 * ds["agb"] * np.exp(rng.normal(0, 0.02, count))
    stems = 900 * ds["signal"].isel(height=slice(2, None)).sum("height") + rng.gamma(9, 20, count)
    return ds.assign(volume=volume.assign_attrs(units="m3/ha"), stems=stems.drop_attrs())


def with_classes(ds):
    """Three that are ordered by biomass, which their names are not."""
    rank = np.digitize(ds["agb"], np.nanquantile(ds["agb"], [1 / 3, 2 / 3]))
    return ds.assign(stage=("space", np.array(["young", "mature", "old"], object)[rank]))


def two_dates(count=80, seed=0):
    """The same sites in 2015 and 2020. They grow, the west is cut, and each keeps its oddity."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 1000, (count, 2))
    top = np.clip(14 + 3 * field(xy, 700, rng), 4, 24)
    oddity, is_cut = rng.normal(0, 0.12, count), xy[:, 0] < 150
    dates = []
    for year, height in {2015: top, 2020: np.where(is_cut, 1.0, top + 1.5)}.items():
        cover = np.where(height > 1, 0.75, 0.05)
        agb = 4 * height**1.3 * cover * np.exp(oddity + rng.normal(0, 0.03, count))
        signal = rng.multinomial(900, shares(height, cover)) / 900
        variables = {
            "signal": (("space", "height"), signal),
            "agb": ("space", agb, {"units": "Mg/ha"}),
        }
        coords = {"x": ("space", xy[:, 0]), "y": ("space", xy[:, 1]), "height": HEIGHTS}
        dates.append(xr.Dataset(variables, coords | {"year": ("space", np.full(count, year))}))
    return dates


def with_spectrum(ds, bands=60, seed=0):
    """Two species, whose mix changes biomass and not height. The spectrum shows both."""
    rng, wavelengths = np.random.default_rng(seed), np.linspace(400, 2400, bands)
    xy = np.column_stack([ds["x"], ds["y"]])
    mix = np.tanh(field(xy, 200, rng))
    height = (ds["signal"] * ds["height"]).sum("height").values
    spectrum = 0.3 + 0.05 * np.outer(mix, np.sin(wavelengths / 200))
    spectrum += 0.01 * np.outer(height, np.cos(wavelengths / 500)) + rng.normal(
        0, 0.01, spectrum.shape
    )
    return ds.assign(
        agb=ds["agb"].copy(data=ds["agb"].values * np.exp(0.3 * mix)),
        spectrum=(("space", "band"), spectrum),
    ).assign_coords(band=wavelengths)
