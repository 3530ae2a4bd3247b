"""Covariates that a place lacks, such as bands under a cloud: their likely values, and what not
knowing them costs.

A missing value is filled with its mean given the place's other covariates. What that does to a
regression is then tried out: the same covariates are hidden at some fitted sites that have them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.gap_filler import GapFiller
from xlidar.models.sites import Places

_SAMPLE = 5_000  # sites that the covariates' covariance is learned from
_TRIAL = 400  # sites at which covariates are hidden
_MOST_SLOPE = 2.0
_LEAST_LEFT = 0.05  # of a regression's variance, by an estimate that has no covariates


@dataclass(frozen=True)
class CovariateFiller:
    """Takes the covariates to be jointly normal. It is small, and can be pickled."""

    centre: np.ndarray  # (covariate,)
    spread: np.ndarray  # (covariate,)
    normal: GapFiller  # of the standardised covariates

    @classmethod
    def learn(cls, design: np.ndarray) -> Self:
        """From (site, term), with NaN for what is unknown."""
        return cls._from_known(design[:, 1:], ~np.isnan(design[:, 1:]))

    @classmethod
    def of(cls, sites: Places) -> Self:
        """The one that has filled the gaps of these fitted sites, if they had any."""
        return cls._from_known(sites.design[:, 1:], ~sites.is_filled[:, 1:])

    @classmethod
    def _from_known(cls, covariates: np.ndarray, is_known: np.ndarray) -> Self:
        """Both are (site, covariate). They may be most of a fit's memory, so neither is copied."""
        centre = covariates.mean(axis=0, where=is_known)
        squares = np.zeros(len(centre))
        for start in range(0, len(covariates), _SAMPLE):
            batch = slice(start, start + _SAMPLE)
            squares += np.sum((covariates[batch] - centre) ** 2, axis=0, where=is_known[batch])
        spread = np.sqrt(squares / is_known.sum(axis=0))
        spread[spread == 0] = 1.0
        # The sample has a value of every covariate, however rarely that is known.
        rows = np.union1d(_evenly(len(covariates), _SAMPLE), is_known.argmax(axis=0))
        standardised = np.where(is_known[rows], (covariates[rows] - centre) / spread, np.nan)
        return cls(centre, spread, GapFiller.learn(standardised, is_shares=False))

    def __call__(self, design: np.ndarray) -> np.ndarray:
        """The design (place, term) with no NaN.

        With precision P, the missing m have the mean mu_m - inv(P_mm) P_mo (z - mu)_o.
        """
        filled = design.copy()
        precision = self.normal.precision
        for rows, is_missing in by_pattern(np.isnan(design[:, 1:])):
            centred = (design[rows, 1:] - self.centre) / self.spread - self.normal.mean
            pull = np.nan_to_num(centred) @ precision[:, is_missing]
            missing = -np.linalg.solve(precision[np.ix_(is_missing, is_missing)], pull.T).T
            missing += self.normal.mean[is_missing]
            columns = 1 + np.flatnonzero(is_missing)
            filled[np.ix_(rows, columns)] = (
                self.centre[is_missing] + self.spread[is_missing] * missing
            )
        return filled


class FillingError(NamedTuple):
    """Of a regression at places with filled covariates. Arrays are (place,), and zero at others."""

    shift: np.ndarray  # which takes out its bias
    shared_variance: np.ndarray  # of the error that reaches far, so that areas keep it
    local_variance: np.ndarray  # of the rest
    level: float  # the regression's mean over the sites
    whole_variance: float  # and its variance, which is the error if nothing is known

    @property
    def variance(self) -> np.ndarray:
        return self.shared_variance + self.local_variance

    def joined_with(
        self, found: np.ndarray, other: np.ndarray, other_variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Join the regression's values (place,) with an `other` estimate of them, from independent
        evidence. Both started from its level, so that is counted once:

            1 / e = 1 / e_own + 1 / e_other - 1 / whole

        Returns how far the values move, and the variance e that is left.
        """
        whole = self.whole_variance + 1e-300
        own = np.minimum(self.variance / whole, 1.0)
        others = np.clip(other_variance / whole, _LEAST_LEFT, 1.0)
        kept = others / (own + others - own * others)  # e / e_own
        of_own = (found - self.level) * kept
        of_other = (other - self.level) * kept * own / others
        return self.level + of_own + of_other - found, kept * self.variance


class FillingTrial:
    """Hides covariates at some fitted sites, to see how far a regression then strays."""

    def __init__(self, sites: Places, regression: Callable[[np.ndarray], np.ndarray]) -> None:
        """The `regression` takes a design (place, term), and gives (place,)."""
        self._regression = regression
        self._filler = CovariateFiller.of(sites)
        gaps = sites.is_filled.sum(axis=1)
        fullest = np.flatnonzero(gaps <= np.sort(gaps)[min(_TRIAL, len(gaps) // 4)])
        sample = sites[fullest[_evenly(len(fullest), _TRIAL)]]
        self._design = sample.design
        self._with_all = regression(sample.design)
        self._neighbour = KDTree(sample.xy).query(sample.xy, [min(2, len(sample))])[1][:, 0]

    def __call__(self, places: Places, found: np.ndarray) -> FillingError:
        """For places where the regression has `found` (place,) from their filled covariates."""
        shift, shared, local = np.zeros((3, len(places)))
        level = float(self._with_all.mean())
        for rows, is_hidden in by_pattern(places.is_filled):
            without = self._regression(self._filler(np.where(is_hidden, np.nan, self._design)))
            centre = without.mean()
            # A line from the values without those covariates to the values with them. It is held
            # near to a slope of one where the first hardly vary.
            anchor = 1e-3 * self._with_all.var() + 1e-300
            covariance = np.mean((without - centre) * self._with_all)
            slope = np.clip((covariance + anchor) / (without.var() + anchor), 0.0, _MOST_SLOPE)
            errors = self._with_all - level - slope * (without - centre)
            variance = np.mean(errors**2)
            far_reaching = np.clip(np.mean(errors * errors[self._neighbour]), 0.0, variance)
            shift[rows] = level + slope * (found[rows] - centre) - found[rows]
            shared[rows] = far_reaching
            local[rows] = variance - far_reaching
        return FillingError(shift, shared, local, level, float(self._with_all.var()))


def by_pattern(is_missing: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows of (place, column) that lack the same columns, and which those are: (column,)."""
    rows = np.flatnonzero(is_missing.any(axis=1))
    if not len(rows):
        return
    bits = np.ascontiguousarray(np.packbits(is_missing[rows], axis=1))
    pattern = np.unique(bits.view(f"V{bits.shape[1]}").ravel(), return_inverse=True)[1]
    order = np.argsort(pattern, kind="stable")
    for own in np.split(rows[order], np.cumsum(np.bincount(pattern))[:-1]):
        yield own, is_missing[own[0]]


def _evenly(count: int, most: int) -> np.ndarray:
    """Some rows, spread evenly among so many."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)
