"""Bringing profiles to the bins and the scale that a fit was trained on."""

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
_SLACK = 0.1  # by which a profile's total may differ from the usual without a second look
_ROUNDING = 0.02  # of percentages
_EXACT = 1e-3


@dataclass(frozen=True)
class Shares:
    """Fitted profiles that all sum to one total, but for energy above the bins."""

    name: str
    total: float
    least: float  # the smallest total that is no surprise
    unused: np.ndarray  # (height,), bins that hold nothing in any fitted profile
    empty_is_bare: bool  # as where profiles leave out the ground

    @classmethod
    def of(cls, sites: Sites, name: str) -> Self | None:
        signal = sites.signal[sites.has_profile]
        signal = signal[:: max(len(signal) // _SAMPLE, 1)]
        totals = np.nansum(signal, axis=1)
        signal, totals = signal[totals != 0], totals[totals != 0]
        if not len(signal):
            return None
        in_percent = np.abs(totals / 100 - 1) < _ROUNDING
        total = fixed_total(signal)
        if total is None and in_percent.any():  # sources that differ, in equal parts
            total = fixed_total(signal / np.where(in_percent, 100, 1)[:, None])
        if total is None or np.mean(~in_percent & (totals > (1 + _SLACK) * total)) > 0.2:
            return None
        familiar = min(abs(total - 1), abs(total / 100 - 1)) < _SLACK
        if np.isnan(signal).any(axis=1).all() and not familiar:
            return None  # what the gaps hold is unknown
        unused = ~np.nan_to_num(signal).any(axis=0)
        whole = totals[~np.isnan(signal[:, ~unused]).any(axis=1) & (totals > _SLACK * total)]
        least = (1 - _SLACK) * whole.min(initial=total)
        return cls(name, total, least, unused, _empty_is_bare(sites))

    def rescale(
        self,
        signal: np.ndarray,
        widths: np.ndarray,
        needed: np.ndarray,
        above: np.ndarray | float,
        where: Hashable,
    ) -> np.ndarray:
        """Each profile as shares of the total, whatever the others are. Empty ones become NaN.

        A profile is whole if it has the `needed` bins. `above` is what it has over the top bin.
        """
        totals = np.einsum("ij->i", signal)
        gappy = np.flatnonzero(np.isnan(totals))
        totals[gappy], whole = np.nansum(signal[gappy], axis=1), np.full(len(totals), needed.any())
        whole[gappy] &= ~np.isnan(signal[gappy][:, needed]).any(axis=1)
        totals += above
        large = totals > (1 + _SLACK) * self.total
        odd = np.flatnonzero(large | whole & (totals < self.least))
        if not len(odd):
            return signal
        rows, totals, whole, large = signal[odd], totals[odd], whole[odd], large[odd]

        factors = np.full(rows.shape, np.nan)
        for weights, sums in ((widths, np.nan_to_num(rows) @ widths), (1.0, totals)):
            for scale in (100.0, 1.0, self.total):
                tolerance = _ROUNDING if scale == 100 else _EXACT
                factors[np.abs(sums / scale - 1) < tolerance] = weights * self.total / scale
        # Shares that were averaged over groups of bins sum to more where a short group holds some.
        factors[np.isnan(factors[:, 0]) & large & (totals < 1)] = 1.0
        empty = ~np.nan_to_num(rows).any(axis=1) & (totals == 0)
        counts = (np.nan_to_num(rows) % 1 == 0).all(axis=1) & whole & ~empty
        unknown = np.isnan(factors[:, 0]) & ~counts & ~empty
        if (partial := unknown & ~whole).any():
            raise InputError(
                f"The fitted profiles sum to {self.total:.3g}, but one of {self.name} sums to "
                f"{totals[partial][0]:.4g} and lacks some bins, so it cannot be rescaled. Divide "
                "each profile by its total over all heights."
            )
        normalised = counts | unknown & large
        factors[normalised] = self.total / totals[normalised, None]
        factors[unknown & ~large] = 1.0
        factors[empty] = 1.0 if self.empty_is_bare else np.nan
        signal = signal.copy()
        signal[odd] = rows * factors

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
    """Count what lies over the bins in the top one, in place, so that a tall stand is no gap.

    `above` (place,) is a share of each profile's `total`. A profile that does not make up the rest
    has been cut off on purpose, and is left alone.
    """
    tall = np.flatnonzero(above > 0)
    if not len(tall):
        return
    if total is None:
        usual = np.flatnonzero(above < 0.5)[:_SAMPLE]
        totals = signal[usual].sum(axis=1) / (1 - above[usual])
        total = float(np.nanmedian(totals)) if np.isfinite(totals).any() else 1.0
    rest = signal[tall].sum(axis=1)
    whole = tall[np.abs(rest - (1 - above[tall]) * total) <= _ROUNDING * total]
    signal[whole, -1] += above[whole] * total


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
    bins: np.ndarray  # the fit's bin for each of the target's, or `heights` for one above them
    heights: int
    widths: np.ndarray  # of the target's bins
    needed: np.ndarray  # the target's bins that make a whole profile; none if it lacks some
    shares: Shares | None
    maybe_wider: bool  # some of the fit's centres, which could also be those of wider bins

    @classmethod
    def of(cls, name: str, given: np.ndarray, fitted: np.ndarray, sites: Sites) -> Self:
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
        """From (place, target's height) to (place, fit's height).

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
        signal, higher = signal[:, :-1], np.nan_to_num(signal[:, -1])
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
        """A few of the fit's bins hold a part of a profile. Wider bins hold all of it."""
        assert self.shares is not None
        totals = np.nansum(values[(values > 0).sum(axis=1) > 1], axis=1)[:, None]
        whole = (np.abs(totals / [self.shares.total, 1, 100] - 1) < _EXACT).any(axis=1)
        if len(whole) and whole.mean() > 0.9:
            raise InputError(
                f"The target's {self.name} has {len(self.bins)} of the fit's {self.heights} "
                "heights, yet its profiles are whole, so its bins are wider. Bin both alike."
            )


def _match_bins(name: str, given: np.ndarray, fitted: np.ndarray, *, nest: bool) -> np.ndarray:
    """The fit's own bins, more above them, or, if shares can `nest`, narrower ones."""
    edges, own = bin_edges(fitted), bin_edges(np.sort(given))
    bins = np.searchsorted(edges, given) - 1
    inside = bins < len(fitted)
    if inside.any() and _among(given[inside], fitted).all():
        return bins
    reached = edges[: bins.max() + 2]  # up to the top of the fit's bin that holds the last
    if nest and bins.min() == 0 and _among(reached, own).all():
        return bins
    raise InputError(
        f"The target's {name} has heights that the fit lacks, such as "
        f"{given[~_among(given, fitted)][0]:g}; the fit has {len(fitted)} from {fitted[0]:g} to "
        f"{fitted[-1]:g}. Bin both alike: give the reader the fitted cube as its bins."
    )


def _among(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.isclose(values[:, None], others, rtol=1e-6, atol=1e-6).any(axis=1)
