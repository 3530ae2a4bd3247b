"""Change between two dates, presented as a fit whose responses are the changes.

`Change` stands in for a fit that has dates, so that the usual code for maps, draws and area totals
works on `agb_change` as it does on `agb`. It takes two targets (the same grid or points, with the
LiDAR and covariates of each date) and joins them into one. That target's reader gives `Revisits`:
places that carry both dates' inputs.

A "signal" is the LiDAR profile, or a further one such as a spectrum. A "grouping" is a variable of
labels, such as stands, each of whose groups has a random offset. A simulator's "field" is the
spatially correlated part of a posterior draw. A "reader" turns the variables of one tile (a task's
part of the target) into `Places`: the arrays that the model takes, for the "active" cells, which
are those that can be predicted. The fit's `schema` has the names and units of what was fitted.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.cube.targets import Target, read_target
from xlidar.cube.tile_reader import AREAS, IF_UNLABELLED, TileReader
from xlidar.errors import InputError
from xlidar.geo.crs import same_crs
from xlidar.models.contract import BlockDraws, DrawsBlocks, Predictor, PredictsChange, Simulator
from xlidar.models.sites import Places, Revisits, concatenate
from xlidar.predict.tiles import TileVariables, narrowed
from xlidar.threads import serial_blas
from xlidar.workers import Counted, leave_note

_BEFORE = "before: "  # starts the names of the earlier target's variables
# The fields of `Places` that hold the covariates, the LiDAR profile and any further signals.
_MEASURED = ("design", "signal", "spectra")
# Warnings whose counts are added up over all the tiles of a grid.
_ONE_SIDED = Counted(
    "{count} place(s) have a signal at one of the two dates only. Their change leaves that signal "
    "out, since detail at one date would pass for change. To have it count, add it, or a sample "
    "of it, to the fitted cube."
)
_NO_LIDAR = Counted(
    "{count} place(s) have no LiDAR at either date, so their change is interpolated from the "
    "fitted profiles. That blurs a harvest. Fit with the stands as groups to keep it within them."
)


@dataclass(frozen=True)
class Change(FitData):
    """A fit whose responses are `<name>_change`: a target's value less that in `before`.

    `FitData` holds a fitted model, with all that is needed to predict from it.
    """

    before: Any = None  # the Dataset of the earlier target
    is_change = True

    @classmethod
    def of(cls, fit: FitData, before: Any) -> "Change":
        """The fit of change since `before`, with its responses and their units renamed."""
        if (schema := fit.schema).time is None:
            raise InputError(
                "change needs a fit that knows the dates of its plots and profiles. Fit with "
                "time=, the name of their coordinate."
            )
        responses = [each._replace(name=f"{each.name}_change") for each in schema.responses]
        response_units = {each.name: schema.units_of(each.name) for each in schema.responses}
        units = {f"{name}_change": each for name, each in response_units.items() if each}
        # A shared error is a relative sd that is common to all plots. A model error is that of the
        # regression behind a satellite's biomass values. Both are kept by response.
        shared_errors = {f"{name}_change": each for name, each in schema.shared_errors.items()}
        schema = schema.with_responses(responses)
        schema = replace(schema, units=units | schema.units, shared_errors=shared_errors)
        # The other fields of `FitData`, unchanged and in their order.
        kept = fit.posterior, fit.sample_stats, fit.plots, fit.repeats, fit.known_as
        model_errors = {f"{name}_change": each for name, each in fit.model_errors.items()}
        return cls(fit.model, schema, *kept, before, model_errors=model_errors)

    def lazy_target(self, ds: Any) -> Target:
        """One target with the variables of both dates, masked wherever either is.

        `ds` is the later one.
        """
        model, time = self.model, self.schema.time  # the name of the dates' coordinate
        # A target is checked against the fitted `sites`, and against the `support`: the range of
        # covariates and profiles that the plots cover.
        earlier, later = (
            read_target(each, self.schema, model.heights, model.sites, self.support)
            for each in _with_the_same_groups(self.before, ds, self.schema.groupings)
        )
        _check_same_places(earlier, later)
        variables = later.variables | {_BEFORE + k: each for k, each in earlier.variables.items()}
        if "mask" in earlier.variables:
            mask = earlier.variables["mask"].fillna(0) != 0
            later_mask = variables.get("mask", mask).fillna(0) != 0
            variables["mask"] = (mask & later_mask).transpose(*later.sizes)
        coords = {name: each for name, each in later.coords.items() if name != time}
        for name, target in (("before", earlier), ("after", later)):
            if time in target.coords and not target.coords[time].ndim:
                coords[f"{time}_{name}"] = target.coords[time]
        reader = _RevisitReader(**vars(later.reader), earlier=earlier.reader)
        # The dates that the result's attributes will give.
        dates = {"time_before": earlier.dates["time"], **later.dates}
        # `pending` are the checks of lazy variables, which have yet to run.
        later = replace(later, pending=[*earlier.pending, *later.pending])
        return replace(later, variables=variables, coords=coords, reader=reader, dates=dates)

    def predictor(self, draws: int, heights: Any = None, *, latent: bool = False) -> Predictor:
        """What predicts each place's change. It ignores its arguments."""
        assert isinstance(self.model, PredictsChange)
        with serial_blas():  # BLAS on one thread
            return self.model.change_predictor(self.draws)  # all the posterior's draws

    def simulator(self, draws: int, areas: np.ndarray | None = None) -> Simulator:
        return _ChangeSimulator(super().simulator(draws, areas))


def _with_the_same_groups(before: Any, after: Any, groupings: list[str]) -> list[Any]:
    """Both Datasets, each with any labels of groups that only the other had.

    A place stays in its stand, though only one date may say so. Otherwise the stand's offset would
    pass for change.
    """
    if not all(isinstance(each, xr.Dataset) for each in (before, after)):
        return [before, after]
    both = []
    for ds, other in (before, after), (after, before):
        labels = {k: other.variables[k] for k in groupings if k in other and k not in ds}
        have_same_sizes = all(
            ds.sizes.get(dim) == n for k in labels for dim, n in labels[k].sizes.items()
        )
        both.append(ds.assign(labels) if have_same_sizes else ds)
    return both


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
class _RevisitReader(TileReader):
    """Reads one tile of both dates' variables as `Revisits`."""

    earlier: TileReader

    def __call__(self, variables: TileVariables) -> tuple[np.ndarray, Places]:
        """Which cells can be predicted at both dates, and those cells as `Revisits`.

        A signal that a place has at only one date is removed, since its detail would pass for
        change.
        """
        old = {
            k.removeprefix(_BEFORE): each for k, each in variables.items() if k.startswith(_BEFORE)
        }
        # When areas are totalled, their integer codes are the same at both dates. `AREAS` has them
        # as further groupings, and `IF_UNLABELLED` as stand-ins for a grouping's missing labels.
        old |= {
            key: each for key, each in variables.items() if key.startswith((AREAS, IF_UNLABELLED))
        }
        was_active, before = self.earlier(old | {"mask": variables.get("mask", np.array(True))})
        # Mask the cells that could not be predicted at the earlier date.
        active, after = super().__call__(narrowed(variables, was_active))
        before = before[active[was_active]]
        is_same_date = before.time == after.time
        one_sided = np.zeros(len(after), bool)
        signals = []  # each (date, place, height or band)
        old, new = (each[is_same_date].arrays() for each in (before, after))
        if not all(np.array_equal(old[k], new[k], equal_nan=True) for k in _MEASURED):
            raise InputError(
                f"Some places have the same {self.schema.time} in before and after, but "
                "other signals or covariates. Give each target the date of its own."
            )
        for pair in zip(self._signals(before), self._signals(after), strict=True):
            absent = np.array([np.isnan(each).all(axis=1) for each in pair])
            one_sided |= absent[0] != absent[1]
            signals.append(np.where((absent[0] | absent[1])[:, None], np.nan, pair))
        lacks_lidar = np.isnan(signals[0][0]).all(axis=1) & ~one_sided & ~is_same_date
        # Warn only if the fit has LiDAR, and has no groupings.
        lacks_lidar &= bool(self.schema.signal) and not self.schema.groups
        for warning, places in (_ONE_SIDED, one_sided), (_NO_LIDAR, lacks_lidar):
            if places.any():
                # Add to the warning's count. The first place's coordinates identify the tile, so a
                # tile that is read twice counts once.
                leave_note(warning, after.xy[0].tobytes(), places.sum())
        lidar = signals[0]
        spectra = np.concatenate([signals[0][..., :0], *signals[1:]], axis=2)
        before = replace(before, signal=lidar[0], spectra=spectra[0])
        later = replace(after, signal=lidar[1], spectra=spectra[1])
        return active, Revisits(**later.arrays(), before=before)

    def _signals(self, places: Places) -> list[np.ndarray]:
        """The LiDAR profiles, and then each further signal: (place, height or band)."""
        return [places.signal, *self.schema.split_spectra(places.spectra)]


class _ChangeSimulator:
    """A `Simulator` of change: it draws both dates as one set of places, and subtracts.

    Its field has the two dates side by side, the earlier first. The plain simulator has them one
    above the other, as twice as many places.

    `field` draws the field, given its `values` at the `earlier` places. There "earlier" means
    already drawn, not the earlier date. `response` draws the response given the field. `expected`
    is its mean given the parameters, for one draw in `every`. `block_draws` gives both of those,
    and the response without the noise that averages out in a block of pixels. All are (place,
    draw), and `fields` counts the fields that lie side by side.
    """

    def __init__(self, plain: Simulator) -> None:
        self._plain, self.draws, self.fields = plain, plain.draws, 2 * plain.fields

    def field(
        self, places: Places, earlier: Places, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        both = self._plain.field(
            _both_dates(places), _both_dates(earlier), np.vstack(np.hsplit(values, 2)), rng
        )
        return np.hstack(np.vsplit(both, 2))

    def response(self, places: Places, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        field = np.vstack(np.hsplit(field, 2))
        return _difference(places, self._plain.response(_both_dates(places), field, rng))

    def expected(self, places: Places, every: int) -> np.ndarray:
        return _difference(places, self._plain.expected(_both_dates(places), every))

    def block_draws(
        self, places: Places, field: np.ndarray, every: int, rng: np.random.Generator
    ) -> BlockDraws:
        assert isinstance(self._plain, DrawsBlocks)
        both = self._plain.block_draws(
            _both_dates(places), np.vstack(np.hsplit(field, 2)), every, rng
        )
        return BlockDraws(*(_difference(places, each) for each in both))


def _both_dates(places: Any) -> Places:
    """The places at their earlier date, followed by the same places at their later one."""
    return concatenate(places.before, places.after)


def _difference(places: Any, values: np.ndarray) -> np.ndarray:
    """Later less earlier, for `values` at `_both_dates`. It is zero where the dates are equal."""
    before, after = np.vsplit(values, 2)
    return (after - before) * places.has_aged[:, None]
