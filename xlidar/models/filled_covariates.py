"""Imputing covariates that a place lacks, such as satellite bands under a cloud, and measuring the
error that this adds to a map.

`CovariateFiller` fills a missing value with its mean given the place's other covariates.
`FillingTrial` then finds by experiment what that does to a regression: it hides the same covariates
at some fitted sites that have them, and compares the predictions with and without. The result is a
`FillingError`: a correction of the bias, and a variance.

A design is the matrix (place, term) of an intercept and then the covariates. Sites are the places
that were fitted. Their `is_filled` (place, term) marks the entries of their design that are
imputed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.gap_filler import GapFiller
from xlidar.models.sites import Places

_SAMPLE = 5_000  # sites that the covariates' covariance is learned from
_TRIAL_SITES = 400  # sites at which covariates are hidden
_MOST_SLOPE = 2.0  # the steepest that the line which corrects the bias may be
# The least share of a regression's variance that the `other` estimate in `joined_with` is taken to
# leave unexplained.
_LEAST_UNEXPLAINED = 0.05


@dataclass(frozen=True)
class CovariateFiller:
    """Fills missing covariates, taking them to be jointly normal. It is small, and can be
    pickled."""

    centre: np.ndarray  # (covariate,), the means
    spread: np.ndarray  # (covariate,), the sds
    normal: GapFiller  # holds the standardised covariates' `mean` and `precision` matrix

    @classmethod
    def learn(cls, design: np.ndarray) -> Self:
        """Estimate the distribution from a design (site, term) that has NaN for what is unknown."""
        return cls._from_known(design[:, 1:], ~np.isnan(design[:, 1:]))

    @classmethod
    def of(cls, sites: Places) -> Self:
        """Rebuild the filler that filled these fitted sites' gaps, from their measured values
        alone."""
        return cls._from_known(sites.design[:, 1:], ~sites.is_filled[:, 1:])

    @classmethod
    def _from_known(cls, covariates: np.ndarray, is_known: np.ndarray) -> Self:
        """Estimate the distribution from the entries that `is_known` marks.

        Both arrays are (site, covariate). They may be most of a fit's memory, so neither is copied.
        """
        centre = covariates.mean(axis=0, where=is_known)
        squares = np.zeros(len(centre))
        for start in range(0, len(covariates), _SAMPLE):
            batch = slice(start, start + _SAMPLE)
            squares += np.sum((covariates[batch] - centre) ** 2, axis=0, where=is_known[batch])
        spread = np.sqrt(squares / is_known.sum(axis=0))
        spread[spread == 0] = 1.0
        # The sample has a value of every covariate, however rarely that is known.
        rows = np.union1d(_evenly_spaced_rows(len(covariates), _SAMPLE), is_known.argmax(axis=0))
        standardised = np.where(is_known[rows], (covariates[rows] - centre) / spread, np.nan)
        # This estimates by the EM algorithm. `is_shares` is for rows that add up to a fixed total.
        return cls(centre, spread, GapFiller.learn(standardised, is_shares=False))

    def __call__(self, design: np.ndarray) -> np.ndarray:
        """Return a copy of the design (place, term) with each NaN filled.

        With mean mu and precision P, the missing entries m of a standardised row z, given its
        observed entries o, have the mean mu_m - inv(P_mm) P_mo (z - mu)_o.
        """
        filled = design.copy()
        precision = self.normal.precision
        for rows, is_missing in by_pattern(np.isnan(design[:, 1:])):
            centred = (design[rows, 1:] - self.centre) / self.spread - self.normal.mean
            weighted_observed = np.nan_to_num(centred) @ precision[:, is_missing]
            imputed = -np.linalg.solve(
                precision[np.ix_(is_missing, is_missing)], weighted_observed.T
            ).T
            imputed += self.normal.mean[is_missing]
            columns = 1 + np.flatnonzero(is_missing)
            filled[np.ix_(rows, columns)] = (
                self.centre[is_missing] + self.spread[is_missing] * imputed
            )
        return filled


class FillingError(NamedTuple):
    """The error that filled covariates leave in a regression's predictions.

    The arrays are (place,), and are zero where nothing was filled.
    """

    shift: np.ndarray  # what to add to the prediction, to remove its bias
    shared_variance: np.ndarray  # of the error that neighbours share, which does not average out
    local_variance: np.ndarray  # of the rest of the error, which averages out over an area
    level: float  # the regression's mean over the sites
    # The regression's variance over the sites, which is the error if nothing is known.
    whole_variance: float

    @property
    def variance(self) -> np.ndarray:
        return self.shared_variance + self.local_variance

    def joined_with(
        self, predicted: np.ndarray, other: np.ndarray, other_variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Combine the regression's `predicted` values (place,) with an `other` estimate of them,
        weighting each by its precision. The other comes from independent evidence, such as kriging
        from nearby data with no covariates, and its errors have the variance `other_variance`.

        Both have the same prior, of mean `level` and variance `whole_variance`, so it is counted
        once. The variance e of the combined estimate's error is then given by

            1 / e = 1 / e_own + 1 / e_other - 1 / whole_variance

        Returns what to add to the predicted values, and e.
        """
        whole = self.whole_variance + 1e-300
        own_share = np.minimum(self.variance / whole, 1.0)
        other_share = np.clip(other_variance / whole, _LEAST_UNEXPLAINED, 1.0)
        shrinkage = other_share / (own_share + other_share - own_share * other_share)  # e / e_own
        own_part = (predicted - self.level) * shrinkage
        other_part = (other - self.level) * shrinkage * own_share / other_share
        return self.level + own_part + other_part - predicted, shrinkage * self.variance


class FillingTrial:
    """Hides covariates at some fitted sites, to see how far a regression's predictions then
    move."""

    def __init__(self, sites: Places, regression: Callable[[np.ndarray], np.ndarray]) -> None:
        """Choose trial sites among those with the fewest gaps.

        The `regression` takes a design (place, term), and gives predictions (place,).
        """
        self._regression = regression
        self._filler = CovariateFiller.of(sites)
        gaps = sites.is_filled.sum(axis=1)
        fullest = np.flatnonzero(gaps <= np.sort(gaps)[min(_TRIAL_SITES, len(gaps) // 4)])
        sample = sites[fullest[_evenly_spaced_rows(len(fullest), _TRIAL_SITES)]]
        self._design = sample.design
        self._with_all_known = regression(sample.design)
        # The row of the nearest other trial site. The very nearest is the site itself.
        self._neighbour = KDTree(sample.xy).query(sample.xy, [min(2, len(sample))])[1][:, 0]

    def __call__(self, places: Places, predicted: np.ndarray) -> FillingError:
        """Measure the error at places where the regression has `predicted` (place,) from filled
        covariates. One trial serves all the places that lack the same ones."""
        shift, shared, local = np.zeros((3, len(places)))
        level = float(self._with_all_known.mean())
        for rows, is_hidden in by_pattern(places.is_filled):
            with_hidden = self._regression(self._filler(np.where(is_hidden, np.nan, self._design)))
            centre = with_hidden.mean()
            # Regress the predictions with every covariate on those with some hidden. The ridge
            # holds the slope near one where the latter hardly vary.
            ridge = 1e-3 * self._with_all_known.var() + 1e-300
            covariance = np.mean((with_hidden - centre) * self._with_all_known)
            slope = np.clip((covariance + ridge) / (with_hidden.var() + ridge), 0.0, _MOST_SLOPE)
            errors = self._with_all_known - level - slope * (with_hidden - centre)
            variance = np.mean(errors**2)
            shared_variance = np.clip(np.mean(errors * errors[self._neighbour]), 0.0, variance)
            shift[rows] = level + slope * (predicted[rows] - centre) - predicted[rows]
            shared[rows] = shared_variance
            local[rows] = variance - shared_variance
        return FillingError(shift, shared, local, level, float(self._with_all_known.var()))


def by_pattern(is_missing: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Group the rows of `is_missing` (place, column) by which columns they lack.

    Yields each group's rows, and its pattern (column,). Complete rows are skipped.
    """
    rows = np.flatnonzero(is_missing.any(axis=1))
    if not len(rows):
        return
    bits = np.ascontiguousarray(np.packbits(is_missing[rows], axis=1))
    # View each row's bytes as one value, so that whole rows are compared at once.
    pattern = np.unique(bits.view(f"V{bits.shape[1]}").ravel(), return_inverse=True)[1]
    order = np.argsort(pattern, kind="stable")
    for alike in np.split(rows[order], np.cumsum(np.bincount(pattern))[:-1]):
        yield alike, is_missing[alike[0]]


def _evenly_spaced_rows(count: int, most: int) -> np.ndarray:
    """The numbers of at most `most` rows, spread evenly among `count`."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)
