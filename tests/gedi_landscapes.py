"""Synthetic landscapes with growth and clearing, their imagery, and shots along crossing tracks."""

import numpy as np
import rioxarray  # noqa: F401
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

import xlidar

CRS = 32632
PIXEL = 25.0
CORNER = 500_000.0, 5_600_000.0
YEARS = 2020, 2023


def smooth(rng, side, pixels):
    """A standard normal field whose patches are about so many pixels wide."""
    field = gaussian_filter(rng.standard_normal((side, side)), pixels, mode="wrap")
    return (field - field.mean()) / field.std()


def landscape(seed=0, side=120, cleared=0.1, growth=12.0):
    """A grid with the true `agbd` and the `bands` of each year, `stand` and `is_forest`.

    Three in ten stands are fields. The others grow by about `growth` Mg/ha, young ones faster, or
    are cleared. The bands saturate, and have errors of their own that span landscapes.
    """
    rng = np.random.default_rng(seed)
    width = side * PIXEL
    grid = xlidar.grid((*CORNER, CORNER[0] + width, CORNER[1] + width), resolution=PIXEL, crs=CRS)
    count = side**2 // 150
    cells = np.argwhere(np.ones((side, side)))
    stand = KDTree(rng.uniform(0, side, (count, 2))).query(cells)[1].reshape(side, side)
    is_forest = (rng.random(count) > 0.3)[stand]
    stock = rng.uniform(30, 260, count)[stand] * np.exp(0.15 * smooth(rng, side, 15))
    before = np.where(is_forest, stock, 4.0) * np.exp(0.2 * smooth(rng, side, 0.8))
    vigour = np.exp(0.3 * rng.standard_normal(count)[stand] + 0.3 * smooth(rng, side, 20))
    after = before + is_forest * growth * vigour * (1.5 - stock / 300)
    after = np.where(is_forest & (rng.random(count) < cleared)[stand], 0.03 * before, after)

    soil = smooth(rng, side, 10)
    bands = []
    for biomass in before, after:
        cover = 1 - np.exp(-biomass / 90)
        signals = 1200 - 850 * cover, 2200 + 900 * cover + 120 * soil, 2600 - 1300 * cover**2
        noise = [70 * smooth(rng, side, 0.5) + 25 * smooth(rng, side, 12) for _ in signals]
        bands.append(np.add(signals, noise))
    return grid.assign(
        agbd=(("year", "y", "x"), [before, after], {"units": "Mg/ha"}),
        stand=(("y", "x"), stand),
        is_forest=(("y", "x"), is_forest),
        bands=(("year", "band", "y", "x"), np.float32(bands)),
    ).assign_coords(year=list(YEARS), band=["B4", "B8", "B11"])


def image(land, year=YEARS[0]):
    return land["bands"].sel(year=year, drop=True).rio.write_crs(CRS)


def blank_grid(land):
    return xr.Dataset(coords={name: land[name] for name in ("x", "y", "spatial_ref")})


def shots(land, year=YEARS[0], seed=0, apart=14, of_track=0.0):
    """Every second pixel along diagonal tracks, with a shot's error and any of its whole track.

    The slopes are those of a model that squares a line, whose error is about 3% at 150 Mg/ha.
    """
    rng = np.random.default_rng([seed, year])
    side = land.sizes["x"]
    row, column = np.indices((side, side)).reshape(2, -1)
    rising = row + column + rng.integers(apart)
    falling = row - column + side + rng.integers(apart)
    is_shot = ((rising % apart == 0) | (falling % apart == 0)) & (row % 2 == 0)
    track = np.where(rising % apart == 0, rising, -falling)[is_shot] // apart
    row, column = row[is_shot], column[is_shot]
    truth = land["agbd"].sel(year=year).values[row, column]
    factors = rng.gamma(25, 1 / 25, len(row)) * (1 + of_track * rng.standard_normal(999)[track])
    agbd = truth * factors
    slopes = np.column_stack([0.25 / np.sqrt(agbd), np.full(len(agbd), 0.022)])
    marks = {"units": "Mg/ha", "xlidar_model_error": "agbd_model_error"}
    return xr.Dataset(
        {
            "agbd": ("space", agbd, marks),
            "agbd_model_error": (("space", "model_parameter"), slopes),
            "is_forest": ("space", land["is_forest"].values[row, column]),
        },
        coords={
            "x": ("space", land["x"].values[column]),
            "y": ("space", land["y"].values[row]),
            "track": ("space", [f"{year} {each}" for each in track]),
            "year": ("space", np.full(len(row), year)),
        },
    ).rio.write_crs(CRS)


def dated(land, seed=0, **options):
    """The shots of both years, and a grid for each, all with the imagery of their own year."""
    images = {year: image(land, year) for year in YEARS}
    both = xr.concat([shots(land, year, seed, **options) for year in YEARS], "space")
    places = both, *(blank_grid(land).assign_coords(year=year) for year in YEARS)
    return [each.lidarbhm.with_imagery(images, resolution=PIXEL, time="year") for each in places]


def squares(land, pixels):
    """A variable of zones: squares of so many pixels a side."""
    row, column = np.indices((land.sizes["y"], land.sizes["x"])) // pixels
    return xr.DataArray(1000 * row + column + 1, dims=("y", "x"))
