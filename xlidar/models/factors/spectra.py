"""Using a further signal beside the LiDAR, such as a spectrum, for what the LiDAR does not show.

The factor model reduces a vertical LiDAR profile to a few "scores" k: the principal components of
numbers that summarise it. Each is a "factor", a spatial process that can be kriged. A further
signal is reduced to its own leading principal components y, which are regressed on k at each place
s:

    y(s) = k(s) gamma + k'(s)

The residuals k' become further predictors of the response, and further factors. So a place with
LiDAR alone lacks only k', and at a place with this signal alone, y is evidence on k.

`Spectrum` turns a signal's bands into y, and `given_components` updates kriged scores by it. A
"site" is a place whose data the model is fitted to.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xlidar.errors import InputError
from xlidar.models.factors.features import principal_root, with_fixed_signs

_MOST_COMPONENTS = 8  # that are kept of one signal
_FEWEST_SITES = 10  # that must have both the LiDAR and this signal
# The error variance given to a missing component, so that it has no weight. The components' own
# variances add up to about one.
_UNMEASURED_VARIANCE = 1e12


@dataclass(frozen=True)
class Spectrum:
    """One further signal's principal components, and their regression on the LiDAR's scores."""

    centre: np.ndarray  # (band,), the means
    weights: np.ndarray  # (band,), one over each band's sd; zero if it never varied
    loadings: np.ndarray  # (band, component), from y to the weighted bands
    limits: np.ndarray  # (2, component), to which y is clipped: one sd beyond what was fitted
    gamma: np.ndarray  # (1 + factor of the LiDAR, component), with an intercept

    @classmethod
    def learn(cls, values: np.ndarray, scores: np.ndarray) -> Self:
        """Learn from the signal (site, band) and the LiDAR's `scores` (site, factor) at the same
        sites.

        Bands that most sites lack are ignored, and so are sites that lack most of the other bands.
        The components are then rotated, so that the residuals k' are uncorrelated.
        """
        is_measured = ~np.isnan(values)
        is_usual_band = is_measured.sum(axis=0) > is_measured.any(axis=1).sum() / 2
        usable = is_measured[:, is_usual_band].sum(axis=1) > is_usual_band.sum() / 2
        if usable.sum() < _FEWEST_SITES:
            raise InputError(
                f"A further signal must be measured with the LiDAR at {_FEWEST_SITES} sites or "
                f"more, but it is at {usable.sum()}. Nothing else can tell how the two are related."
            )
        values = np.where(is_usual_band, values[usable], 0.0)
        scores = scores[usable]
        centre, sd = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        varies = sd > 1e-9 * np.abs(centre)
        if not varies.any():
            raise InputError("A further signal is constant: it is the same at every site.")
        weights = varies / np.where(varies, sd, 1.0)
        standardised = np.nan_to_num((values - centre) * weights)
        # The principal axes, each times its sd, with the largest first.
        root = principal_root(standardised.T @ standardised / len(standardised))[:, : varies.sum()]
        count = _above_noise(np.vecdot(root.T, root.T), len(standardised))
        no_limits = np.array([-np.inf, np.inf])
        # This serves only to find y, which does not use gamma, so any array will do for that.
        # The factor sqrt(count) gives each component a variance of 1 / count.
        unrotated = cls(centre, weights, root[:, :count] * np.sqrt(count), no_limits, gamma=root)
        y = unrotated(values)
        design = np.column_stack([np.ones(len(scores)), scores])
        # A ridge as strong as one site keeps this solvable where the sites are few.
        ridge = np.diag(np.append(0.0, scores.var(axis=0))) + 1e-9 * np.eye(design.shape[1])
        gamma = np.linalg.solve(design.T @ design + ridge, design.T @ y)
        residuals = y - design @ gamma
        # Eigenvectors, largest first, with signs that do not depend on the linear algebra library.
        rotation = with_fixed_signs(np.linalg.eigh(residuals.T @ residuals)[1])[:, ::-1]
        y = y @ rotation
        limits = np.array([y.min(axis=0), y.max(axis=0)]) + [[-1], [1]] * y.std(axis=0)
        return cls(centre, weights, unrotated.loadings @ rotation, limits, gamma @ rotation)

    def __len__(self) -> int:
        return self.loadings.shape[1]

    def is_seen(self, values: np.ndarray) -> np.ndarray:
        """Whether each place (place, band) has more than half of the bands that are used."""
        used = self.weights > 0
        return np.isnan(values) @ (1.0 * used) < used.sum() / 2

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Estimate y (place, component) by least squares on the bands that each place has.

        It is NaN unless the place has more than half of them.
        """
        standardised = (values - self.centre) * self.weights
        is_seen = self.is_seen(values)
        gaps = np.isnan(standardised) & (self.weights > 0)
        projections = np.nan_to_num(standardised) @ self.loadings
        gram = self.loadings.T @ self.loadings
        y = np.linalg.solve(gram, projections.T).T
        rows = np.flatnonzero(is_seen & gaps.any(axis=1))
        if len(rows):
            lost = np.tensordot(gaps[rows], self.loadings[:, :, None] * self.loadings[:, None], 1)
            # Take the missing bands out of the normal equations. The 0.999 keeps them solvable.
            y[rows] = np.linalg.solve(gram - 0.999 * lost, projections[rows, :, None])[..., 0]
        return np.where(is_seen[:, None], y.clip(*self.limits), np.nan)


def _above_noise(variances: np.ndarray, sites: int) -> int:
    """How many principal components to keep, from all their variances in descending order.

    If there are many bands, the minor components are taken to be noise, and only those above the
    upper edge of Marchenko and Pastur's law for that noise are kept. It is always at least one.
    """
    floor = 1e-6 * variances[0]
    rest = variances[_MOST_COMPONENTS:]
    if len(rest) >= _MOST_COMPONENTS:
        floor = max(floor, rest.mean() * (1.1 + np.sqrt(len(variances) / sites)) ** 2)
    return int(np.clip((variances > floor).sum(), 1, min(_MOST_COMPONENTS, sites // 3)))


def given_components(
    mean: np.ndarray, variance: np.ndarray, y: np.ndarray, gamma: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Condition the scores (k, k') on each place's own y, which is NaN where it is not measured.

    Their independent `mean` and `variance` (place, factor) become means and covariances (place,
    factor, factor), by Kalman's update. With H = (gamma.T, I), so that y is H times the scores
    plus gamma's intercept, and D the variances, the gain is D H.T inv(H D H.T).
    """
    mixing = np.vstack([gamma[1:], np.eye(y.shape[1])])
    cross_covariance = variance[..., None] * mixing
    y_covariance = mixing.T @ cross_covariance + np.where(np.isnan(y), _UNMEASURED_VARIANCE, 1e-9)[
        ..., None
    ] * np.eye(y.shape[1])
    gain = np.linalg.solve(y_covariance, cross_covariance.mT).mT
    innovation = np.nan_to_num(y - gamma[0] - mean @ mixing)
    covariance = variance[..., None] * np.eye(len(mixing)) - gain @ cross_covariance.mT
    return mean + np.vecdot(gain, innovation[:, None]), covariance
