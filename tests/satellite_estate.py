"""A synthetic square of 1.5 km with GEDI's tracks, imagery of two years, a field and a clearing."""

import geopandas as gpd
import numpy as np
import pyproj
import rasterio
import shapely
from rasterio.transform import Affine
from synthetic_granules import write_l4a

X, Y, SIDE, UTM = 600_000, 5_650_000, 1_500, 32632
GROWTH = 12.0  # Mg/ha, from 2020 to 2023
STANDS = {"west": (250, 250, 750, 1_250), "east": (750, 250, 1_250, 1_250)}
FIELD = (250, 250, 500, 750)  # which has no trees: a quarter of the west
CLEARING = (850, 600, 1_150, 1_100)  # cut before 2023, in the east


def within(box, east, north):
    return (east > box[0]) & (east < box[2]) & (north > box[1]) & (north < box[3])


def biomass(east, north, year=2020):
    """In Mg/ha, at metres from the corner."""
    standing = 150 + 50 * np.sin(east / 70) + 40 * np.cos(north / 55 + east / 200)
    if year > 2020:
        standing = np.where(within(CLEARING, east, north), 5.0, standing + GROWTH)
    return np.where(within(FIELD, east, north), 2.0, standing)


def centres(step):
    along = np.arange(step / 2, SIDE, step)
    return np.meshgrid(along, SIDE - along)


def true_means(year=2020, *, forest_only=False):
    east, north = centres(5)
    counted = ~within(FIELD, east, north) if forest_only else True
    values = biomass(east, north, year)
    return np.array([values[within(box, east, north) & counted].mean() for box in STANDS.values()])


def bands(year=2020):
    """Red and near infrared in pixels of 10 m, and radar."""
    agb = biomass(*centres(10), year)
    noise = np.random.default_rng(year).normal(size=(3, *agb.shape))
    return {
        "B4": 1_200 - 3 * agb + 30 * noise[0],
        "B8": 2_000 + 5 * agb + 60 * noise[1],
        "VH": -22 + 0.6 * np.sqrt(agb) + 0.5 * noise[2],
    }


def write_raster(path, layers, step=10, left=0, *, named=True):
    values = np.array([*layers.values()], "float32")
    layout = dict(zip(("count", "height", "width"), values.shape, strict=True))
    transform = Affine(step, 0, X + left, 0, -step, Y + SIDE)
    with rasterio.open(path, "w", crs=UTM, transform=transform, dtype="float32", **layout) as file:
        file.write(values)
        if named:
            file.descriptions = [*layers]


def shots(year=2020):
    """East, north, biomass and track, 60 m apart on tracks that run on beyond the square."""
    track, step = np.divmod(np.arange(12 * 30), 30)
    north = 60.0 * step - 130
    east = 35 + 110 * track + 0.1 * north + 17 * (year - 2020)
    noise = np.random.default_rng(year).normal(0, 0.08, east.size)
    return east, north, biomass(east, north, year) * (1 + noise), track


def write_shots(folder, year, east, north, agbd, track):
    way = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True)
    return write_l4a(folder, *way.transform(X + east, Y + north), agbd, year, track)


def stands():
    boxes = shapely.box(*(np.array([*STANDS.values()]) + np.array([X, Y, X, Y])).T)
    return gpd.GeoDataFrame({"name": [*STANDS]}, geometry=boxes, crs=UTM)


def write_estate(folder):
    for year in 2020, 2023:
        east, north, agbd, track = shots(year)
        agbd[::40] = np.nan
        write_shots(folder / "l4a" / str(year), year, east, north, agbd, track)
        write_raster(folder / f"{year}.tif", bands(year))
    write_raster(folder / "forest.tif", {"forest": ~within(FIELD, *centres(10))})
    stands().to_crs(4326).to_file(folder / "project.gpkg")
    return folder
