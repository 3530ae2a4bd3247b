"""Stands' intervals: on synthetic estates that rules grow, and on three real inventories.

python benchmarks/stands.py [estates] [penobscot] [small_areas] [clusters] [sizes]
    [small_pixels] [cost]
"""

import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import forests
import geopandas
import numpy as np
import pandas as pd
import rasterio
import shapely
import xarray as xr
from rasterio.features import rasterize
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize_scalar

import xlidar

CELL = 5.0  # metres: the truth is known for every cell, and a plot is four by four of them
HEIGHTS = np.arange(1.5, 42, 3)
CASES = {
    "no offsets": {},
    "offsets of 10%": {"offsets": 0.1},
    "offsets of 20%": {"offsets": 0.2},
    "LiDAR in strips": {"strips": True},
    "two in five bare": {"bare": 0.4},
    "bare, in strips": {"bare": 0.4, "strips": True},
    "pixels of 40 m": {"pixel": 8},
}


def fit(ds, **options):
    return ds.lidarbhm.fit(method="laplace", seed=0, progress=False, **options)


def management_units():
    """Penobscot's 52, which are from a tenth of a hectare to 22, and of every shape."""
    return geopandas.read_file(forests.folder("penobscot") / "MU-bounds.shp").make_valid()


def estate(rng, stands, offsets=0.0, strips=False, bare=0.0, pixel=3, plots=200):
    """A synthetic forest on these stands: the cube, the grid, and each stand's true mean."""
    west, south, east, north = stands.total_bounds
    rows, columns = (int(side / CELL / pixel + 1) * pixel for side in (north - south, east - west))
    corner = rasterio.Affine(CELL, 0, west, 0, CELL, south)
    numbered = zip(stands, range(len(stands)), strict=True)
    stand = rasterize(numbered, (rows, columns), fill=len(stands), transform=corner, dtype="int32")

    def rough(cells):
        field = gaussian_filter(rng.standard_normal(stand.shape), cells)
        return field / field.std()

    count = len(stands) + 1  # the last is the ground between them
    usual = rng.uniform(8, 30, count) * (rng.random(count) >= bare)
    top = usual[stand] * np.clip(1 + 0.08 * rough(8) + 0.2 * rough(1), 0.2, 1.4)
    density = np.exp(rng.normal(-(offsets**2) / 2, offsets, count))
    agb = 1.6 * top**1.5 * density[stand] * rng.gamma(4, 1 / 4, stand.shape)
    crowns = np.exp(-0.5 * ((HEIGHTS - 0.7 * top[..., None]) / (1 + 0.2 * top[..., None])) ** 2)
    cover = np.minimum(top / 16, 0.85)[..., None]
    shares = cover * crowns / crowns.sum(axis=2, keepdims=True) + (1 - cover) * (HEIGHTS < 3)

    def squares(side):
        """The means of squares of so many cells, with the stand at each one's centre."""
        cells = xr.Dataset(
            {"agb": (("y", "x"), agb), "signal": (("y", "x", "height"), shares)},
            {
                "x": west + CELL * (np.arange(columns) + 0.5),
                "y": south + CELL * (np.arange(rows) + 0.5),
                "height": HEIGHTS,
            },
        )
        ds = cells.coarsen(x=side, y=side, boundary="trim").mean()
        returns = 100 * side**2
        signal = ds["signal"] / ds["signal"].sum("height")
        signal = signal.copy(data=rng.multinomial(returns, signal.values) / returns)
        middles = stand[side // 2 :: side, side // 2 :: side][: ds.sizes["y"], : ds.sizes["x"]]
        is_flown = ((ds["x"] - west) % 240 < 60) | (not strips)
        return ds.assign(signal=signal.where(is_flown), stand=(("y", "x"), middles))

    def as_sites(ds):
        sites = ds.stack(space=("y", "x")).reset_index("space").transpose("space", ...)
        return sites.isel(space=sites["stand"] < len(stands))

    grid = squares(pixel)
    cube = as_sites(squares(4))
    cube = cube.isel(space=rng.choice(cube.sizes["space"], plots, replace=False))
    if strips:
        flown = as_sites(grid).dropna("space").thin(space=2)
        cube = xr.concat([cube, flown.assign(agb=np.nan * flown["agb"])], "space")
    truth = np.bincount(stand.ravel(), agb.ravel()) / np.bincount(stand.ravel())
    return cube.rio.write_crs(32619), grid.drop_vars("agb").rio.write_crs(32619), truth[:-1]


def estates(repeats=8):
    """On Penobscot's real layout of stands, with them as groups; and every second one without."""
    stands = management_units()
    rows = []
    for case, options in CASES.items():
        for seed in range(repeats):
            cube, grid, truth = estate(np.random.default_rng(seed), stands, **options)
            for groups in ("stand", ())[: 2 - seed % 2]:
                found = fit(cube, groups=groups).aggregate(grid, stands, draws=200, seed=seed)
                mean, lower, upper = (found[f"agb_{k}"].values for k in ("mean", "lower", "upper"))
                columns = {
                    "cover": (lower <= truth) & (truth <= upper),
                    "bare cover": np.where(truth == 0, lower == 0, np.nan),
                    "half-width": (upper - lower) / 2 / truth.mean(),
                    "rmse": ((mean - truth) / truth.mean()) ** 2,
                    "bias": (mean - truth) / truth.mean(),
                }
                rows.append(pd.DataFrame({"case": case, "groups": bool(groups), **columns}))
    means = pd.concat(rows).groupby(["case", "groups"], sort=False).mean()
    print(means.assign(rmse=means["rmse"] ** 0.5).round(3).to_string())


def penobscot(plots=120, repeats=30):
    """No LiDAR. A unit's truth is the mean of its held-out plots."""
    ds = forests.penobscot()
    for groups in ((), "unit"):
        errors, covered = [], []
        for seed in range(repeats):
            is_fitted = np.random.default_rng(seed).permutation(ds.sizes["space"]) < plots
            fitted = fit(ds.isel(space=is_fitted), signal=None, groups=groups)
            held = ds.isel(space=~is_fitted)
            errors += [*(fitted.predict(held)["agb_mean"] - held["agb"]).values]
            units = fitted.aggregate(held, "unit", seed=seed)
            truth = held["agb"].groupby(held["unit"]).mean().values
            covered += [*((units["agb_lower"] <= truth) & (truth <= units["agb_upper"])).values]
        rmse = np.mean(np.square(errors)) ** 0.5
        print(f"Penobscot, groups={groups!r}: RMSE {rmse:.1f}, units cover {np.mean(covered):.1%}")


def nested_error_model(x, y, stand, means):
    """Battese, Harter and Fuller's, by restricted likelihood: each stand's estimate, and its sd
    if the variances were known. `means` are the stands' rows of `x`."""
    members = 1.0 * (stand[:, None] == np.arange(len(means)))

    def solved(log_ratio):
        covariance = np.eye(len(y)) + np.exp(log_ratio) * members @ members.T
        precision = np.linalg.inv(covariance)
        information = x.T @ precision @ x
        beta = np.linalg.solve(information, x.T @ precision @ y)
        freedom = len(y) - x.shape[1]
        noise = (y - x @ beta) @ precision @ (y - x @ beta) / freedom
        logs = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
        return freedom * np.log(noise) + logs, precision, information, beta, noise

    log_ratio = minimize_scalar(lambda each: solved(each)[0], bounds=(-8, 4)).x
    _, precision, information, beta, noise = solved(log_ratio)
    weights = np.exp(log_ratio) * members.T @ precision
    rest = means - weights @ x
    variance = np.exp(log_ratio) * (1 - np.diag(weights @ members))
    variance += np.vecdot(rest @ np.linalg.inv(information), rest)
    return means @ beta + weights @ (y - x @ beta), np.sqrt(noise * variance)


def small_areas():
    """Two inventories that have metrics, and no coordinates."""
    points = forests.grisons()
    metrics = ["mean", "stddev", "max", "q75"]
    fitted = fit(points, response="tvol", signal=None, covariates=metrics, groups="smallarea")
    found = fitted.aggregate(points, "smallarea", draws=2000, seed=0)
    print(found[["tvol_mean", "tvol_lower", "tvol_upper"]].reset_coords(drop=True).to_pandas())

    plots, stands = forests.stokke()
    number = pd.Index(stands["stand"].values).get_indexer(plots["stand"].values)
    x, means = (np.column_stack([ds["height"] ** 0, ds["height"]]) for ds in (plots, stands))
    theirs, sd = nested_error_model(x, plots["volume"].values, number, means)
    for transform in ("auto", None):
        options = {"covariates": "height", "groups": "stand", "plot_area": "square_metres"}
        fitted = fit(plots, response="volume", signal=None, transform=transform, **options)
        found = fitted.predict(stands)
        gaps = found["volume_mean"].values - theirs
        print(
            f"Stokke, transform={transform!r}: from the nested-error model by "
            f"{np.mean(gaps**2) ** 0.5:.1f} m3/ha, and {np.abs(gaps / sd).max():.2f} of its sd at "
            f"most; mean {found['volume_mean'].mean():.1f} for {theirs.mean():.1f}; "
            f"sd {found['volume_sd'].mean():.1f} for {sd.mean():.1f}"
        )


def clusters():
    """Vercors, with whole clusters held out, and with single plots held out."""
    ds = forests.vercors()
    by_plot = np.random.default_rng(0).permutation(ds.sizes["space"]) % 6
    rows = []
    for response in ("G_m2_ha", "N_ha", "D_mean_cm"):
        for held, fold in {"clusters": ds["fold"].values, "plots": by_plot}.items():
            for groups in ((), "cluster_id"):
                for number in range(6):
                    test = ds.isel(space=fold == number)
                    fitted = fit(ds.isel(space=fold != number), response=response, groups=groups)
                    found = fitted.score(test).sel(target="response_given_signal")
                    scores = found["rmspe"].item() ** 2, found["coverage"].item()
                    rows.append((response, held, bool(groups), *scores))
    table = pd.DataFrame(rows, columns=["response", "held out", "groups", "rmse", "cover"])
    means = table.groupby(["response", "held out", "groups"], sort=False).mean()
    print(means.assign(rmse=means["rmse"] ** 0.5).unstack().round(3).to_string())


def stem_map(rng, side, patchiness):
    """Synthetic trees, whose density varies in patches: x, y, mass in Mg, and a 1 m canopy."""
    fields = [gaussian_filter(rng.standard_normal((side, side)), metres) for metres in (12, 60)]
    patches, vigour = (each / each.std() for each in fields)
    stems = rng.poisson(0.05 * np.exp(patchiness * patches - patchiness**2 / 2))
    y, x = np.repeat(np.nonzero(stems), stems[stems > 0], axis=1)
    diameter = 8 + rng.gamma(2.0, 8 * np.exp(0.3 * vigour[y, x]))
    height = 1.3 + 32 * diameter / (diameter + 22) * rng.normal(1, 0.08, len(x))
    canopy = np.zeros((side + 12, side + 12), np.float32)
    for down, across in np.ndindex(13, 13):
        reach = np.hypot(down - 6, across - 6) / (1 + 0.06 * diameter)
        np.maximum.at(canopy, (y + down, x + across), height * (1 - 0.3 * reach**2) * (reach < 1))
    mass = 3e-5 * diameter**2 * height * rng.lognormal(0, 0.25, len(x))
    return x, y, mass, canopy[6:-6, 6:-6]


def sizes(side=600, repeats=4):
    """Square plots of 20 m, read from a canopy raster; and pixels of 10 to 60 m."""
    rows = []
    for seed, patchiness in np.ndindex(repeats, 2):
        rng = np.random.default_rng(seed)
        x, y, mass, canopy = stem_map(rng, side, 0.5 * patchiness)

        def truth(metres, x=x, y=y, mass=mass):
            edges = np.arange(0, side + 1, metres)
            return np.histogram2d(y, x, [edges, edges], weights=mass)[0] * 10_000 / metres**2

        row, column = np.divmod(rng.choice((side // 20) ** 2, 100, replace=False), side // 20)
        west, north = 528_000 + 20 * column, 4_965_000 - 20 * row
        outlines = shapely.box(west, north - 20, west + 20, north)
        frame = geopandas.GeoDataFrame(
            {"agb": truth(20)[row, column]}, geometry=outlines, crs=32619
        )
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "chm.tif"
            corner = rasterio.Affine(1, 0, 528_000, 0, -1, 4_965_000)
            layout = {"width": side, "height": side, "count": 1, "dtype": "float32"}
            with rasterio.open(path, "w", crs="EPSG:32619", transform=corner, **layout) as file:
                file.write(canopy, 1)
            bins = np.arange(0, 42, 2)
            fitted = fit(xlidar.read_chm(path, at=xlidar.read_plots(frame), bins=bins))
            for metres in (10, 20, 40, 60):
                bounds = 528_000, 4_965_000 - side, 528_000 + side, 4_965_000
                grid = xlidar.grid(bounds, resolution=metres, crs=32619)
                found = fitted.predict(xlidar.read_chm(path, at=grid, bins=bins)).compute()
                errors = found["agb_mean"].values - truth(metres)
                scores = np.mean((errors / found["agb_sd"].values) ** 2)
                rows.append(
                    (bool(patchiness), metres, scores, errors.mean() / truth(metres).mean())
                )
    table = pd.DataFrame(rows, columns=["patchy", "pixel", "errors over sds", "bias"])
    means = table.groupby(["patchy", "pixel"]).mean()
    means["errors over sds"] **= 0.5
    print(means.round(3).to_string())


def small_pixels():
    """Vercors: the mean of predictions for six discs of 225 m2 in a plot, over the prediction from
    their mean profile."""
    plots = forests.vercors().drop_dims("height")
    clouds = forests.folder("vercors") / "heights"
    read = partial(xlidar.read_las, clouds, bins=np.arange(0, 42, 2), crs=2154)
    cube = read(at=plots, radius=15)
    discs = [
        read(
            at=plots.assign_coords(x=plots["x"] + each.real, y=plots["y"] + each.imag), radius=8.46
        )
        for each in 8 * np.exp(1j * np.pi / 3 * np.arange(6))
    ]
    mixed = discs[0].assign(signal=sum(each["signal"].variable for each in discs) / 6)
    for response in ("G_m2_ha", "N_ha"):
        fitted = fit(cube, response=response)
        *apart, whole = (fitted.predict(ds)[f"{response}_mean"].mean() for ds in (*discs, mixed))
        print(f"Vercors, {response}: {np.mean(apart) / whole.item() - 1:+.1%}")


def cost():
    """Stands of four by four pixels, each with two plots, and LiDAR on one row of the four."""
    seconds = {}
    for across in (6, 32, 100):  # The first is for compiling.
        rng = np.random.default_rng(0)
        grid = xlidar.grid((0, 0, 80 * across, 80 * across), resolution=20, crs=32619)
        row, column = np.indices((4 * across, 4 * across))
        stand = row // 4 * across + column // 4
        top = rng.uniform(8, 30, across**2)[stand] * rng.normal(1, 0.08, stand.shape)
        crowns = np.exp(-0.5 * ((HEIGHTS - 0.7 * top[..., None]) / 4) ** 2)
        signal = crowns / crowns.sum(axis=2, keepdims=True)
        signal[row % 4 != 1] = np.nan
        agb = 1.6 * top**1.5 * rng.lognormal(0, 0.1, across**2)[stand]
        agb = np.where((row % 4 == 1) & (column % 2 == 0), agb, np.nan)
        grid = grid.assign_coords(height=HEIGHTS).assign(
            signal=(("y", "x", "height"), signal), stand=(("y", "x"), stand)
        )
        cube = grid.assign(agb=(("y", "x"), agb * rng.lognormal(0, 0.15, agb.shape)))
        times = [time.process_time()]
        fitted = fit(cube, groups="stand")
        times.append(time.process_time())
        fitted.predict(grid).compute()
        times.append(time.process_time())
        fitted.aggregate(grid, "stand", draws=200, seed=0)
        times.append(time.process_time())
        seconds[across**2] = [*np.diff(times), times[-1] - times[0]]
    table = pd.DataFrame(seconds, ["fit", "map", "totals", "all"]).iloc[:, 1:]
    print(table.assign(ratio=table[10_000] / table[1024]).round(1).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", xlidar.XlidarWarning)
    for each in (estates, penobscot, small_areas, clusters, sizes, small_pixels, cost):
        if each.__name__ in sys.argv[1:] or not sys.argv[1:]:
            each()
