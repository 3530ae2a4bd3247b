"""Change between two dates, as the responses of another fit: maps and totals are then the usual."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.block_reader import AREAS, IF_UNLABELLED, BlockReader
from xlidar.cube.fit_data import FitData
from xlidar.cube.targets import Target, read_target
from xlidar.errors import InputError
from xlidar.geo.crs import same_crs
from xlidar.models.contract import BlockDraws, DrawsBlocks, Predictor, PredictsChange, Simulator
from xlidar.models.sites import Places, Revisits, concatenate
from xlidar.predict.tiles import Block, narrowed
from xlidar.threads import serial_blas
from xlidar.workers import Counted, leave_note

_BEFORE = "before: "  # starts the names of the earlier target's variables
_MEASURED = ("design", "signal", "spectra")
_ONE_SIDED = Counted(
    "{count} place(s) have a signal at one of the two dates only. Their change leaves that signal "
    "out, since detail at one date would pass for change. To have it count, add it, or a sample "
    "of it, to the fitted cube."
)
_UNSEEN = Counted(
    "{count} place(s) have no LiDAR at either date, so their change is interpolated from the "
    "fitted profiles. That blurs a harvest. Fit with the stands as groups to keep it within them."
)


@dataclass(frozen=True)
class Change(FitData):
    """A fit whose responses are `<name>_change`: a target's value less that in `before`."""

    before: Any = None
    is_change = True

    @classmethod
    def of(cls, fit: FitData, before: Any) -> "Change":
        if (schema := fit.schema).time is None:
            raise InputError(
                "change needs a fit that knows the dates of its plots and profiles. Fit with "
                "time=, the name of their coordinate."
            )
        outcomes = [each._replace(name=f"{each.name}_change") for each in schema.outcomes]
        known = {each.name: schema.units_of(each.name) for each in schema.outcomes}
        units = {f"{name}_change": each for name, each in known.items() if each}
        shared = {f"{name}_change": each for name, each in schema.shared_errors.items()}
        schema = schema.with_outcomes(outcomes)
        schema = replace(schema, units=units | schema.units, shared_errors=shared)
        kept = fit.posterior, fit.sample_stats, fit.plots, fit.repeats, fit.known_as
        of_models = {f"{name}_change": each for name, each in fit.model_errors.items()}
        return cls(fit.model, schema, *kept, before, model_errors=of_models)

    def lazy_target(self, ds: Any) -> Target:
        model, time = self.model, self.schema.time
        earlier, later = (
            read_target(each, self.schema, model.heights, model.sites, self.support)
            for each in _with_the_same_groups(self.before, ds, self.schema.groupings)
        )
        _check_same_places(earlier, later)
        variables = later.variables | {_BEFORE + k: each for k, each in earlier.variables.items()}
        if "mask" in earlier.variables:
            mask = earlier.variables["mask"].fillna(0) != 0
            variables["mask"] = (mask & (variables.get("mask", mask).fillna(0) != 0)).transpose(
                *later.sizes
            )
        coords = {name: each for name, each in later.coords.items() if name != time}
        for name, own in (("before", earlier), ("after", later)):
            if time in own.coords and not own.coords[time].ndim:
                coords[f"{time}_{name}"] = own.coords[time]
        reader = _RevisitReader(**vars(later.reader), earlier=earlier.reader)
        dates = {"time_before": earlier.dates["time"], **later.dates}
        later = replace(later, pending=[*earlier.pending, *later.pending])
        return replace(later, variables=variables, coords=coords, reader=reader, dates=dates)

    def predictor(self, draws: int, heights: Any = None, *, latent: bool = False) -> Predictor:
        assert isinstance(self.model, PredictsChange)
        with serial_blas():
            return self.model.change_predictor(self.draws)

    def simulator(self, draws: int, areas: np.ndarray | None = None) -> Simulator:
        return _ChangeSimulator(super().simulator(draws, areas))


def _with_the_same_groups(before: Any, after: Any, groupings: list[str]) -> list[Any]:
    """A place stays in its stand, though only one date may say so. Otherwise its offset would pass
    for change."""
    if not all(isinstance(each, xr.Dataset) for each in (before, after)):
        return [before, after]
    found = []
    for own, other in (before, after), (after, before):
        labels = {k: other.variables[k] for k in groupings if k in other and k not in own}
        fits = all(own.sizes.get(dim) == n for k in labels for dim, n in labels[k].sizes.items())
        found.append(own.assign(labels) if fits else own)
    return found


def _check_same_places(earlier: Target, later: Target) -> None:
    pairs = [(earlier.variables[axis], later.variables[axis]) for axis in "xy"]
    is_same = earlier.sizes == later.sizes and all(
        old.shape == new.shape and np.allclose(old, new, rtol=1e-10, equal_nan=True)
        for old, new in pairs
    )
    if not is_same or (earlier.crs and later.crs and not same_crs(earlier.crs, later.crs)):
        raise InputError(
            f"before and after must be the same points or the same grid, in one order and one CRS, "
            f"but their x and y differ; they span {earlier.sizes} and {later.sizes}."
        )


@dataclass(frozen=True)
class _RevisitReader(BlockReader):
    earlier: BlockReader

    def __call__(self, block: Block) -> tuple[np.ndarray, Places]:
        old = {k.removeprefix(_BEFORE): each for k, each in block.items() if k.startswith(_BEFORE)}
        old |= {key: each for key, each in block.items() if key.startswith((AREAS, IF_UNLABELLED))}
        was_active, before = self.earlier(old | {"mask": block.get("mask", np.array(True))})
        active, after = super().__call__(narrowed(block, was_active))
        before = before[active[was_active]]
        unaged = before.time == after.time
        one_sided, signals = np.zeros(len(after), bool), []
        old, new = (each[unaged].arrays() for each in (before, after))
        if not all(np.array_equal(old[k], new[k], equal_nan=True) for k in _MEASURED):
            raise InputError(
                f"Some places have the same {self.schema.time} in before and after, but "
                "other signals or covariates. Give each target the date of its own."
            )
        for pair in zip(self._signals(before), self._signals(after), strict=True):
            absent = np.array([np.isnan(each).all(axis=1) for each in pair])
            one_sided |= absent[0] != absent[1]
            signals.append(np.where((absent[0] | absent[1])[:, None], np.nan, pair))
        unseen = np.isnan(signals[0][0]).all(axis=1) & ~one_sided & ~unaged
        unseen &= bool(self.schema.signal) and not self.schema.groups
        for note, places in (_ONE_SIDED, one_sided), (_UNSEEN, unseen):
            if places.any():
                leave_note(note, after.xy[0].tobytes(), places.sum())
        lidar, spectra = signals[0], np.concatenate([signals[0][..., :0], *signals[1:]], axis=2)
        before = replace(before, signal=lidar[0], spectra=spectra[0])
        later = replace(after, signal=lidar[1], spectra=spectra[1])
        return active, Revisits(**later.arrays(), before=before)

    def _signals(self, places: Places) -> list[np.ndarray]:
        return [places.signal, *self.schema.split_spectra(places.spectra)]


class _ChangeSimulator:
    """Draws both dates as one set of places. The earlier date's fields come first."""

    def __init__(self, plain: Simulator) -> None:
        self._plain, self.draws, self.fields = plain, plain.draws, 2 * plain.fields

    def field(
        self, places: Places, earlier: Places, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        both = self._plain.field(
            _dates(places), _dates(earlier), np.vstack(np.hsplit(values, 2)), rng
        )
        return np.hstack(np.vsplit(both, 2))

    def response(self, places: Places, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        field = np.vstack(np.hsplit(field, 2))
        return _difference(places, self._plain.response(_dates(places), field, rng))

    def expected(self, places: Places, every: int) -> np.ndarray:
        return _difference(places, self._plain.expected(_dates(places), every))

    def block_draws(
        self, places: Places, field: np.ndarray, every: int, rng: np.random.Generator
    ) -> BlockDraws:
        assert isinstance(self._plain, DrawsBlocks)
        both = self._plain.block_draws(_dates(places), np.vstack(np.hsplit(field, 2)), every, rng)
        return BlockDraws(*(_difference(places, each) for each in both))


def _dates(places: Any) -> Places:
    return concatenate(places.before, places.after)


def _difference(places: Any, values: np.ndarray) -> np.ndarray:
    before, after = np.vsplit(values, 2)
    return (after - before) * places.has_aged[:, None]
