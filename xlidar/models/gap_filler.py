"""Filling the gaps in rows of measurements, such as a profile's bins, from the rest of each row."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

_GAP_BATCH = 1_000


@dataclass(frozen=True)
class GapFiller:
    """Fills a profile's gaps with their mean given its other bins, as if profiles were normal."""

    mean: np.ndarray  # (height,)
    precision: np.ndarray  # (height, height)

    @classmethod
    def learn(cls, signal: np.ndarray, is_shares: bool) -> Self:
        """By expectation and maximisation, shrunk towards bins that share only their total."""
        count, size = signal.shape
        mean, spread = np.nanmean(signal, axis=0), np.nanvar(signal, axis=0)
        plain = np.diag(spread) - is_shares * np.outer(spread, spread) / spread.sum()
        floor = 1e-6 * spread.mean() * np.eye(size)
        filler = cls(mean, np.linalg.inv(plain + floor))
        for _ in range(6 if np.isnan(signal).any() else 1):
            filled, scatter = signal.copy(), size / 5 * plain
            for rows, bins, values, covariance in filler._gaps(signal):
                filled[rows] = values
                np.add.at(scatter, (bins[:, :, None], bins[:, None]), covariance)
            scatter += count * np.cov(filled.T, bias=True)
            filler = cls(filled.mean(axis=0), np.linalg.inv(scatter / (count + size / 5) + floor))
        return filler

    def __call__(
        self, signal: np.ndarray, sensitivity: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whole profiles, and the variance that gaps leave in a'z, if `sensitivity` is E[a a']."""
        filled, variance = np.array(signal), np.zeros(len(signal))
        for rows, bins, values, covariance in self._gaps(signal):
            filled[rows] = values
            if sensitivity is not None:
                weighted = covariance * sensitivity[bins[:, :, None], bins[:, None]]
                variance[rows] = weighted.sum(axis=(1, 2))
        return filled, variance

    def _gaps(self, signal: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Batches of rows with gaps, the gaps' bins, the filled rows and the gaps' covariances.

        With precision P, gaps m have covariance C = inv(P_mm) and mean mu_m - C P_mo (z - mu)_o.
        """
        gapped = np.flatnonzero(np.isnan(signal.sum(axis=1)))
        for rows in np.array_split(gapped, range(_GAP_BATCH, len(gapped), _GAP_BATCH)):
            if not len(rows):
                return
            missing = np.isnan(signal[rows])
            bins = np.argsort(~missing, axis=1, kind="stable")[:, : missing.sum(axis=1).max()]
            real = np.take_along_axis(missing, bins, axis=1)  # the rest pad the shorter lists
            pairs = real[:, :, None] & real[:, None]
            block = self.precision[bins[:, :, None], bins[:, None]]
            covariance = np.linalg.inv(np.where(pairs, block, np.eye(bins.shape[1]))) * pairs
            centred = np.nan_to_num(signal[rows] - self.mean)
            pull = np.take_along_axis(centred @ self.precision, bins, axis=1)
            centred[np.arange(len(rows))[:, None], bins] -= np.vecdot(covariance, pull[:, None])
            yield rows, bins, centred + self.mean, covariance
