"""Synthetic data sets with a known truth, for examples and tests.

A seed goes in. Out comes a grid, or a cube, which is the Dataset of sites that a fit takes: LiDAR
profiles (`signal`) and plots' above-ground biomass (`agb`). Read `stands.py` first, which grows the
forest. `simulation.py` draws from the joint model of Finley et al., whose parameters
`models/joint/equations.py` describes.
"""

import numpy as np
import xarray as xr

from xlidar.datasets import stands
from xlidar.datasets.simulation import simulate
from xlidar.options import check_flag, check_seed

__all__ = ["forest", "paper_simulation"]


def paper_simulation(*, seed: int = 0) -> xr.Dataset:
    """The synthetic experiment of Finley et al.: 400 sites in [0, 4]², 50 heights in [0, 5].

    Fit it with `weights="point", scale_by_height=False, height_knots=5`. The paper gives `tau2_z`
    only in a figure and `tau2_y` not at all; the values here come close to its totals.

    Returns
    -------
    xarray.Dataset
        `signal` (space, height) and `agb` (space) at every site, without units; `holdout` (space),
        true at 100 sites; and each true parameter as an attribute, such as `true_alpha`.

    Examples
    --------
    >>> ds = xlidar.datasets.paper_simulation()
    >>> int(ds["holdout"].sum()), ds.attrs["true_alpha"]
    (100, [-2.0, 0.0, 2.0, 1.0, 5.0])
    """
    rng = np.random.default_rng(check_seed(seed))
    heights = np.linspace(0, 5, 50)
    x, y = (
        coordinate.ravel()
        for coordinate in np.meshgrid(np.linspace(0, 4, 20), np.linspace(0, 4, 20))
    )
    truth = {
        "sigma2_u": 0.2,
        "a": 12.0,
        "gamma": 0.9,
        "c": 5.0,
        "sigma2_v": 0.5,
        "phi_v": 2.0,
        "tau2_y": 0.05,
        "tau2_z": (0.15 + 0.3 * np.sin(np.pi * heights / 5) ** 2).tolist(),
        "alpha": [-2.0, 0.0, 2.0, 1.0, 5.0],
        "beta_z": np.exp(-((heights - 3) ** 2)).tolist(),
        "beta_y": [20.0],
    }
    sites = xr.Dataset(
        {"holdout": ("space", rng.permutation(400) < 100)},
        coords={"x": ("space", x), "y": ("space", y), "height": heights},
        attrs={f"true_{name}": value for name, value in truth.items()},
    )
    return simulate(sites, truth, height_knots=5, weights="point", seed=int(rng.integers(2**32)))


def forest(*, seed: int = 0, wall_to_wall: bool = False, realistic: bool = False) -> xr.Dataset:
    """A synthetic forest of 2.4 by 2.4 km in UTM zone 19N, with stands of different ages.

    It is grown from simple rules, not drawn from the model, so the model is only roughly right.

    Parameters
    ----------
    seed
        The same seed gives the same forest.
    wall_to_wall
        Return the whole truth on a 15 m grid, instead of the survey.
    realistic
        Make it as awkward as a real forest: with clearings of no biomass, biomass that curves
        steeply with height, and a wide scatter that grows with it.

    Returns
    -------
    xarray.Dataset
        The survey is a cube: `signal` (space, height) along LiDAR transects, in 1.5 m bins; `agb`
        in Mg/ha, with field error, at 150 plots on and off the transects; and `agb_true`,
        `elevation` in metres and `stand` at every site. The grid has the true `agb`, `signal`,
        `elevation` and `stand` over (y, x).

    Examples
    --------
    >>> int(xlidar.datasets.forest()["agb"].count())
    150
    >>> xlidar.datasets.forest(wall_to_wall=True)["agb"].shape
    (160, 160)
    """
    rng = np.random.default_rng(check_seed(seed))
    whole_forest = stands.grow(rng, realistic=check_flag("realistic", realistic))
    return whole_forest if wall_to_wall else stands.survey(whole_forest, rng)
