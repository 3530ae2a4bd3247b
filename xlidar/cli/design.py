"""The design-based estimate that stands beside the model's: its strata, its clusters, and why there
may be none."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from click import ClickException
from dask.delayed import Delayed

import xlidar
from xlidar.cli.groups import polygon_labels, spelled
from xlidar.cli.inputs import in_cube
from xlidar.cli.job import Job
from xlidar.cli.recipe import recipe_of
from xlidar.cli.stands import Stands
from xlidar.cube.fit_data import FitData
from xlidar.cube.targets import Target
from xlidar.cube.variables import TRACK
from xlidar.errors import InputError, Message, Option
from xlidar.predict.areas import AreaOptions, LazyTotals, lazy_totals

_Result = TypeVar("_Result")

# For the report's reader, by the name under which the estimate was refused.
_REASONS = {
    "independent-plots": "The plots seem to lie in clusters, and it was not stated which of them "
    "belong together.",
    "blank-plots": "Some plots have no value. If those have no trees, it would be too high.",
}
_UNLOCATED = "The plots have no coordinates, so it is not known which of them lie in the area."


def check_strata(job: Job, labels: Any) -> None:
    """Refuse a `--strata` that the polygons cannot give. `labels` (plot,) are the plots' own."""
    column = job.options["strata"]
    polygons = set(_strata(job).labels)
    plots = set(spelled(labels)) - {""}
    if plots and not plots & polygons:
        raise ClickException(
            f"The plots and the polygons have no {column} in common: the plots have such as "
            f"{min(plots)!r}, and the polygons such as {min(polygons)!r}. Spell both alike."
        )


def check_design(job: Job, fit: xlidar.Fit) -> None:
    """Refuse columns that the fit did not keep, before any map is made."""
    plots = fit._data.plots
    for key, column in job.given("strata", "clusters").items():
        if in_cube(column) not in plots:
            raise ClickException(
                f"The fit has no column {column!r} of the plots for --{key}. Fit again with it."
            )
    if "strata" in job.options:
        check_strata(job, plots[in_cube(job.options["strata"])].to_numpy())


class ByDesign:
    """The polygons' estimates by `--estimator`, or else by the assisted one.

    One that was not asked for may be refused. Then the result is the reason, for the report.
    """

    def __init__(
        self, job: Job, fit: FitData, grid: xr.Dataset, target: Target, maps: xr.Dataset
    ) -> None:
        """Get ready for the pass over the `grid`, which the fit has read as `target`."""
        self._job = job
        self._is_asked = job.options["estimator"] != "model"
        self._totals: LazyTotals | str = _UNLOCATED
        if self._is_asked or fit.schema.is_located:
            self._totals = self._unless_refused(self._prepare, fit, grid, target, maps)

    @property
    def tasks(self) -> list[Delayed]:
        return [] if isinstance(self._totals, str) else [self._totals.sums]

    def finish(self, *sums: Any) -> xr.Dataset | str:
        """From the results of the `tasks`."""
        if isinstance(self._totals, str):
            return self._totals
        return self._unless_refused(self._totals.finish, *sums)

    def _prepare(
        self, fit: FitData, grid: xr.Dataset, target: Target, maps: xr.Dataset
    ) -> LazyTotals:
        job = self._job
        columns = job.given("strata", "clusters")
        design: dict[str, Any] = {key: in_cube(column) for key, column in columns.items()}
        if "footprints" in recipe_of(xlidar.Fit(fit)) and TRACK in fit.plots:
            design.setdefault("clusters", TRACK)
        if name := design.get("strata"):
            grid = grid.assign({name: _strata_on(grid, _strata(job), fit.plots[name])})
        design["estimator"] = job.options["estimator"] if self._is_asked else "assisted"
        options = AreaOptions(**design, **job.given("id", "shared_error", "seed", "interval"))
        return lazy_totals(fit, grid, target, job.area, options, maps)

    def _unless_refused(self, step: Callable[..., _Result], *arguments: Any) -> _Result | str:
        """What a step gives, or else the reason. Only an estimate that was asked for warns."""
        messages = self._job.messages
        try:
            with warnings.catch_warnings(record=True) as said:
                result = step(*arguments)
        except InputError as error:
            if self._is_asked:
                raise
            cause = messages.plain(error)
            tell = messages.advise if self._job.given("strata", "clusters") else messages.say
            tell(f"The report has no design-based estimate. {cause}")
            known = (text for name, text in _REASONS.items() if _is_refused_as(name, error))
            return next(known, cause)
        for each in said if self._is_asked else ():
            messages.advise(each.message)
        return result


def _is_refused_as(name: str, error: InputError) -> bool:
    return Option("accept", name) in Message.of(error).parts


def _strata(job: Job) -> Stands:
    column = job.options["strata"]
    labels = polygon_labels(job.area, column)
    if job.area is None or labels is None:
        raise ClickException(
            f"The polygons of --area have no column {column!r} for --strata. They need it too, "
            "since they give each stratum's area."
        )
    if blanks := np.count_nonzero(labels == ""):
        raise ClickException(
            f"{blanks:,} polygon(s) have no {column}, or rows that disagree on it. For --strata, "
            "each needs one."
        )
    strata = Stands.of(job.area.geometry, labels, job.area.crs)
    if pair := strata.overlap():
        raise ClickException(
            f"The polygons with {column} {pair[0]!r} and {pair[1]!r} overlap, so some ground would "
            "be in two strata. Cut one out of the other."
        )
    return strata


def _strata_on(grid: xr.Dataset, strata: Stands, of_plots: pd.Series) -> xr.Variable:
    """Each pixel's stratum, lazily: as a number if the plots' are numbers, and else as text."""
    labels = strata.at(grid)
    if labels is None:
        return xr.Variable((), np.nan)
    # The totals count a pixel that an outline cuts, even if its centre lies in no polygon.
    for axis in "xy":
        before, after = (labels.shift({axis: step}) for step in (1, -1))
        labels = labels.fillna(before).fillna(after)
    are_numbers = np.isfinite(pd.to_numeric(pd.Series(strata.labels), errors="coerce")).all()
    return labels.astype(float) if are_numbers and of_plots.dtype.kind in "fiu" else labels
