"""Make a job's map and its polygons' totals in one pass over the area's LiDAR or imagery.

Reading those inputs is the slow part, so the Dask tasks that write each tile of the map run
together with those that add up the polygons. `map_step.py` calls this once for the map, and once
more for any change between dates.
"""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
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
from xlidar.io.zarr_maps import to_new_zarr
from xlidar.predict.areas import AreaOptions, LazyTotals, lazy_totals
from xlidar.predict.tile_sums import map_layers
from xlidar.predict.tiles import SharedPass, TileTasks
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
        totals = _Totals(job, fit, grid, with_own_names(xr.open_zarr(store)))
        with progress(job, _TOTALLING), gathering():
            totals.receive(list(dask.compute(*totals.tasks())))
        for warning in map_warnings:
            job.messages.warn_if_new(warning.message)
    else:
        totals = _Totals(job, fit, grid, lazy)
        to_new_zarr(lazy, store, totals, progress=show_progress)

    maps = xr.open_zarr(store)
    job.messages.begin(f"Writing {raster.name}")
    maps.lidarbhm.to_geotiff(raster, overwrite=job.results.has(raster.name), progress=False)
    job.sensing.warn_of_gaps(maps)
    return maps, *totals.finish()


def progress(job: Job, step: str) -> AbstractContextManager[Any]:
    """Announce a step, and return a context that shows a bar of its Dask tasks."""
    job.messages.step(step)
    return TqdmCallback(unit="task", leave=False, disable=job.messages.quiet or None)


class _Totals:
    """The polygons' totals by the model and, except for a change, the design-based ones.

    It runs `Alongside` the writing of the `maps`, or after it. Call `tasks`, compute those and
    `receive` their results, and then `finish`.
    """

    _by_model: LazyTotals  # set by `tasks`, as is the next
    _by_design: ByDesign | None
    _sums: list[Any]  # set by `receive`

    def __init__(self, job: Job, fit: FitData, grid: xr.Dataset, maps: xr.Dataset) -> None:
        self._job = job
        self._fit = fit
        self._grid = grid
        self._layers = map_layers(fit, maps)

    def tasks(self, writers: TileTasks | None = None) -> list[Delayed]:
        """Set up both kinds of total. Each tile is written, then added up by design, and then for
        the model. Whichever of the map and the model reads the tiles first warns of them."""
        job, fit, grid = self._job, self._fit, self._grid
        with without_warnings():  # The map gives the same warnings, and runs the `pending` checks.
            target = replace(fit.lazy_target(grid), pending=[])
        shared = SharedPass(self._layers, after=(writers,) if writers else (), warns=True)
        self._by_design = None if fit.is_change else ByDesign(job, fit, grid, target, shared)
        after = (*shared.after, *(self._by_design.readers if self._by_design else ()))
        shared = SharedPass(self._layers, after, warns=writers is not None)
        options = AreaOptions(**job.given("id", "shared_error", "seed", "interval"))
        self._by_model = lazy_totals(fit, grid, target, job.area, options, shared)
        return [self._by_model.sums, *(self._by_design.tasks if self._by_design else [])]

    def tiles_are_written(self) -> None:
        self._job.messages.step(_TOTALLING)

    def receive(self, results: list[Any]) -> None:
        self._sums = results

    def finish(self) -> tuple[xr.Dataset, xr.Dataset | str | None]:
        """Return the model's estimates and the design-based ones, once the `tasks` have run."""
        areas = self._by_model.finish(self._sums[0])
        if self._by_design is None:
            return areas, None
        self._job.messages.step("Estimating from the sample")
        return areas, self._by_design.finish(*self._sums[1:])
