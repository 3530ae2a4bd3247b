"""A further signal, such as a spectrum, as a few more factors: what the LiDAR does not show.

    components   y(s) = k(s) gamma + k'(s)

y are the signal's leading principal components, and k the LiDAR's scores. The rest, k', are both
features of the response and spatial factors. So a place with LiDAR alone loses only k', and at a
place with this signal alone, y is evidence on k.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xlidar.errors import InputError
from xlidar.models.factors.features import principal_root, upright

_MOST = 8  # components
_FEWEST_SITES = 10  # with both signals
_UNSEEN = 1e12  # the variance of a component that is not measured, whose own is under one


@dataclass(frozen=True)
class Spectrum:
    centre: np.ndarray  # (band,)
    weights: np.ndarray  # (band,), one over each band's sd; zero if it never varied
    loadings: np.ndarray  # (band, component), from y to the weighted bands
    limits: np.ndarray  # (2, component), one sd beyond what was fitted
    gamma: np.ndarray  # (1 + factor of the LiDAR, component), with an intercept

    @classmethod
    def learn(cls, values: np.ndarray, scores: np.ndarray) -> Self:
        """From the signal (site, band) and the LiDAR's scores at the same sites."""
        seen = ~np.isnan(values)
        usual = seen.sum(axis=0) > seen.any(axis=1).sum() / 2
        both = seen[:, usual].sum(axis=1) > usual.sum() / 2
        if both.sum() < _FEWEST_SITES:
            raise InputError(
                f"A further signal must be measured with the LiDAR at {_FEWEST_SITES} sites or "
                f"more, but it is at {both.sum()}. Nothing else can tell how the two are related."
            )
        values, scores = np.where(usual, values[both], 0.0), scores[both]
        centre, sd = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        if not (varies := sd > 1e-9 * np.abs(centre)).any():
            raise InputError("A further signal is constant: it is the same at every site.")
        weights = varies / np.where(varies, sd, 1.0)
        standard = np.nan_to_num((values - centre) * weights)
        root = principal_root(standard.T @ standard / len(standard))[:, : varies.sum()]
        count = _above_noise(np.vecdot(root.T, root.T), len(standard))
        start = cls(
            centre, weights, root[:, :count] * np.sqrt(count), np.array([-np.inf, np.inf]), root
        )
        y, terms = start(values), np.column_stack([np.ones(len(scores)), scores])
        # A ridge as strong as one site keeps this solvable where the sites are few.
        ridge = np.diag(np.append(0.0, scores.var(axis=0))) + 1e-9 * np.eye(terms.shape[1])
        gamma = np.linalg.solve(terms.T @ terms + ridge, terms.T @ y)
        rest = y - terms @ gamma
        turn = upright(np.linalg.eigh(rest.T @ rest)[1])[:, ::-1]
        y = y @ turn
        limits = np.array([y.min(axis=0), y.max(axis=0)]) + [[-1], [1]] * y.std(axis=0)
        return cls(centre, weights, start.loadings @ turn, limits, gamma @ turn)

    def __len__(self) -> int:
        return self.loadings.shape[1]

    def is_seen(self, values: np.ndarray) -> np.ndarray:
        used = self.weights > 0
        return np.isnan(values) @ (1.0 * used) < used.sum() / 2

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """y (place, component), by least squares on the bands that it has; NaN with under half."""
        standard, is_seen = (values - self.centre) * self.weights, self.is_seen(values)
        gaps = np.isnan(standard) & (self.weights > 0)
        pull, whole = np.nan_to_num(standard) @ self.loadings, self.loadings.T @ self.loadings
        y = np.linalg.solve(whole, pull.T).T
        if len(rows := np.flatnonzero(is_seen & gaps.any(axis=1))):
            lost = np.tensordot(gaps[rows], self.loadings[:, :, None] * self.loadings[:, None], 1)
            y[rows] = np.linalg.solve(whole - 0.999 * lost, pull[rows, :, None])[..., 0]
        return np.where(is_seen[:, None], y.clip(*self.limits), np.nan)


def _above_noise(variances: np.ndarray, sites: int) -> int:
    """How many principal components to keep, from all their variances in descending order.

    Of many bands, only those above Marchenko and Pastur's edge for the rest as noise; at least one.
    """
    floor, rest = 1e-6 * variances[0], variances[_MOST:]
    if len(rest) >= _MOST:
        floor = max(floor, rest.mean() * (1.1 + np.sqrt(len(variances) / sites)) ** 2)
    return int(np.clip((variances > floor).sum(), 1, min(_MOST, sites // 3)))


def given_components(
    mean: np.ndarray, variance: np.ndarray, y: np.ndarray, gamma: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The scores (k, k') given each place's own y, which is NaN where it is not measured.

    Their `mean` and `variance` (place, factor) become means and covariances. With H = (gamma', I)
    and D the variances, the gain is D H' inv(H D H').
    """
    mixing = np.vstack([gamma[1:], np.eye(y.shape[1])])
    cross = variance[..., None] * mixing
    among = mixing.T @ cross + np.where(np.isnan(y), _UNSEEN, 1e-9)[..., None] * np.eye(y.shape[1])
    gain = np.linalg.solve(among, cross.mT).mT
    surprise = np.nan_to_num(y - gamma[0] - mean @ mixing)
    covariance = variance[..., None] * np.eye(len(mixing)) - gain @ cross.mT
    return mean + np.vecdot(gain, surprise[:, None]), covariance
