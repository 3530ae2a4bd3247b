"""A whole fit, for any model: check the cube, build the model, sample, and label the draws."""

import sys
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.data_checks import check_data, check_model
from xlidar.cube.fit_data import FitData
from xlidar.cube.parameters import label_posterior, read_priors
from xlidar.cube.training import Cube, check_fittable, read_cube
from xlidar.doubts import accepted_attribute
from xlidar.errors import ConvergenceWarning, InputError, Message, Option, recording, warn
from xlidar.inference.density import Settings
from xlidar.inference.diagnostics import complaints, summary_table
from xlidar.kernels.notice import show_compiling
from xlidar.models import DEFAULT_MODEL, MODELS
from xlidar.models.contract import Model
from xlidar.options import check_choice
from xlidar.threads import serial_blas
from xlidar.version import __version__
from xlidar.workers import gathering

_VARIABLES = ("response", "signal", "covariates", "response_sd")
_COMMON = ("model", *_VARIABLES, "priors")
_OF_THE_CUBE = ("time", "groups", "plot_area")  # options that only some models have
_SETTINGS = ("draws", "tune", "chains", "seed")
MODEL_OPTIONS = {*_COMMON, *(name for kind in MODELS.values() for name in kind.OPTIONS)}


def fit_cube(
    ds: xr.Dataset, options: Mapping[str, Any], method: str, settings: Settings
) -> FitData:
    """Fit a cube, and record the options and any warnings in the posterior's attributes.

    `options` are those of `ds.lidarbhm.fit`, from `model` to `priors`.
    """
    show_compiling(settings.progress)
    with recording() as warnings:
        fit = _fit(ds, options, method, settings)
    asked = {name: options[name] for name in (*_COMMON, *fit.model.OPTIONS) if name in options}
    asked |= {"method": method} | {name: getattr(settings, name) for name in _SETTINGS}
    with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
        fit.posterior.attrs["options"] = ", ".join(f"{k}={v!r}" for k, v in asked.items())
    fit.posterior.attrs |= accepted_attribute()
    if warnings:
        fit.posterior.attrs["warnings"] = "\n".join(warnings)
    return fit


def _fit(ds: xr.Dataset, options: Mapping[str, Any], method: str, settings: Settings) -> FitData:
    """Check, build, sample and label. It warns if the chains have not converged."""
    started = time.perf_counter()
    kind, cube = check(ds, options, method)
    check_fittable(cube)
    check_data(ds, cube)
    with serial_blas():
        model = build(kind, cube, options)
        check_model(cube, model)
        priors = read_priors(options.get("priors") or {}, model, cube.schema)
        model, draws, chains = model.sample(method, priors, settings)

    posterior = label_posterior(draws, len(chains.positions), model, cube.schema)
    posterior.attrs = {
        "xlidar_version": __version__,
        "model": kind.NAME,
        "method": method,
        "seed": settings.seed,
        "priors": repr(dict(options.get("priors") or {})),
        "seconds": time.perf_counter() - started,
        **model.learned,
        **chains.notes,
        **({"caveats": " ".join(chains.caveats)} if chains.caveats else {}),
    }
    stats = xr.Dataset(
        {name: (("chain", "draw"), values) for name, values in chains.stats.items()},
        coords={"chain": posterior["chain"], "draw": posterior["draw"]},
    )
    diverging = chains.stats.get("diverging", np.zeros(1))
    problems = [*chains.caveats, *complaints(summary_table(posterior, 0.95), diverging)]
    if problems:
        warn(Message.joined(" ", problems), ConvergenceWarning)
    # The model leaves out a plot that repeats another at the same place.
    is_fitted = model.sites.has_plot[cube.sites.has_plot]
    repeats = cube.repeated_plots(~is_fitted)
    model_errors = {name: slopes[is_fitted] for name, slopes in cube.model_errors.items()}
    plots = cube.plots[is_fitted]
    return FitData(model, cube.schema, posterior, stats, plots, repeats, model_errors=model_errors)


def choose_model(options: Mapping[str, Any], method: Any = None) -> str:
    """The model that is named, or else the one that the given options belong to.

    An option that this model lacks is refused by name.
    """
    if unknown := [option for option in options if option not in MODEL_OPTIONS]:
        raise InputError(f"{unknown} are not model options, which are {sorted(MODEL_OPTIONS)}.")
    name, reason = options.get("model"), ""
    if name is None:
        name = DEFAULT_MODEL
        for other, kind in MODELS.items():
            if asked := _only_in(kind, options, method):
                name, reason = other, f", which {asked[0]} selects"
    check_choice("model", name, MODELS)
    allowed = [*_COMMON, *MODELS[name].OPTIONS]
    if foreign := [option for option in options if option not in allowed]:
        owner = next(kind.NAME for kind in MODELS.values() if foreign[0] in kind.OPTIONS)
        raise InputError(
            Message(
                f"{foreign[0]} belongs to ",
                Option("model", owner),
                f", not {name!r}{reason}. Leave it out.",
            )
        )
    return name


def _only_in(kind: type[Model], options: Mapping[str, Any], method: Any) -> list[str]:
    """The given options, method and priors that this model has, and the default one lacks."""
    default = MODELS[DEFAULT_MODEL]
    found = [name for name in options if name in kind.OPTIONS and name not in default.OPTIONS]
    if isinstance(method, str) and method in kind.METHODS and method not in default.METHODS:
        found.append(f"the method {method!r}")
    if isinstance(priors := options.get("priors"), Mapping):
        found += [f"the prior for {name}" for name in priors if name in kind.OWN_PRIORS]
    return found


@gathering(local=True)
def check(
    ds: xr.Dataset, options: Mapping[str, Any], method: str = "nuts"
) -> tuple[type[Model], Cube]:
    """The model that the options name, and the cube as arrays."""
    kind = MODELS[name := options["model"]]
    check_choice(f"With the model {name!r}, method", method, kind.METHODS)
    given = {key: options[key] for key in (*_VARIABLES, *_OF_THE_CUBE) if key in options}
    if options.get("signal", "") is None and kind.NEEDS_PROFILES:
        raise InputError(
            Message(
                "signal=None belongs to ",
                Option("model", DEFAULT_MODEL),
                f". The model {name!r} is one of the profiles, and needs them.",
            )
        )
    return kind, read_cube(ds, **given, fills_gaps=kind.FILLS_GAPS)


def build(kind: type[Model], cube: Cube, options: Mapping[str, Any], **more: Any) -> Any:
    """The model of that class for a checked cube, before any sampling."""
    own = {
        name: options[name] for name in kind.OPTIONS if name in options and name not in _OF_THE_CUBE
    }
    if options.get("priors") and own.get("trend", "auto") == "auto" and "trend" in kind.OPTIONS:
        own["trend"] = "regression"  # whose parameters the priors are for
    return kind.build(cube.sites, cube.edges, cube.heights, cube.schema.layout, **own, **more)
