"""Fits whose posterior is given rather than sampled, for comparing with dense algebra."""

import numpy as np
import xarray as xr

import xlidar
from xlidar import fitting
from xlidar.cube.fit_data import FitData
from xlidar.cube.parameters import label_posterior, read_parameters


def built_model(ds, **options):
    """The model as a fit sets it up, before any estimate."""
    options = {"model": "joint"} | options
    return fitting.build(*fitting.check(ds, options), options)


def fixed_fit(ds, *draws, **options):
    """A `Fit` of the joint model whose draws are the given sets of parameters."""
    model = built_model(ds, **options)
    cube = fitting.check(ds, {"model": "joint"} | options)[1]
    schema, plots = cube.schema, cube.plots[model.sites.has_plot[cube.sites.has_plot]]
    draws = [read_parameters(each, model, schema) for each in draws]
    model = model.place_knots(model.equations.state(draws[0]))
    arrays = {name: np.array([each[name] for each in draws]) for name in model.parameters}
    posterior = label_posterior(arrays, 1, model, schema)
    return xlidar.Fit(FitData(model, schema, posterior, xr.Dataset(), plots))


def paper_truth(ds):
    """The true parameters of `datasets.paper_simulation`."""
    return {name[5:]: value for name, value in ds.attrs.items() if name.startswith("true_")}


PAPER = {"weights": "point", "scale_by_height": False, "height_knots": 5}
