"""Several responses, fitted in turn from the most measured to the least.

A later one also regresses on each earlier one's index x theta, and on its residual r at the plot:

    t_j = x theta_j + sum_k (kappa_jk x mean(theta_k) + lambda_jk r_k) + r_j

So it needs few plots of its own to learn from all of theirs. The draws are then put back in the
form of one response alone, whose residual is r_j + sum_k lambda_jk r_k, and predict like any.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from xlidar.models.factors.plot_terms import Unseen
from xlidar.models.factors.regression import Regression
from xlidar.models.factors.response import Response
from xlidar.models.factors.scales import count_variances
from xlidar.models.sites import FEWEST_IN_COMMON

_LEAST_UNIT = 0.02


class Turn(NamedTuple):
    """A response's draws, with kappa folded into theta."""

    response: Response
    variances: np.ndarray  # (draw, variance)
    scales: np.ndarray  # (draw, column of B and f)
    theta: np.ndarray  # (draw, column of B and f)
    trend: np.ndarray  # (draw, basis): R c
    slopes: np.ndarray  # (draw, earlier response): lambda
    residuals: np.ndarray  # (site,), at the mean; NaN where it has no plot

    @classmethod
    def of(cls, response: Response, values: np.ndarray, theta: np.ndarray) -> Self:
        residuals = np.full(len(response.survey.has_plot), np.nan)
        residuals[response.survey.has_plot] = response.regression.table @ np.append(
            -theta.mean(axis=0), 1
        )
        root, end = response.unseen.trend_root, response.weights.stop
        own, errors, rest = np.split(theta, [end, end + root.shape[1]], axis=1)
        variances, scales = np.hsplit(values, [count_variances(response.field.basis)])
        scales, slopes = scales[:, :end], rest
        if isinstance(response, Following):
            kappa, slopes = np.split(rest, 2, axis=1)
            slopes, own = slopes * response.per_residual, own + kappa @ response.indices
            borrowed = kappa.T[..., None] * [each.scales for each in response.earlier]
            scales = np.sqrt(scales**2 + (borrowed**2).sum(axis=0))
        return cls(response, variances, scales, own, errors @ root.T, slopes, residuals)


@dataclass(frozen=True)
class Following(Response):
    earlier: tuple[Turn, ...]

    LOOSENESS = 1.5

    @cached_property
    def indices(self) -> np.ndarray:
        """(earlier response, column of B and f)"""
        return np.array([each.theta.mean(axis=0) for each in self.earlier])

    @cached_property
    def _residuals(self) -> np.ndarray:
        return np.column_stack([each.residuals[self.survey.has_plot] for each in self.earlier])

    @cached_property
    def per_residual(self) -> np.ndarray:
        """What standardises each earlier residual; zero if too few plots have both."""
        in_common = (~np.isnan(self._residuals)).sum(axis=0) >= FEWEST_IN_COMMON
        return in_common / np.maximum([np.nanstd(each.residuals) for each in self.earlier], 1e-3)

    @cached_property
    def _borrowed(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The columns for kappa and lambda. And, by least squares on them, the variance that
        missing residuals add at each plot, and the spread of what is left."""
        indices = self.plot_columns[0][:, : self.weights.stop] @ self.indices.T
        columns = np.hstack([indices, np.nan_to_num(self._residuals) * self.per_residual])
        terms, t = np.column_stack([np.ones(len(columns)), columns]), self.outcome[0]
        slopes = np.linalg.solve(terms.T @ terms + 0.01 * np.eye(terms.shape[1]), terms.T @ t)
        left = np.sum((t - terms @ slopes) ** 2) / max(len(t) - len(slopes), 1)
        missing = np.isnan(self._residuals) @ slopes[-len(self.earlier) :] ** 2
        return columns, missing, float(np.clip(np.sqrt(left), _LEAST_UNIT, 1.0))

    @property
    def unit(self) -> float:
        return self._borrowed[2]

    @property
    def groups(self) -> np.ndarray:
        return np.append(super().groups, [-1] * 2 * len(self.earlier))

    @cached_property
    def regression(self) -> Regression:
        alone, (columns, missing, _) = super().regression, self._borrowed
        table = np.hstack([alone.table[:, :-1], columns, alone.table[:, -1:]])
        return alone._replace(table=table, known_variance=alone.known_variance + missing)

    def weights_in(self, theta: np.ndarray) -> np.ndarray:
        """An earlier residual holds its own response's error of the features."""
        kappa, slopes = np.split(theta[:, -2 * len(self.earlier) :], 2, axis=1)
        return (
            theta[:, self.weights]
            + (kappa - slopes * self.per_residual) @ self.indices[:, self.weights]
        )


def alone(turn: Turn, earlier: Sequence[Turn]) -> tuple[Response, np.ndarray, np.ndarray]:
    """A response with its values and its theta, as if it had been fitted by itself."""
    response, turns = turn.response, [*earlier, turn]
    slopes = np.column_stack([turn.slopes, np.ones(len(turn.slopes))]).T[..., None]
    moved = np.array([each.theta - each.theta.mean(axis=0) for each in turns])
    theta = turn.theta.mean(axis=0) + (slopes * moved).sum(axis=0)
    weights = theta[:, response.weights]
    unseen = Unseen.of(weights.T @ weights / len(weights), response.field)
    trend = (slopes * [each.trend for each in turns]).sum(axis=0)
    theta = np.hstack([theta, trend @ np.linalg.pinv(unseen.trend_root, rtol=1e-6).T])

    def pooled(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        return np.average(values, 0, slopes[..., 0] ** 2 * variances + 1e-300)

    tau2, sigma2, phi, inflation, *in_time = np.stack([each.variances.T for each in turns], axis=1)
    # Plots without LiDAR have fixed the sum of the turns' variances, which lacks their covariances.
    of_u = np.array([[_variance_of_u(each.response.unseen, response)] for each in turns])
    shortfall = (slopes[..., 0] ** 2 * of_u).sum(axis=0) / _variance_of_u(unseen, response)
    variances = [
        *((slopes[..., 0] ** 2 * each).sum(axis=0) for each in (tau2, sigma2)),
        pooled(phi, sigma2),
        pooled(inflation, of_u) * shortfall ** response.survey.is_blind.mean(),
    ]
    if in_time:
        psi, odds = in_time
        variances += [pooled(psi, tau2 + sigma2), 1 / pooled(1 / (1 + odds), tau2) - 1]
    values = np.column_stack([*variances, turn.scales])
    return replace(response, unseen=unseen).as_kind(Response), values, theta


def _variance_of_u(unseen: Unseen, response: Response) -> float:
    return unseen.loadings @ response.field.factors.sigma2 + unseen.nugget


def correlations(turns: Sequence[Turn]) -> np.ndarray:
    """Of the responses' residuals at a place with LiDAR: (draw, response, response)."""
    mixing = np.tile(np.eye(len(turns)), (len(turns[0].slopes), 1, 1))
    for row, turn in enumerate(turns):
        mixing[:, row, :row] = turn.slopes
    mixing *= np.sqrt([turn.variances[:, :2].sum(axis=1) for turn in turns]).T[:, None]
    mixing /= np.linalg.norm(mixing, axis=2, keepdims=True)
    return mixing @ mixing.mT
