"""One response's parameters: their names, and their units for users and for the regression."""

import numpy as np

from xlidar.models.contract import Draws, Parameter, count_draws
from xlidar.models.factors.classes import Step
from xlidar.models.factors.cokriging import Standardised
from xlidar.models.factors.features import GROUPS
from xlidar.models.factors.regression import VARIANCES
from xlidar.models.factors.response import Response
from xlidar.models.factors.scales import count_variances

_PARAMETERS = {
    "tau2_y": Parameter((), "noise variance of the response", "{response2}"),
    "sigma2_v": Parameter((), "variance of the residual process v", "{response2}"),
    "phi_v": Parameter((), "decay of v over distance", "1 / {length}"),
    "inflation": Parameter((), "factor on the variance away from LiDAR", "1", None),
    "psi_v": Parameter((), "decay over time of v, and of the noise that a spot keeps", "1 / year"),
    "kept_odds": Parameter(
        (), "noise that a spot keeps, over that which is new at each visit", "1"
    ),
    "scale": Parameter(("group",), "prior sd of a group's coefficients", "{response}", None),
    "beta_y": Parameter(
        ("term",),
        "regression coefficients of the response",
        "{response} per unit of the term",
        None,
    ),
    "curve": Parameter(("wave",), "coefficients of the covariates' curves", "{response}", None),
    "weight": Parameter(("feature",), "weights of the profile's features", "{response}", None),
    "trend_error": Parameter(("direction",), "standardised error of the factors' trend", "1", None),
}


def parameters(response: Response) -> dict[str, Parameter]:
    basis = response.field.basis
    has = {
        "tau2_y": not isinstance(response, Step),
        "sigma2_v": response.residual_process,
        "phi_v": response.residual_process,
        "inflation": response.survey.is_blind.any(),
        "psi_v": basis.timed,
        "kept_odds": basis.timed,
        "curve": len(basis.curved),
    }
    return {name: each for name, each in _PARAMETERS.items() if has.get(name, True)}


def group_names(response: Response) -> list[str]:
    """For each feature."""
    names = [*GROUPS, *(f"signal {2 + each}" for each in range(len(response.field.spectra)))]
    return [names[each] for each in response.field.group]


def coords(response: Response) -> dict[str, np.ndarray]:
    basis, group, names = response.field.basis, response.field.group, group_names(response)
    lines, ranks = len(basis.centre), np.arange(len(group)) - np.searchsorted(group, group)
    groups = [*dict.fromkeys(names), *(f"term {1 + each}" for each in range(lines))]
    found = {
        "group": np.array(groups + [f"curve of term {1 + each}" for each in basis.curved]),
        "wave": np.arange(len(basis.owners) - lines),
        "feature": np.array(
            [f"{name} {1 + rank}" for name, rank in zip(names, ranks, strict=True)]
        ),
        "direction": np.arange(response.unseen.trend_root.shape[1]),
    }
    return {dim: labels for dim, labels in found.items() if len(labels)}


def in_users_units(response: Response, values: np.ndarray, theta: np.ndarray) -> Draws:
    """From draws of the values that `Regression.solve` takes, and of the coefficients."""
    (centre, spread), basis = response.standardisation, response.field.basis
    variances, scales = np.hsplit(values, [count_variances(basis)])
    draws = dict(zip(VARIANCES, variances.T * _variance_units(response)[:, None], strict=False))
    groups, firsts = np.unique(_groups(response), return_index=True)
    draws["scale"] = spread * scales[:, firsts[groups >= 0]]
    ends = 1 + len(basis.centre), response.weights.start, response.weights.stop
    beta, curve, weight, draws["trend_error"] = np.split(theta, ends, axis=1)
    draws["beta_y"] = spread * beta @ basis.unstandardise
    draws["beta_y"][:, 0] += centre
    return draws | {"curve": spread * curve, "weight": spread * weight}


def standardised(response: Response, draws: Draws) -> Standardised:
    (centre, spread), count = response.standardisation, count_draws(draws)
    absent = {"sigma2_v": np.zeros(count), "curve": np.empty((count, 0))}
    draws = dict.fromkeys(VARIANCES, np.ones(count)) | absent | draws
    beta = draws["beta_y"] - centre * (np.arange(draws["beta_y"].shape[1]) == 0)
    beta = beta @ np.linalg.inv(response.field.basis.unstandardise)
    theta = np.hstack([beta, draws["curve"], draws["weight"], spread * draws["trend_error"]])
    units = _variance_units(response)
    variances = np.column_stack([draws[name] for name in VARIANCES[: len(units)]]) / units
    return Standardised(variances, theta / spread)


def as_values(response: Response, draws: Draws) -> np.ndarray:
    """The draws as `Regression.solve` takes them."""
    groups = _groups(response)
    fixed = response.posterior({}).prior.medians[-len(groups) :]
    scales = np.where(groups < 0, fixed, draws["scale"][:, groups] / response.standardisation[1])
    return np.hstack([standardised(response, draws).variances, scales])


def _variance_units(response: Response) -> np.ndarray:
    return response.standardisation[1] ** (
        2 * (np.arange(count_variances(response.field.basis)) < 2)
    )


def _groups(response: Response) -> np.ndarray:
    """For each column, its place along `group`; negative if its scale is fixed."""
    basis, own = response.field.basis, response.field.group
    is_curve = np.arange(len(basis.owners)) >= len(basis.centre)
    keys = np.r_[own, 1 + own.max() + basis.owners + len(basis.centre) * is_curve]
    of_features, of_basis = np.split(np.unique(keys, return_inverse=True)[1], [len(own)])
    return np.r_[-1, of_basis, of_features, response.groups[len(own) :]]
