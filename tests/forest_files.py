"""The files that the manual names, all made from the synthetic forest."""

import clouds
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from synthetic_granules import shots, write_gedi, write_l4a

import xlidar


def write_all(folder):
    survey, truth = xlidar.datasets.forest(), xlidar.datasets.forest(wall_to_wall=True)
    plots = survey.isel(space=survey["agb"].notnull())
    truth["elevation"].rio.to_raster(folder / "dem.tif")
    write_stands(folder / "stands.gpkg", truth)
    write_table(folder / "plots.csv", plots, "x", "y")
    write_table(folder / "gps.csv", plots.lidarbhm.to_crs(4326), "longitude", "latitude")
    write_tiles(folder / "tiles", truth, plots)
    write_canopy(folder / "chm.tif", truth)
    write_granule(folder / "granules", survey.dropna("space", subset=["signal"]))
    write_stands(folder / "project.gpkg", truth)
    later = 1.1 * truth["agb"] * (truth["stand"] % 5 > 0)
    for year, biomass, image in (2020, truth["agb"], "sentinel"), (2023, later, "sentinel-2023"):
        write_biomass_granules(folder / "l4a", biomass, year)
        write_imagery(folder / f"{image}.tif", biomass, year)


def write_stands(path, truth):
    """The forest's four quarters."""
    west, south, east, north = truth.rio.bounds()
    x, y = np.linspace(west, east, 3), np.linspace(south, north, 3)
    quarters = [shapely.box(x[i], y[j], x[i + 1], y[j + 1]) for i, j in np.ndindex(2, 2)]
    gpd.GeoDataFrame({"name": list("ABCD")}, geometry=quarters, crs=truth.rio.crs).to_file(path)


def write_table(path, plots, x, y):
    table = plots[["agb", "elevation"]].to_pandas().rename(columns={"x": x, "y": y})
    table[[x, y, "agb", "elevation"]].to_csv(path, index=False)


def write_tiles(folder, truth, plots):
    """Two tiles, with five returns in every pixel and a hundred more in every plot."""
    rng = np.random.default_rng(0)
    pixels = truth["signal"].stack(space=("y", "x")).transpose("space", "height")
    at_plots = truth["signal"].sel(x=plots["x"], y=plots["y"])
    cloud = pd.concat([returns(pixels, 5, rng), returns(at_plots, 100, rng)])
    folder.mkdir()
    for is_east, tile in cloud.groupby(cloud["x"] > cloud["x"].mean()):
        clouds.write(folder / ("east.laz" if is_east else "west.laz"), tile)


def returns(profiles, count, rng):
    """`count` returns from each profile. Those in the lowest bin are ground."""
    counts = rng.multinomial(count, profiles.values)
    site, layer = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    x, y = (profiles[name].values[site] + rng.uniform(-5, 5, site.size) for name in "xy")
    z = np.where(layer, profiles["height"].values[layer] + rng.uniform(-0.75, 0.75, site.size), 0)
    return pd.DataFrame({"x": x, "y": y, "z": z, "classification": np.where(layer, 1, 2)})


def write_canopy(path, truth):
    """The height below which nine tenths of each pixel's energy lies."""
    top = (truth["signal"].cumsum("height") > 0.9).idxmax("height")
    top.rio.write_crs(truth.rio.crs).rio.to_raster(path)


def write_granule(folder, scanned):
    """GEDI L2A, with a shot at every profile of the survey."""
    degrees, tops = scanned.lidarbhm.to_crs(4326), scanned["height"].values + 0.75
    below = scanned["signal"].cumsum("height").values
    shares = np.linspace(0, 0.999, 101)
    variables = {
        "lon_lowestmode": degrees["x"].values,
        "lat_lowestmode": degrees["y"].values,
        "rh": np.array([np.interp(shares, [0, *row], [0, *tops]) for row in below]),
    }
    folder.mkdir()
    write_gedi(folder, "L2A", shots(len(below)), variables)


def write_biomass_granules(folder, biomass, year):
    """GEDI Level 4A, with noisy shots along diagonal tracks that differ from year to year."""
    row, column = np.indices(biomass.shape)
    is_shot = ((row + column) % 21 == year % 21) & (row % 4 == 0)
    row, column = (xr.Variable("space", each[is_shot]) for each in (row, column))
    under = biomass.isel(y=row, x=column).to_dataset(name="agb").lidarbhm.to_crs(4326)
    agbd = (under["agb"] + 1) * np.random.default_rng(year).gamma(25, 1 / 25, row.size)
    write_l4a(folder, under["x"], under["y"], agbd, year, row + column)


def write_imagery(path, biomass, seed):
    """Three of Sentinel-2's bands, which saturate in dense forest, under a clear sky."""
    rng = np.random.default_rng(seed)
    cover = 1 - np.exp(-biomass / 90)
    bands = {"B4": 1200 - 850 * cover, "B8": 2200 + 900 * cover, "B11": 2600 - 1300 * cover}
    noisy = {name: band + rng.normal(0, 40, band.shape) for name, band in bands.items()}
    xr.Dataset(noisy).drop_attrs().astype("u2").rio.write_crs(biomass.rio.crs).rio.to_raster(path)
