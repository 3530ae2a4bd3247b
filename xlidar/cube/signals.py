"""Bring LiDAR profiles to the height bins and the scale of those that were fitted.

A profile, or signal, is the returned energy in each bin of height. Fitted profiles are usually
shares: they all sum to one total, such as 1. A target (the points or grid to predict at) may have
its profiles in percent, in counts of returns, per metre of height, or in narrower bins. `Shares`
recognises and converts the scale, and `SignalReader` sums the bins into the fit's. A profile is
"whole" if it lacks none of the bins that hold energy in the fitted profiles.

`doubt` raises an error that the user can override with `accept=`. `where` identifies a tile, so
that the warnings of many tiles can be merged.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np

from xlidar.cube.bins import bin_edges
from xlidar.doubts import doubt
from xlidar.errors import InputError
from xlidar.models.sites import Sites, fixed_total
from xlidar.workers import Counted, leave_note

_SAMPLE = 20_000  # fitted profiles that are enough to judge them all by
_SLACK = 0.1  # the share by which a profile's total may differ from the usual, unquestioned
_ROUNDING = 0.02  # the relative error of a total that comes of rounded percentages
_EXACT = 1e-3  # the relative error within which a total equals an expected one


@dataclass(frozen=True)
class Shares:
    """The scale of fitted profiles that all sum to one total, but for energy above the bins."""

    name: str  # of the signal, for messages
    total: float
    least: float  # the smallest total that is no surprise
    unused: np.ndarray  # (height,): true for bins that are empty in every fitted profile
    # Whether an all-zero profile means bare ground, as where profiles leave out the ground's
    # return.
    empty_is_bare: bool

    @classmethod
    def of(cls, sites: Sites, name: str) -> Self | None:
        """Learn the scale of the fitted profiles, or return None if they have no common total."""
        signal = sites.signal[sites.has_profile]
        signal = signal[:: max(len(signal) // _SAMPLE, 1)]
        totals = np.nansum(signal, axis=1)
        signal = signal[totals != 0]
        totals = totals[totals != 0]
        if not len(signal):
            return None
        in_percent = np.abs(totals / 100 - 1) < _ROUNDING
        total = fixed_total(signal)
        if total is None and in_percent.any():  # perhaps a mix of percent and shares
            total = fixed_total(signal / np.where(in_percent, 100, 1)[:, None])
        if total is None or np.mean(~in_percent & (totals > (1 + _SLACK) * total)) > 0.2:
            return None
        is_one_or_hundred = min(abs(total - 1), abs(total / 100 - 1)) < _SLACK
        if np.isnan(signal).any(axis=1).all() and not is_one_or_hundred:
            return None  # what the gaps hold is unknown
        unused = ~np.nan_to_num(signal).any(axis=0)
        whole_totals = totals[~np.isnan(signal[:, ~unused]).any(axis=1) & (totals > _SLACK * total)]
        least = (1 - _SLACK) * whole_totals.min(initial=total)
        return cls(name, total, least, unused, _empty_is_bare(sites))

    def rescale(
        self,
        signal: np.ndarray,
        widths: np.ndarray,
        needed: np.ndarray,
        above: np.ndarray | float,
        where: Hashable,
    ) -> np.ndarray:
        """Bring each profile (place, height) to the fitted total, judging each by itself.

        `widths` (height,) are the bins' in metres. A profile is whole if it has all the `needed`
        bins. `above` is its share over the top bin. An all-zero profile becomes NaN, unless
        `empty_is_bare`.
        """
        totals = np.einsum("ij->i", signal)
        gappy = np.flatnonzero(np.isnan(totals))
        totals[gappy] = np.nansum(signal[gappy], axis=1)
        whole = np.full(len(totals), needed.any())
        whole[gappy] &= ~np.isnan(signal[gappy][:, needed]).any(axis=1)
        totals += above
        too_large = totals > (1 + _SLACK) * self.total
        off_scale = np.flatnonzero(too_large | whole & (totals < self.least))
        if not len(off_scale):
            return signal
        profiles, totals, whole, too_large = (
            signal[off_scale],
            totals[off_scale],
            whole[off_scale],
            too_large[off_scale],
        )

        # Try each known scale: per metre or per bin, and in percent, in shares or as fitted.
        factors = np.full(profiles.shape, np.nan)
        for weights, sums in ((widths, np.nan_to_num(profiles) @ widths), (1.0, totals)):
            for scale in (100.0, 1.0, self.total):
                tolerance = _ROUNDING if scale == 100 else _EXACT
                factors[np.abs(sums / scale - 1) < tolerance] = weights * self.total / scale
        # Shares that were averaged over groups of bins sum to more where a short group holds some.
        factors[np.isnan(factors[:, 0]) & too_large & (totals < 1)] = 1.0
        empty = ~np.nan_to_num(profiles).any(axis=1) & (totals == 0)
        are_counts = (np.nan_to_num(profiles) % 1 == 0).all(axis=1) & whole & ~empty
        unknown = np.isnan(factors[:, 0]) & ~are_counts & ~empty
        if (partial := unknown & ~whole).any():
            raise InputError(
                f"The fitted profiles sum to {self.total:.3g}, but one of {self.name} sums to "
                f"{totals[partial][0]:.4g} and lacks some bins, so it cannot be rescaled. Divide "
                "each profile by its total over all heights."
            )
        normalised = are_counts | unknown & too_large
        factors[normalised] = self.total / totals[normalised, None]
        factors[unknown & ~too_large] = 1.0
        factors[empty] = 1.0 if self.empty_is_bare else np.nan
        signal = signal.copy()
        signal[off_scale] = profiles * factors

        usual = f"where the fitted ones sum to {self.total:.3g}"
        if unknown.any():
            doubt(
                "profile-totals",
                f"A profile of {self.name} sums to {totals[unknown][0]:.4g}, {usual}. If it is "
                "energy, divide each profile by its total over all heights. If it stops below the "
                "canopy's top, use higher bins, or keep the reader's above_top beside it.",
            )
        if empty.any() and not self.empty_is_bare:
            text = (
                f"{{count}} profile(s) of {self.name} are all zero, {usual}, and count as no "
                "LiDAR. Bare ground has its energy in the lowest bin; mark what was not measured "
                "with NaN."
            )
            leave_note(Counted(text), where, empty.sum())
        return signal


def add_above_to_top(signal: np.ndarray, above: np.ndarray, total: float | None = None) -> None:
    """Add the energy above the bins to the top bin, in place, so that a tall stand is not lost.

    `above` (place,) is a share of each profile's `total`, which is estimated if it is not given. A
    profile whose bins do not make up the rest of the total has been cut off on purpose, and is left
    alone.
    """
    tall = np.flatnonzero(above > 0)
    if not len(tall):
        return
    if total is None:
        usual = np.flatnonzero(above < 0.5)[:_SAMPLE]
        totals = signal[usual].sum(axis=1) / (1 - above[usual])
        total = float(np.nanmedian(totals)) if np.isfinite(totals).any() else 1.0
    in_bins = signal[tall].sum(axis=1)
    complete = tall[np.abs(in_bins - (1 - above[tall]) * total) <= _ROUNDING * total]
    signal[complete, -1] += above[complete] * total


def _empty_is_bare(sites: Sites) -> bool:
    """Whether the plots with all-zero profiles have next to nothing on them."""
    first = sites.by_response()[0]
    plots = first[first.has_plot & first.has_profile]
    empty = ~np.nan_to_num(plots.signal).any(axis=1)
    if empty.all() or not empty.any():
        return False
    return bool(np.median(plots.response[empty]) < 0.1 * np.median(plots.response[~empty]))


@dataclass(frozen=True)
class SignalReader:
    """Turns a target's profiles into the fit's."""

    name: str
    # For each of the target's bins, the index of the fit's bin that holds it, or `heights` if it is
    # above them all.
    bins: np.ndarray
    heights: int  # the number of the fit's bins
    widths: np.ndarray  # of the target's bins
    # Which of the target's bins make a whole profile; none, if the target lacks some that the fit
    # uses.
    needed: np.ndarray
    shares: Shares | None  # None if the fitted profiles have no common total
    # Whether the target's heights, though among the fit's, could be the centres of wider bins.
    maybe_wider: bool

    @classmethod
    def of(cls, name: str, given: np.ndarray, fitted: np.ndarray, sites: Sites) -> Self:
        """Match the target's bin centres, `given`, to the `fitted` ones."""
        shares = Shares.of(sites, name)
        widths = np.diff(bin_edges(np.sort(given)))[np.argsort(np.argsort(given))]
        bins = _match_bins(name, given, fitted, nest=shares is not None)
        used = np.zeros(len(fitted), bool) if shares is None else ~shares.unused
        covered = np.isin(np.flatnonzero(used), bins).all()
        needed = np.append(used, False)[bins] & covered
        maybe_wider = False
        if shares is not None and not covered and (np.diff(np.sort(bins)) > 1).any():
            part = np.nansum(sites.signal[sites.has_profile][:, bins[bins < len(fitted)]], axis=1)
            maybe_wider = np.median(part) < (1 - _SLACK) * shares.total
        return cls(name, bins, len(fitted), widths, needed, shares, maybe_wider)

    def __call__(self, values: np.ndarray, above: np.ndarray, where: Hashable) -> np.ndarray:
        """Convert profiles from (place, target's height) to (place, fit's height).

        `above` (place,) is the share over the target's top bin, or NaN where that is unknown.
        """
        if self.maybe_wider:
            self._refuse_wider(values)
        if self.shares is not None:
            values = self.shares.rescale(
                values, self.widths, self.needed, np.nan_to_num(above), where
            )
        if np.array_equal(self.bins, np.arange(self.heights)) and not (above > 0).any():
            return values
        order = np.argsort(self.bins, kind="stable")
        bins, starts = np.unique(self.bins[order], return_index=True)
        signal = np.full((len(values), self.heights + 1), np.nan)
        signal[:, bins] = np.add.reduceat(values[:, order], starts, axis=1)
        higher = np.nan_to_num(signal[:, -1])  # the energy above the fit's top bin
        signal = signal[:, :-1]
        if self.shares is None:  # The fitted profiles were cut off at their top bin too.
            if count := (np.abs(higher) > _ROUNDING * np.nansum(np.abs(values), axis=1)).sum():
                text = (
                    f"{{count}} profile(s) of {self.name} have energy above the fit's top bin, "
                    "which is left out. Fit with bins that reach the top of the canopy."
                )
                leave_note(Counted(text), where, count)
            return signal
        total = self.shares.total
        # Over a whole profile, the fit's higher bins are empty.
        is_whole = (above == 0) & (np.abs(values.sum(axis=1) / total - 1) < _EXACT)
        signal[is_whole, bins[-1] + 1 :] = 0.0
        signal[:, -1] += higher
        add_above_to_top(signal, above, total)
        return signal

    def _refuse_wider(self, values: np.ndarray) -> None:
        """Refuse bins that are wider than the fit's, though their centres are among the fit's.

        A few of the fit's bins would hold only part of a profile, whereas wider bins hold all of
        it.
        """
        assert self.shares is not None
        totals = np.nansum(values[(values > 0).sum(axis=1) > 1], axis=1)[:, None]
        whole = (np.abs(totals / [self.shares.total, 1, 100] - 1) < _EXACT).any(axis=1)
        if len(whole) and whole.mean() > 0.9:
            raise InputError(
                f"The target's {self.name} has {len(self.bins)} of the fit's {self.heights} "
                "heights, yet its profiles are whole, so its bins are wider. Bin both alike."
            )


def _match_bins(name: str, given: np.ndarray, fitted: np.ndarray, *, nest: bool) -> np.ndarray:
    """Return the index of the fit's bin that holds each of the `given` centres, or refuse them.

    The target may have the fit's own bins, and more above them. With `nest` it may also have
    narrower ones that add up to the fit's, which is valid only for shares.
    """
    edges = bin_edges(fitted)
    given_edges = bin_edges(np.sort(given))
    bins = np.searchsorted(edges, given) - 1
    inside = bins < len(fitted)
    if inside.any() and _among(given[inside], fitted).all():
        return bins
    reached = edges[: bins.max() + 2]  # up to the top of the fit's bin that holds the last
    if nest and bins.min() == 0 and _among(reached, given_edges).all():
        return bins
    raise InputError(
        f"The target's {name} has heights that the fit lacks, such as "
        f"{given[~_among(given, fitted)][0]:g}; the fit has {len(fitted)} from {fitted[0]:g} to "
        f"{fitted[-1]:g}. Bin both alike: give the reader the fitted cube as its bins."
    )


def _among(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return which `values` equal one of the `others`, to within rounding."""
    return np.isclose(values[:, None], others, rtol=1e-6, atol=1e-6).any(axis=1)
