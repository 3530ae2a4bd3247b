"""Correcting the response's predictive variance when the profiles are shares of a whole.

A profile is the LiDAR signal by height. The joint model takes it as a Gaussian process u, of
variance `sigma2_u`, plus noise of variance `tau2_z`. The plots' response has a weighted sum of u
over height, `loading @ u`, and noise of variance `tau2_y`.

Energy that one layer returns is missing from the others, so real bins trade off against each other.
In the model all heights correlate positively. That does no harm where a profile is seen. But the
model then misjudges how much the LiDAR's prediction of the response varies from place to place,
often tenfold, and that variance is most of the uncertainty wherever there is no LiDAR.

Scaling u and its noise alike leaves every prediction from a profile as it is. So the response is
predicted with both scaled until that variance is what the fitted profiles show. This is variance
matching: in go posterior draws, and out come the draws to predict the response with.

`Equations` hold the data, and their `states` are the draws in the form that computations take. In
those, and in their `observations`, each height's signal is divided by that height's scale, which is
usually its standard deviation. `seen` marks the values that were measured.
"""

import numpy as np

from xlidar.models.contract import Draws
from xlidar.models.joint.covariance import HeightLags, local_covariance
from xlidar.models.joint.data import Observations
from xlidar.models.joint.equations import Equations
from xlidar.models.joint.state import State

_FEWEST_PROFILES = 10  # the fewest profiles from which their covariance is judged


def trade_off(equations: Equations) -> float:
    """The variance of the profiles' totals over the sum of their bins' variances.

    It is zero for shares, whose total is constant. For profiles that follow the model it is one or
    more, apart from sampling error.
    """
    profiles = equations.observations.profiles
    # Undo the scaling. `axis` describes all the heights, and the signal has only the `measured`.
    signal = profiles.signal * equations.axis.scale[equations.axis.measured]
    covariance = _second_moments(np.nan_to_num(signal - np.nanmean(signal, axis=0)), profiles.seen)
    is_known = len(profiles) >= _FEWEST_PROFILES and covariance.any()
    return float(covariance.sum() / covariance.trace()) if is_known else 1.0


def matching_weight(equations: Equations) -> float:
    """Return how far to match the variance, from 0 to 1.

    It is 0 while `trade_off` is no lower than chance could make it, and rises steadily to 1 at half
    of that level.
    """
    # Three standard errors below one, on the log scale, for a variance from this many profiles.
    least_by_chance = np.exp(-3 * np.sqrt(2 / len(equations.observations.profiles)))
    return float(np.clip(2 * (1 - trade_off(equations) / least_by_chance), 0.0, 1.0))


def match_variance(equations: Equations, draws: Draws, weight: float) -> Draws:
    """Rescale each draw's variances. The factor is raised to `weight`, from `matching_weight`."""
    if not weight:
        return draws
    states = equations.states(draws)
    ratio, tau2_y = np.array(
        [_matched_variances(equations.observations, state, weight) for state in states]
    ).T
    scaled = {"sigma2_u": draws["sigma2_u"] * ratio, "tau2_z": draws["tau2_z"] * ratio[:, None]}
    return draws | scaled | {"tau2_y": tau2_y}


def _matched_variances(
    observations: Observations, state: State, weight: float
) -> tuple[float, float]:
    """Return one draw's factor for `sigma2_u` and `tau2_z`, and the `tau2_y` that goes with it.

    The factor compares two variances of the best linear predictor of `loading @ u` from a profile:
    that over the fitted profiles, and that which the model expects.

    The part of `loading @ u` that a profile does not reveal is scaled too. The noise takes up the
    difference, so that a prediction from a profile keeps its variance, but it never falls below a
    tenth of what it was.
    """
    profiles = observations.profiles
    # The support lists the heights at which u enters the model, with the measured ones first.
    lags = HeightLags(observations.support)  # the distances between them
    size = len(state.tau2_z)  # the number of measured heights
    local = local_covariance(state, lags)  # of u between the heights at one place
    cross = local[:size] @ state.loading
    predictor_weights = np.linalg.solve(local[:size, :size] + np.diag(state.tau2_z), cross)
    expected = predictor_weights @ cross
    # `beta_z` are the coefficients of the signal's mean. A residual is zero where it is not seen.
    observed = (
        predictor_weights
        @ _second_moments(profiles.residuals(state.beta_z), profiles.seen)
        @ predictor_weights
    )
    # If the profiles have different gaps, their moments may give a variance that is not positive.
    ratio = (observed / expected) ** weight if observed > 0 and expected > 0 else 1.0
    unexplained = state.loading @ local @ state.loading - expected
    return ratio, max(state.tau2_y + (1 - ratio) * unexplained, 0.1 * state.tau2_y)


def _second_moments(residuals: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the mean product for each pair of heights, over the profiles that have both."""
    present = seen.astype(float)
    return residuals.T @ residuals / np.maximum(present.T @ present, 1.0)
