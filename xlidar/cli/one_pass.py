"""Make a job's map and its polygons' totals in one pass over the area's LiDAR or imagery.

Reading those inputs is the slow part, so the Dask tasks that write each tile of the map run
together with those that add up the polygons. `map_step.py` calls this once for the map, and once
more for any change between dates.
"""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import xarray as xr
from dask.delayed import Delayed
from tqdm.dask import TqdmCallback

from xlidar.cli.design import ByDesign
from xlidar.cli.job import Job
from xlidar.cube.fit_data import FitData
from xlidar.errors import without_warnings
from xlidar.io.stored_names import with_own_names
from xlidar.io.tiling import Alongside
from xlidar.io.zarr_maps import to_new_zarr
from xlidar.predict.areas import AreaOptions, lazy_totals
from xlidar.workers import gathering

_TOTALLING = "Totalling the polygons"


def map_and_total(
    job: Job, names: Sequence[str], fit: FitData, grid: xr.Dataset, lazy: xr.Dataset
) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset | str | None]:
    """Write the map `lazy`, the uncomputed predictions on `grid`, and total the polygons.

    `names` starts with those of the map's Zarr store and its GeoTIFF. A store that an earlier run
    began is finished first, and the totals then take their means from it. The GeoTIFF is always
    written anew.

    Returns the stored map, the polygons' estimates by the model, and the design-based estimates: a
    Dataset, or the reason why there are none, or None for a change.
    """
    store, raster = (job.results.folder / name for name in names[:2])
    show_progress = not job.messages.quiet
    if store.exists():
        # A resumed map warns only of its last tiles. The totals see all, so they warn first.
        with warnings.catch_warnings(record=True) as map_warnings:
            lazy.lidarbhm.to_zarr(store, resume=True, progress=show_progress)
        totals = _Totals(job, fit, grid, with_own_names(xr.open_zarr(store)), is_shared=False)
        with progress(job, _TOTALLING), gathering():
            sums = list(dask.compute(*totals.tasks))
        for warning in map_warnings:
            job.messages.warn_if_new(warning.message)
    else:
        totals = _Totals(job, fit, grid, lazy, is_shared=True)
        alongside = Alongside(totals.tasks, partial(job.messages.step, _TOTALLING))
        to_new_zarr(lazy, store, alongside, progress=show_progress)
        sums = alongside.results

    maps = xr.open_zarr(store)
    job.messages.begin(f"Writing {raster.name}")
    maps.lidarbhm.to_geotiff(raster, overwrite=job.results.has(raster.name), progress=False)
    job.sensing.warn_of_gaps(maps)
    return maps, *totals.finish(sums)


def progress(job: Job, step: str) -> AbstractContextManager[Any]:
    """Announce a step, and return a context that shows a bar of its Dask tasks."""
    job.messages.step(step)
    return TqdmCallback(unit="task", leave=False, disable=job.messages.quiet or None)


class _Totals:
    """The polygons' totals by the model and, except for a change, the design-based ones.

    `is_shared` says that the map reads the same tiles in the same pass, and gives their warnings.
    """

    def __init__(
        self, job: Job, fit: FitData, grid: xr.Dataset, maps: xr.Dataset, *, is_shared: bool
    ) -> None:
        self._job = job
        with without_warnings():  # The map gives the same warnings, and runs the `pending` checks.
            target = replace(fit.lazy_target(grid), pending=[], is_shared=is_shared)
        options = AreaOptions(**job.given("id", "shared_error", "seed", "interval"))
        with gathering():
            self._by_model = lazy_totals(fit, grid, target, job.area, options, maps)
        shared_target = replace(target, is_shared=True)
        self._by_design = None if fit.is_change else ByDesign(job, fit, grid, shared_target, maps)

    @property
    def tasks(self) -> list[Delayed]:
        return [self._by_model.sums, *(self._by_design.tasks if self._by_design else [])]

    def finish(self, sums: list[Any]) -> tuple[xr.Dataset, xr.Dataset | str | None]:
        """Return the model's estimates and the design-based ones, from the results of `tasks`."""
        areas = self._by_model.finish(sums[0])
        if self._by_design is None:
            return areas, None
        self._job.messages.step("Estimating from the sample")
        return areas, self._by_design.finish(*sums[1:])
