"""Cross-validation: refit a model without each fold in turn, and score it on that fold.

This is `ds.lidarbhm.cross_validate`. In goes a cube, the Dataset of plots and LiDAR profiles that
`fit` takes, whose places are called sites. Out come scores and each site's held-out prediction.
`folds.py` divides the sites, and `scores.py` defines the scores. It costs a whole fit for each
fold. `validation.py` is the quick alternative, which keeps the fitted variances and ranges.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.data_checks import check_data, check_model
from xlidar.cube.fit_data import FitData
from xlidar.cube.responses import DRAW, read_draws, read_numbers, read_response
from xlidar.cube.schema import Schema
from xlidar.cube.support import Support
from xlidar.cube.targets import read_target
from xlidar.cube.training import check_fittable
from xlidar.cube.unlocated import sizes_of_sites
from xlidar.cube.variables import arrange
from xlidar.doubts import DOUBTS, Accept, accepting, takes_accept
from xlidar.errors import InputError
from xlidar.evaluate.folds import Folds, SpatialBlocks, make_folds
from xlidar.evaluate.holdout import read_holdout
from xlidar.evaluate.scores import DRAWS, SUMS, TARGETS, label_scores, score_totals
from xlidar.fitting import build, check, choose_model, fit_cube
from xlidar.inference.density import Settings
from xlidar.inference.progress import INTERRUPTED
from xlidar.models.contract import summaries
from xlidar.models.mixtures import STATISTICS
from xlidar.options import check_interval
from xlidar.predict.labels import label_layers, on_target
from xlidar.workers import gathering


@takes_accept
def cross_validate(
    ds: xr.Dataset,
    folds: int | str | xr.DataArray | SpatialBlocks = 5,
    *,
    interval: float = 0.95,
    method: str = "nuts",
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    accept: Accept = (),
    **model_options: Any,
) -> xr.Dataset:
    """Fit the model without each fold in turn, and score its predictions of that fold.

    A held-out site's plot and profile are both taken out before anything is computed, so neither
    reaches the fit, its scaling, its knots or its priors.

    Parameters
    ----------
    folds
        A number of random folds, which keep coincident sites and clusters of close plots together;
        `xlidar.SpatialBlocks`; or a variable of groups, or its name. Each group is a fold, and
        sites with none are never held out.
    interval
        The probability of the intervals that are scored and returned.
    seed
        Fixes the folds, whatever the order of sites that have coordinates, and every fit.
    method, draws, tune, chains, progress, accept, **model_options
        Those of `fit`.

    Returns
    -------
    xarray.Dataset
        The scores of `Fit.score` over `target`, pooled over all held-out values; the same as
        `fold_rmspe` and so on, over `fold` and `target`; and, over the sites, `site_fold`, the
        response, and `<response>_mean`, `_sd`, `_median`, `_lower` and `_upper` as predicted from
        the other folds and the site's own profile, in the response's units.

    Examples
    --------
    >>> ds = xlidar.datasets.forest()  # synthetic
    >>> cv = ds.lidarbhm.cross_validate(2, method="laplace", seed=0)
    >>> int(cv["n"].sel(target="response"))  # every plot is held out once
    150
    """
    model_options["model"] = choose_model(model_options, method)
    interval = check_interval(interval)
    settings = Settings.checked(draws, tune, chains, seed, progress)
    model_class, cube = check(ds, model_options, method)
    check_fittable(cube)
    check_data(ds, cube)
    check_model(cube, build(model_class, cube, model_options))
    splitter = _Splitter.of(ds, cube.schema)
    division = make_folds(
        ds, splitter.sizes, folds, splitter.has_plot, splitter.measured, settings.seed
    )
    for fold, label in enumerate(division.labels):  # refuse now, not after hours of other fits
        with _naming_fold(label), _unchecked():
            _check_split(model_options, cube.schema, *splitter.split(division.number == fold))

    responses = cube.schema.responses
    totals = np.empty((len(division.labels), len(responses), len(TARGETS), SUMS))
    predictions = np.full((len(STATISTICS), cube.schema.columns, *division.number.shape), np.nan)
    for fold in range(len(totals)):
        held_out = division.number == fold
        training, holdout = splitter.split(held_out)
        with _unchecked():
            fit = fit_cube(training, model_options, method, settings)
            sites = read_holdout(fit, holdout)
        if INTERRUPTED in fit.posterior.attrs.get("caveats", ""):
            raise KeyboardInterrupt  # Ctrl-C means the whole run, not one fold
        totals[fold] = score_totals(fit, sites, DRAWS, interval)
        predictions[..., held_out] = summaries(fit.predictor(DRAWS), sites, interval)
    report = _as_dataset(splitter, fit, division, totals, predictions, interval)
    return report.assign_attrs(method=method, seed=settings.seed, interval=interval)


@dataclass(frozen=True)
class _Splitter:
    """Hides some of a cube's sites, whether they are points or the cells of a grid."""

    ds: xr.Dataset
    schema: Schema
    sizes: dict[Hashable, int]  # of the sites' dimensions, which are those of the next two arrays
    has_plot: np.ndarray
    measured: np.ndarray  # whether a site has a plot or a profile

    @classmethod
    def of(cls, ds: xr.Dataset, schema: Schema) -> "_Splitter":
        sizes = sizes_of_sites(ds, [response.name for response in schema.responses])
        has_value = [~np.isnan(read_response(ds, response, sizes)) for response in schema.responses]
        has_plot = np.any(has_value, axis=0)
        bins = {**sizes, "height": len(schema.height_order)}
        gaps = np.isnan(read_numbers(ds, schema.signal, bins))
        return cls(ds, schema, sizes, has_plot, has_plot | ~gaps.all(axis=-1))

    def split(self, held_out: np.ndarray) -> tuple[xr.Dataset, xr.Dataset]:
        """Return the cube without the `held_out` measurements, and the cube masked to those."""
        ds = self.ds
        sizes = self.sizes
        hidden = {}
        if name := self.schema.signal:
            signal = arrange(ds.variables[name], name, {**sizes, "height": ds.sizes["height"]})
            hidden[name] = signal.copy(data=np.where(held_out[..., None], np.nan, signal.values))
        for response in self.schema.responses:
            dims = tuple(sizes)
            if response.name in self.schema.shared_errors:  # It is given as Monte Carlo draws.
                dims += (DRAW,)
                values = np.where(held_out[..., None], np.nan, read_draws(ds, response.name, sizes))
            else:
                values = response.decode(
                    np.where(held_out, np.nan, read_response(ds, response, sizes))
                )
            hidden[response.name] = xr.Variable(dims, values, ds[response.name].attrs)
        return ds.assign(hidden), ds.assign(mask=(tuple(sizes), held_out))


@contextmanager
def _unchecked() -> Iterator[None]:
    """Silence the data's checks: the whole cube has passed, and folds are meant to differ."""
    with accepting(DOUBTS), gathering(quiet=True, local=True):
        yield


@contextmanager
def _naming_fold(label: Any) -> Iterator[None]:
    """Put the fold's label in front of any refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Fold {label} cannot be held out. Without it: {error}") from error


def _check_split(
    options: dict[str, Any], full_schema: Schema, training: xr.Dataset, holdout: xr.Dataset
) -> None:
    """Refuse a fold without which the model cannot be fitted, or cannot predict the fold."""
    cube = check(training, options)[1]
    check_fittable(cube)
    if lost := set(full_schema.responses[-1].categories) - set(
        cube.schema.responses[-1].categories
    ):
        raise InputError(f"No plot has the class(es) {sorted(lost)}. Join rare classes to others.")
    support = Support.of(cube.sites, cube.heights, cube.schema)
    read_target(holdout, cube.schema, cube.heights, cube.sites, support).read()


def _as_dataset(
    splitter: _Splitter,
    fit: FitData,
    division: Folds,
    totals: np.ndarray,
    predictions: np.ndarray,
    interval: float,
) -> xr.Dataset:
    """Label the results as `cross_validate` returns them.

    `totals` (fold, response, target, sum) are the sums behind the scores, and `predictions` is
    (statistic, column, *sites). `fit` is any fold's, and supplies only names and coordinates.
    """
    ds = splitter.ds
    schema = splitter.schema
    target = fit.target(splitter.ds)
    dims = tuple(target.sizes)
    by_fold = label_scores(schema, totals, "fold")
    variables: dict[Any, Any] = {
        **label_scores(schema, totals.sum(axis=0)).data_vars,
        **{f"fold_{name}": scores for name, scores in by_fold.items()},
        "site_fold": (dims, division.of_site, {"long_name": "the fold that the site is in"}),
    }
    for response in schema.responses:
        observed = response.decode(read_response(ds, response, target.sizes).copy())
        units = schema.units.get(response.name)
        variables.setdefault(response.name, (dims, observed, {"units": units} if units else {}))
    predicted, coords = label_layers(fit, fit.predictor(1).layers, predictions, dims, interval)
    variables = variables | predicted
    coords = coords | {"fold": division.labels}
    taken: set[Hashable] = {*variables, *coords, "target"}
    site_coords = {name: values for name, values in target.coords.items() if name not in taken}
    return on_target(variables, coords, replace(target, coords=site_coords), {})
