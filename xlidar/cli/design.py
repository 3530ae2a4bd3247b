"""The design-based estimate of each polygon, which the command reports beside the model's.

A design-based estimate takes its uncertainty from the random placing of the plots. It is either
model-assisted (the map's mean, corrected by the plots' residuals) or from the plots alone. This
module checks `--strata` and `--clusters`, and prepares the estimate for the pass over the map in
`one_pass.py`. The arithmetic is in `xlidar.predict`. Where no estimate can be made, the report gets
the reason instead.
"""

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
from xlidar.predict.tiles import SharedPass, TileTasks

_Result = TypeVar("_Result")

# Why there is no estimate, for the report's reader. A key is the name by which `--accept` would
# override the refusal.
_REASONS = {
    "independent-plots": "The plots seem to lie in clusters, and it was not stated which of them "
    "belong together.",
    "blank-plots": "Some plots have no value. If those have no trees, it would be too high.",
}
_UNLOCATED = "The plots have no coordinates, so it is not known which of them lie in the area."


def check_strata(job: Job, plot_labels: Any) -> None:
    """Refuse a `--strata` that the polygons lack, or spell otherwise than the plots do.

    `plot_labels` (plot,) are the plots' strata.
    """
    column = job.options["strata"]
    polygon_strata = set(_strata(job).labels)
    plot_strata = set(spelled(plot_labels)) - {""}
    if plot_strata and not plot_strata & polygon_strata:
        raise ClickException(
            f"The plots and the polygons have no {column} in common: the plots have such as "
            f"{min(plot_strata)!r}, and the polygons such as {min(polygon_strata)!r}. Spell "
            "both alike."
        )


def check_design(job: Job, fit: xlidar.Fit) -> None:
    """Refuse `--strata` or `--clusters`, before any mapping, if the fit lacks their column."""
    plots = fit._data.plots
    for key, column in job.given("strata", "clusters").items():
        if in_cube(column) not in plots:
            raise ClickException(
                f"The fit has no column {column!r} of the plots for --{key}. Fit again with it."
            )
    if "strata" in job.options:
        check_strata(job, plots[in_cube(job.options["strata"])].to_numpy())


class ByDesign:
    """The polygons' design-based estimates: by `--estimator`, or else the model-assisted ones.

    If the user asked for the estimate, a refusal of its input stops the job. Otherwise the job goes
    on, and the result is the reason as text, for the report.
    """

    def __init__(
        self, job: Job, fit: FitData, grid: xr.Dataset, target: Target, shared: SharedPass
    ) -> None:
        """Prepare the sums over `grid`.

        `target` is that grid as the fit has checked it.
        """
        self._job = job
        self._is_asked = job.options["estimator"] != "model"
        self._totals: LazyTotals | str = _UNLOCATED
        if self._is_asked or fit.schema.is_located:
            self._totals = self._unless_refused(self._prepare, fit, grid, target, shared)

    @property
    def tasks(self) -> list[Delayed]:
        """The Dask tasks to compute during the pass over the map.

        There are none if it was refused.
        """
        return [] if isinstance(self._totals, str) else [self._totals.sums]

    @property
    def readers(self) -> tuple[TileTasks, ...]:
        """Those of the `tasks` that read the grid's tiles."""
        return () if isinstance(self._totals, str) else self._totals.readers

    def finish(self, *sums: Any) -> xr.Dataset | str:
        """Return the estimates from the results of `tasks`, or the reason why there are none."""
        if isinstance(self._totals, str):
            return self._totals
        return self._unless_refused(self._totals.finish, *sums)

    def _prepare(
        self, fit: FitData, grid: xr.Dataset, target: Target, shared: SharedPass
    ) -> LazyTotals:
        job = self._job
        columns = job.given("strata", "clusters")
        design: dict[str, Any] = {key: in_cube(column) for key, column in columns.items()}
        # A satellite's footprints are sampled a track at a time.
        if "footprints" in recipe_of(xlidar.Fit(fit)) and TRACK in fit.plots:
            design.setdefault("clusters", TRACK)
        if name := design.get("strata"):
            grid = grid.assign({name: _strata_on(grid, _strata(job), fit.plots[name])})
        design["estimator"] = job.options["estimator"] if self._is_asked else "assisted"
        options = AreaOptions(**design, **job.given("id", "shared_error", "seed", "interval"))
        return lazy_totals(fit, grid, target, job.area, options, shared)

    def _unless_refused(self, step: Callable[..., _Result], *arguments: Any) -> _Result | str:
        """Return the result of `step`, or the reason why it refused its input.

        The step's warnings are shown only if the user asked for the estimate.
        """
        messages = self._job.messages
        try:
            with warnings.catch_warnings(record=True) as caught:
                result = step(*arguments)
        except InputError as error:
            if self._is_asked:
                raise
            cause = messages.plain(error)
            tell = messages.advise if self._job.given("strata", "clusters") else messages.say
            tell(f"The report has no design-based estimate. {cause}")
            reasons = (text for name, text in _REASONS.items() if _is_refused_as(name, error))
            return next(reasons, cause)
        for warning in caught if self._is_asked else ():
            messages.advise(warning.message)
        return result


def _is_refused_as(name: str, error: InputError) -> bool:
    """Whether the error's message offers `--accept name` as the way to go on."""
    return Option("accept", name) in Message.of(error).parts


def _strata(job: Job) -> Stands:
    """Return the area's polygons labelled by `--strata`. Refuse blank labels and overlaps."""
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


def _strata_on(grid: xr.Dataset, strata: Stands, plot_strata: pd.Series) -> xr.Variable:
    """Return each pixel's stratum, lazily: as a number if the plots' are numbers, else as text."""
    labels = strata.at(grid)
    if labels is None:
        return xr.Variable((), np.nan)
    # The totals count a pixel that an outline cuts, even if its centre lies in no polygon.
    for axis in "xy":
        before, after = (labels.shift({axis: step}) for step in (1, -1))
        labels = labels.fillna(before).fillna(after)
    are_numbers = np.isfinite(pd.to_numeric(pd.Series(strata.labels), errors="coerce")).all()
    return labels.astype(float) if are_numbers and plot_strata.dtype.kind in "fiu" else labels
