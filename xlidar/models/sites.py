"""The data that a model sees: places and what was measured at them, as arrays in the user's units.

`Places` are where to predict, and `Sites` are the places that are fitted, with their field
measurements. The response is what a field plot measures, such as biomass. The signal, or profile,
is the LiDAR energy in each bin of height. Further signals, such as spectra, have bands instead. A
grouping is one way to sort places into groups, such as stands or satellite tracks. A term is a
column of the design matrix. A fit has dates if its data have times of measurement.

The functions at the end tell what kind of profiles a fit has, so that it can treat them suitably.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

NO_GROUP = -1  # in place of a group's code
ENOUGH_VALUES = 3  # the fewest values from which a bin's spread is estimated
# The fewest plots with two responses from which their errors' correlation is learned.
FEWEST_IN_COMMON = 6
_MOST_NEGATIVE = 0.1  # negative values may sum to this share of the total, in profiles of energy
_TOTAL_TOLERANCE = 0.02  # the relative difference within which profiles' totals count as equal
_SAMPLE = 20_000  # profiles that are enough to judge them all by


class Layout(NamedTuple):
    """What the columns of the sites' arrays stand for.

    The defaults describe one numeric response, no signal but the LiDAR, and no groupings.
    """

    names: tuple[str, ...] = ()  # of the responses, if there are several
    # The labels, if the last response is a class. Its values then index these.
    classes: tuple[str, ...] = ()
    bands: tuple[int, ...] = ()  # the number of bands in each further signal
    groups: tuple[str, ...] = ()  # the name of each grouping
    is_located: bool = True  # False if no coordinates were given, so that x and y are made up
    has_tracks: bool = False  # whether one of the groupings is a satellite's tracks


@dataclass(frozen=True)
class Places:
    """Where to predict, with what is known there."""

    xy: np.ndarray  # (place, 2)
    design: np.ndarray  # (place, term): the intercept, the covariates and, with dates, the time
    signal: np.ndarray  # (place, height), NaN where not measured
    # Any further signals side by side, NaN where not measured: (place, band).
    spectra: np.ndarray = field(default_factory=lambda: np.empty(0), kw_only=True)
    # In years: (place,). It is zero everywhere in a fit that has no dates.
    time: np.ndarray = field(default_factory=lambda: np.empty(0), kw_only=True)
    # The number, or code, of each place's stand, stratum or cluster: (place, grouping).
    groups: np.ndarray = field(default_factory=lambda: np.empty(0), kw_only=True)
    # The area of the plot or the pixel, in square metres: (place,). It is NaN where it is unknown.
    area: np.ndarray = field(default_factory=lambda: np.empty(0), kw_only=True)
    # Which entries of the design were unknown, and hold an imputed value: (place, term).
    is_filled: np.ndarray = field(default_factory=lambda: np.empty(0), kw_only=True)
    # When a total over an area is simulated, one place may stand for a square block of pixels. This
    # is the block's side, in the units of xy: (place,). It is zero for a place that stands alone.
    block_side: np.ndarray = field(default_factory=lambda: np.empty(0), kw_only=True)

    def __post_init__(self) -> None:
        """Give each optional array that was left out its full shape, and its neutral value."""
        if not self.time.size:
            object.__setattr__(self, "time", np.zeros(len(self)))
        if self.spectra.ndim == 1:
            object.__setattr__(self, "spectra", np.empty((len(self), 0)))
        if self.groups.ndim == 1:
            object.__setattr__(self, "groups", np.empty((len(self), 0), np.int64))
        if not self.area.size:
            object.__setattr__(self, "area", np.full(len(self), np.nan))
        if self.is_filled.shape != self.design.shape:
            object.__setattr__(self, "is_filled", np.broadcast_to(False, self.design.shape))
        if not self.block_side.size:
            object.__setattr__(self, "block_side", np.broadcast_to(0.0, len(self)))

    def __len__(self) -> int:
        return len(self.xy)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(**{name: values[rows] for name, values in self.arrays().items()})

    def arrays(self) -> dict[str, np.ndarray]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def stored(self) -> dict[str, np.ndarray]:
        """The `arrays` to save. `area`, `is_filled` and `block_side` are left out if they were
        never set."""
        is_empty = {
            "area": np.isnan(self.area).all(),
            "is_filled": not self.is_filled.any(),
            "block_side": not self.block_side.any(),
        }
        return {name: values for name, values in self.arrays().items() if not is_empty.get(name)}

    def only_places(self) -> "Places":
        """A plain `Places`, without the fields that a subclass adds."""
        return Places(**{each.name: getattr(self, each.name) for each in fields(Places)})

    def positions(self, rows: np.ndarray) -> "Places":
        """The coordinates, dates and groups of some rows, without their bulky covariates and
        signals."""
        nothing = np.empty((len(rows), 0))
        return Places(
            self.xy[rows], nothing, nothing, time=self.time[rows], groups=self.groups[rows]
        )

    def in_areas(self, areas: np.ndarray) -> Self:
        """Append further groupings, such as the polygons to total over. Their codes are (place,
        grouping)."""
        return replace(self, groups=np.column_stack([self.groups, areas]))

    @property
    def has_profile(self) -> np.ndarray:
        return ~np.isnan(self.signal).all(axis=1)

    def without_signal(self) -> Self:
        return replace(self, signal=np.broadcast_to(np.nan, self.signal.shape))


@dataclass(frozen=True)
class Revisits(Places):
    """Places at two dates. The inherited fields are of the later, and `before` of the earlier."""

    before: Places

    @property
    def after(self) -> Places:
        return self.only_places()

    @property
    def has_aged(self) -> np.ndarray:
        """Whether each place's two dates differ."""
        return self.time != self.before.time


@dataclass(frozen=True)
class Sites(Places):
    """Places with a profile, a plot or both. Several responses lie along a second axis."""

    response: np.ndarray  # (site,), NaN where there is no plot
    response_sd: np.ndarray  # (site,), the known measurement error; zero where none is known

    @property
    def has_plot(self) -> np.ndarray:
        measured = ~np.isnan(self.response)
        return measured if measured.ndim == 1 else measured.any(axis=1)

    @cached_property
    def is_dated(self) -> bool:
        return bool(self.time.any())

    def by_response(self) -> list[Self]:
        """The same sites for each response in turn."""
        if self.response.ndim == 1:
            return [self]
        columns = zip(self.response.T, self.response_sd.T, strict=True)
        return [replace(self, response=values, response_sd=sd) for values, sd in columns]

    def without_copies(self) -> Self:
        """Set to NaN each exact duplicate of a profile or of a plot at one place.

        Duplicates agree perfectly, so they would pull the estimate of the noise towards zero.
        """
        # x and y as one complex number, so that they are compared together.
        _, place, counts = np.unique(self.xy @ (1, 1j), return_inverse=True, return_counts=True)
        shared = np.flatnonzero(counts[place] > 1)
        if not len(shared):
            return self

        def blanked(values: np.ndarray, context: np.ndarray) -> np.ndarray:
            """Keep the first of the rows that have the same coordinates, `values` and `context`."""
            rows = np.column_stack([each[shared] for each in (self.xy, values, context)])
            first = np.unique(np.nan_to_num(rows, nan=np.inf), axis=0, return_index=True)[1]
            values = values.copy()
            values[np.delete(shared, first)] = np.nan
            return values

        signal = blanked(self.signal, self.time)
        context = np.hstack([self.design, self.groups])
        return replace(self, signal=signal, response=blanked(self.response, context))


_Kind = TypeVar("_Kind", bound=Places)


def concatenate(*parts: _Kind) -> _Kind:
    """Several sets of places, one after another."""
    columns = {name: [getattr(part, name) for part in parts] for name in parts[0].arrays()}
    joined: dict[str, Any] = {
        name: concatenate(*pieces) if isinstance(pieces[0], Places) else np.concatenate(pieces)
        for name, pieces in columns.items()
    }
    return type(parts[0])(**joined)


def constant_bins(signal: np.ndarray) -> np.ndarray:
    """The bins that hold the same value in every profile, such as those above the canopy."""
    enough = np.count_nonzero(~np.isnan(signal), axis=0) >= ENOUGH_VALUES
    span = np.fmax.reduce(signal) - np.fmin.reduce(signal)
    return enough & (span <= 1e-9 * np.fmax.reduce(span))


def varying_bins(signal: np.ndarray) -> np.ndarray:
    """The bins that are measured somewhere, and are not constant."""
    return ~constant_bins(signal) & ~np.isnan(signal).all(axis=0)


def is_energy(signal: np.ndarray) -> bool:
    """Whether profiles are amounts that lie at each height, negative at most by a little noise."""
    signal = signal[:: -(-len(signal) // _SAMPLE)]
    return bool(-np.nansum(np.minimum(signal, 0)) < _MOST_NEGATIVE * np.nansum(signal))


def fixed_total(signal: np.ndarray) -> float | None:
    """The profiles' common total, such as 1 or 100, if they are shares of a whole. Otherwise None.

    It is judged on the complete profiles or, if there are too few, on those with the fewest gaps.
    At least 80% of those must agree.
    """
    signal = signal[:: -(-len(signal) // _SAMPLE)]
    gaps = np.isnan(signal).sum(axis=1)
    fullest = signal[gaps <= np.sort(gaps)[min(ENOUGH_VALUES, len(gaps)) - 1]]
    totals = np.nansum(fullest, axis=1)
    usual = float(np.median(totals))
    agree = np.mean(np.abs(totals - usual) <= _TOTAL_TOLERANCE * usual) >= 0.8
    return usual if agree and signal.shape[1] > 1 and usual > 0 and is_energy(signal) else None


def interpolation_matrix(heights: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The matrix (height, node) that interpolates linearly from `nodes` to `heights`, and is
    constant past the ends."""
    return np.column_stack([np.interp(heights, nodes, unit) for unit in np.eye(len(nodes))])
