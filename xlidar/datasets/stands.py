"""A synthetic forest, grown from stands and terrain rather than drawn from the model.

`grow` makes the whole truth on a 15 m grid: each pixel's stand, elevation, above-ground biomass
(`agb`) and LiDAR profile (`signal`), which is the share of its returns in each bin of height.
`survey` samples that as an inventory would, and gives a cube, the Dataset of sites that a fit
takes. `xlidar.datasets.forest` calls both.
"""

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xlidar.cube.bins import height_coordinate, signal_attributes
from xlidar.geo.georeference import georeference
from xlidar.geo.grid import grid

CRS = "EPSG:32619"
_BOUNDS = (528_000, 4_965_000, 530_400, 4_967_400)  # west, south, east and north, in metres
_STANDS = 45
_RETURNS = 600  # LiDAR returns in a pixel
_EDGES = np.arange(0.0, 31.0, 1.5)  # of the bins of height, in metres
_TRANSECTS = 6
_PLOTS_ON_TRANSECTS, _PLOTS_ELSEWHERE = 110, 40
_CLEARED = 5  # stands with no biomass, in a realistic forest
_SCATTER = 0.16  # the sd of log biomass among pixels with the same canopy, in a realistic forest
_FIELD_ERROR = 0.06  # the sd of a plot's measured biomass, as a share of the true one


def grow(rng: np.random.Generator, *, realistic: bool) -> xr.Dataset:
    """Return a grid with every pixel's stand, elevation, profile and biomass.

    A `realistic` forest has clearings, and biomass that rises more steeply with height and scatters
    more widely.
    """
    from scipy.ndimage import gaussian_filter  # slow to import

    forest = grid(_BOUNDS, resolution=15, crs=CRS)
    shape = (forest.sizes["y"], forest.sizes["x"])

    def patches(pixels: float) -> np.ndarray:
        """Draw a smooth random field of unit variance, blurred over this many pixels."""
        field = gaussian_filter(rng.standard_normal(shape), pixels)
        return (field - field.mean()) / field.std()

    terrain = patches(25)
    # Stands are Voronoi cells, with their edges made wavy by warping the pixels' positions.
    warped_pixels = np.indices(shape) + 3 * np.array([patches(8), patches(8)])
    stand = KDTree(rng.uniform(0, shape, (_STANDS, 2))).query(np.moveaxis(warped_pixels, 0, -1))[1]
    age = rng.uniform(15, 110, _STANDS)[stand]
    top_height = (25 - 1.5 * terrain) * (1 - np.exp(-age / 40)) * np.exp(0.08 * patches(2))
    cover = 1 / (1 + np.exp(-(rng.normal(1.2, 0.5, _STANDS)[stand] + 0.5 * patches(1.5))))
    # The wood's density is out of the LiDAR's sight.
    agb = (
        4.0
        * top_height**1.3
        * cover
        * np.exp(0.08 * patches(10) + 0.04 * rng.standard_normal(shape))
    )
    if realistic:
        is_cleared = (rng.permutation(_STANDS) < _CLEARED)[stand] | (patches(3) > 2.1)
        top_height = np.where(is_cleared, 1.0, top_height)
        cover = np.where(is_cleared, 0.1, cover)
        scatter = np.exp(0.08 * patches(10) + _SCATTER * rng.standard_normal(shape))
        agb = 1.1 * top_height**1.75 * cover * scatter * ~is_cleared

    heights = height_coordinate(_EDGES)
    crowns = _layer(heights.values, 0.72 * top_height, 1.0 + 0.14 * top_height)
    understorey = _layer(heights.values, 0.2 * top_height, 1.0 + 0.1 * top_height)
    shrubs = (0.35 + 0.1 * patches(3)).clip(0.05, 0.7)[..., None]
    below_crowns = shrubs * understorey + (1 - shrubs) * (heights.values < _EDGES[1])
    shares = cover[..., None] * crowns + (1 - cover[..., None]) * below_crowns
    plane = ("y", "x")
    forest = forest.assign_coords(height=heights).assign(
        signal=(
            (*plane, "height"),
            rng.multinomial(_RETURNS, shares) / _RETURNS,
            signal_attributes(),
        ),
        agb=(plane, agb, {"long_name": "above-ground biomass", "units": "Mg/ha"}),
        elevation=(plane, 120 + 25 * terrain, {"long_name": "ground elevation", "units": "m"}),
        stand=(plane, stand, {"long_name": "stand number"}),
    )
    return georeference(forest.assign_attrs(source="synthetic forest from xlidar.datasets"), CRS)


def survey(forest: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Keep LiDAR at every third pixel of some transects, and plots on and off them."""
    rows, columns = np.indices(forest["agb"].shape)
    transect_spacing = forest.sizes["x"] // _TRANSECTS
    has_lidar = ((columns - rows // 12) % transect_spacing == transect_spacing // 2) & (
        rows % 3 == 0
    )
    has_plot = np.zeros(has_lidar.shape, dtype=bool)
    for candidates, count in ((has_lidar, _PLOTS_ON_TRANSECTS), (~has_lidar, _PLOTS_ELSEWHERE)):
        has_plot.flat[rng.choice(np.flatnonzero(candidates), count, replace=False)] = True
    is_site = has_lidar | has_plot
    cube = forest.isel(
        y=xr.Variable("space", rows[is_site]), x=xr.Variable("space", columns[is_site])
    )
    truth = cube["agb"]
    measured = truth.values * (1 + _FIELD_ERROR * rng.standard_normal(truth.size))
    cube = cube.assign(
        signal=cube["signal"].where(xr.Variable("space", has_lidar[is_site])),
        agb=truth.copy(data=np.where(has_plot[is_site], measured, np.nan)),
        agb_true=truth.assign_attrs(long_name="true above-ground biomass"),
    )
    return georeference(cube, CRS)


def _layer(heights: np.ndarray, centre: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Return a layer of foliage as a bell over `heights` that sums to one: (y, x, height)."""
    bell = np.exp(-0.5 * ((heights - centre[..., None]) / depth[..., None]) ** 2)
    return bell / bell.sum(axis=-1, keepdims=True)
