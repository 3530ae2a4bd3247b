"""Runs the manual and the examples as they are written, on a small share of their work."""

import warnings
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, wraps

import matplotlib.pyplot as plt
import pytest

import xlidar
from xlidar import accessor, datasets
from xlidar.evaluate import cross_validation
from xlidar.fitting import fit_cube

SITES, KNOTS, DRAWS, TUNE = 30, 12, 4, 4
COARSER = 8
paper_simulation, grid = datasets.paper_simulation, xlidar.grid


def short_fit(ds, options, method, settings):
    """A real fit, by the page's own method, with short chains. The joint model's is small too."""
    if options["model"] == "factors":
        return fit_cube(ds, options, method, settings._replace(draws=20, tune=20, chains=1))
    some = ds.isel(space=slice(None, None, max(ds.sizes["space"] // SITES, 1)))
    if isinstance(process := options.get("process"), xlidar.PredictiveProcess):
        options = options | {"process": replace(process, space_knots=KNOTS)}
    short = settings._replace(draws=DRAWS, tune=TUNE, chains=1)
    return fit_cube(some, options, method, short)


def remembered(make):
    """A synthetic data set that is drawn once for all the examples that ask for it."""
    once = cache(make)
    return wraps(make)(lambda **options: once(**options).copy(deep=True))


forest = remembered(datasets.forest)


@remembered
def fewer_heights(**options):
    ds, kept = paper_simulation(**options), slice(None, None, 7)
    truth = {name: ds.attrs[name][kept] for name in ("true_beta_z", "true_tau2_z")}
    return ds.isel(height=kept).assign_attrs(truth)


def coarse_grid(extent, *, resolution=15, **options):
    """Polygons get larger pixels. A raster's cannot be changed."""
    fine = grid(extent, resolution=resolution, **options)
    return grid(extent, resolution=COARSER * resolution, **options) if "mask" in fine else fine


def with_few_draws(method):
    return wraps(method)(lambda *args, **options: method(*args, **options | {"draws": DRAWS}))


@contextmanager
def shrunk(folder):
    """Work in `folder`. Any warning but those of the short chains and large pixels is an error."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("ignore", xlidar.ConvergenceWarning)
        warnings.filterwarnings("ignore", "A pixel has .* too low")
        patch.chdir(folder)
        patch.setattr(accessor, "fit_cube", short_fit)
        patch.setattr(cross_validation, "fit_cube", short_fit)
        patch.setattr(datasets, "paper_simulation", fewer_heights)
        patch.setattr(datasets, "forest", forest)
        patch.setattr(xlidar, "grid", coarse_grid)
        for name in ("aggregate", "sample"):
            patch.setattr(xlidar.Fit, name, with_few_draws(getattr(xlidar.Fit, name)))
        plt.switch_backend("agg")
        try:
            yield
        finally:
            plt.close("all")
