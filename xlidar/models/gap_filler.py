"""Imputing the gaps in rows of measurements from the rest of each row.

A row is usually a LiDAR profile, which is the energy returned from each bin of height, with NaN
where a bin was not measured. It may also be a place's covariates. The rows are taken to be
multivariate normal, so a gap is filled with its conditional mean, and has a conditional variance.
The code calls the rows `signal`, whichever they are.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

_GAP_BATCH = 1_000  # rows that are filled at a time


@dataclass(frozen=True)
class GapFiller:
    """Fills a profile's gaps with their mean given its other bins, as if profiles were normal."""

    mean: np.ndarray  # (height,)
    precision: np.ndarray  # (height, height), the inverse of the covariance

    @classmethod
    def learn(cls, signal: np.ndarray, is_shares: bool) -> Self:
        """Estimate the mean and the covariance of `signal` (row, height) by the EM algorithm.

        The covariance is shrunk towards that of independent bins, which counts as one extra row for
        every five bins. If the rows are shares of a fixed total (`is_shares`), the target is the
        covariance of independent bins conditional on their sum.
        """
        row_count, bin_count = signal.shape
        mean = np.nanmean(signal, axis=0)
        variances = np.nanvar(signal, axis=0)
        shrinkage_target = (
            np.diag(variances) - is_shares * np.outer(variances, variances) / variances.sum()
        )
        floor = 1e-6 * variances.mean() * np.eye(bin_count)
        filler = cls(mean, np.linalg.inv(shrinkage_target + floor))
        for _ in range(6 if np.isnan(signal).any() else 1):  # EM steps
            filled = signal.copy()
            sum_of_products = bin_count / 5 * shrinkage_target
            for rows, bins, values, covariance in filler._gaps(signal):
                filled[rows] = values
                np.add.at(sum_of_products, (bins[:, :, None], bins[:, None]), covariance)
            sum_of_products += row_count * np.cov(filled.T, bias=True)
            filler = cls(
                filled.mean(axis=0),
                np.linalg.inv(sum_of_products / (row_count + bin_count / 5) + floor),
            )
        return filler

    def __call__(
        self, signal: np.ndarray, sensitivity: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fill the gaps. Returns the whole profiles z (row, height), and a variance (row,).

        That is the variance which the gaps leave in a weighted sum a'z, where `sensitivity`
        (height, height) is E[a a'], for weights a that may be uncertain, such as a regression's
        coefficients. The variance is zero if no `sensitivity` is given.
        """
        filled = np.array(signal)
        variance = np.zeros(len(signal))
        for rows, bins, values, covariance in self._gaps(signal):
            filled[rows] = values
            if sensitivity is not None:
                weighted = covariance * sensitivity[bins[:, :, None], bins[:, None]]
                variance[rows] = weighted.sum(axis=(1, 2))
        return filled, variance

    def _gaps(self, signal: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield, for each batch of rows with gaps: their numbers (row,), the missing bins (row,
        gap), the filled rows (row, height), and the gaps' covariances (row, gap, gap).

        With mean mu and precision P, the missing bins m of a row z, given its observed bins o, have
        the covariance C = inv(P_mm) and the mean mu_m - C P_mo (z - mu)_o.
        """
        gapped = np.flatnonzero(np.isnan(signal.sum(axis=1)))
        for rows in np.array_split(gapped, range(_GAP_BATCH, len(gapped), _GAP_BATCH)):
            if not len(rows):
                return
            missing = np.isnan(signal[rows])
            bins = np.argsort(~missing, axis=1, kind="stable")[:, : missing.sum(axis=1).max()]
            is_gap = np.take_along_axis(missing, bins, axis=1)  # the rest pad the shorter lists
            are_both_gaps = is_gap[:, :, None] & is_gap[:, None]
            block = self.precision[bins[:, :, None], bins[:, None]]
            covariance = (
                np.linalg.inv(np.where(are_both_gaps, block, np.eye(bins.shape[1]))) * are_both_gaps
            )
            centred = np.nan_to_num(signal[rows] - self.mean)
            weighted_observed = np.take_along_axis(centred @ self.precision, bins, axis=1)
            centred[np.arange(len(rows))[:, None], bins] -= np.vecdot(
                covariance, weighted_observed[:, None]
            )
            yield rows, bins, centred + self.mean, covariance
