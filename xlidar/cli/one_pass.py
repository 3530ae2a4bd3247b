"""A job's map and its totals, from one pass over the area's LiDAR or imagery."""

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
    """Write or finish the store of a `lazy` map of the `grid`, and write its GeoTIFF anew.

    It gives the stored map, the polygons by the model, and any result of `ByDesign`. A store that
    was begun earlier is finished first, and the totals then take their means from it.
    """
    store, raster = (job.results.folder / name for name in names[:2])
    is_shown = not job.messages.quiet
    if store.exists():
        # A resumed map warns only of its last tiles. The totals see them all, so they speak first.
        with warnings.catch_warnings(record=True) as of_map:
            lazy.lidarbhm.to_zarr(store, resume=True, progress=is_shown)
        totals = _Totals(job, fit, grid, with_own_names(xr.open_zarr(store)), is_shared=False)
        with progress(job, _TOTALLING), gathering():
            sums = list(dask.compute(*totals.tasks))
        for each in of_map:
            job.messages.warn_if_new(each.message)
    else:
        totals = _Totals(job, fit, grid, lazy, is_shared=True)
        alongside = Alongside(totals.tasks, partial(job.messages.step, _TOTALLING))
        to_new_zarr(lazy, store, alongside, progress=is_shown)
        sums = alongside.results

    maps = xr.open_zarr(store)
    job.messages.begin(f"Writing {raster.name}")
    maps.lidarbhm.to_geotiff(raster, overwrite=job.results.has(raster.name), progress=False)
    job.sensing.warn_of_gaps(maps)
    return maps, *totals.finish(sums)


def progress(job: Job, step: str) -> AbstractContextManager[Any]:
    """Announce a step, and count its Dask tasks."""
    job.messages.step(step)
    return TqdmCallback(unit="task", leave=False, disable=job.messages.quiet or None)


class _Totals:
    """The polygons by the model and, unless it is a change, by design."""

    def __init__(
        self, job: Job, fit: FitData, grid: xr.Dataset, maps: xr.Dataset, *, is_shared: bool
    ) -> None:
        self._job = job
        with without_warnings():  # The map gives them, and runs the checks.
            target = replace(fit.lazy_target(grid), pending=[], is_shared=is_shared)
        options = AreaOptions(**job.given("id", "shared_error", "seed", "interval"))
        with gathering():
            self._by_model = lazy_totals(fit, grid, target, job.area, options, maps)
        quiet = replace(target, is_shared=True)
        self._by_design = None if fit.is_change else ByDesign(job, fit, grid, quiet, maps)

    @property
    def tasks(self) -> list[Delayed]:
        return [self._by_model.sums, *(self._by_design.tasks if self._by_design else [])]

    def finish(self, sums: list[Any]) -> tuple[xr.Dataset, xr.Dataset | str | None]:
        """From the results of the `tasks`."""
        areas = self._by_model.finish(sums[0])
        if self._by_design is None:
            return areas, None
        self._job.messages.step("Estimating from the sample")
        return areas, self._by_design.finish(*sums[1:])
