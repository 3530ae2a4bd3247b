"""Drawing from the posterior of each of a fit's equations in turn.

An equation is one spatial regression at the plots (`equation.py`). A fit has one for each "amount",
a continuous response such as biomass, and a probit for each question of yes or no. Amounts come
first, from the most measured to the least, and each also regresses on the earlier ones
(`several.py`). The regressors are covariates and "features", which summarise a vertical LiDAR
profile.

A sampler sees only the parameters of the residual's covariance, and the "scales", which are the
coefficients' prior sds. Given each draw of those, the coefficients theta are normal, and are drawn
exactly. The sampler moves in unconstrained coordinates, and its run is recorded as `Chains`: the
`positions` (chain, draw, coordinate), each draw's `stats`, `notes` on the whole run, and `caveats`,
which are warnings for the user.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xlidar.inference.density import Chains, Settings
from xlidar.inference.independent import sample_independent
from xlidar.inference.laplace import sample_normal
from xlidar.inference.mode import laplace_approximation
from xlidar.inference.nuts import sample_nuts
from xlidar.inference.progress import INTERRUPTED
from xlidar.inference.whitening import Whitening
from xlidar.models.factors.equation import Equation, EquationDraws, Priors
from xlidar.models.factors.posterior import Posterior
from xlidar.models.factors.several import (
    EarlierResponses,
    FittedEquation,
    as_if_alone,
    correlations,
)


def sample_in_turn(
    equations: Sequence[Equation],
    priors: Sequence[Priors],
    amounts: Sequence[int],
    method: str,
    settings: Settings,
) -> tuple[list[tuple[Equation, EquationDraws]], np.ndarray, Chains]:
    """Fit every equation, each with its own `priors`. `amounts` are the indices of the equations
    for amounts. `method` is "laplace" to draw from Laplace's approximation instead of by MCMC.

    Returns each equation, now holding what `Equation.learn` estimated, with its draws; the
    correlations (draw, amount, amount) of the amounts' residuals; and the sampler's record.
    """
    # `informs` marks the plots that say anything about an equation's left-hand side.
    order = sorted(amounts, key=lambda index: -equations[index].likelihood.informs.sum())
    probits = [index for index in range(len(equations)) if index not in amounts]
    sampled: dict[int, tuple[Equation, EquationDraws]] = {}
    fitted: list[FittedEquation] = []  # the amounts so far, each given those before it
    runs: list[Chains] = []
    for index in [*order, *probits]:
        # A sampler that is interrupted returns its draws so far, with a warning in `caveats`.
        if any(INTERRUPTED in caveat for run in runs for caveat in run.caveats):
            raise KeyboardInterrupt  # Ctrl-C means the whole fit
        equation = equations[index]
        if fitted and index in amounts:
            # An equation's `borrowing` gives it the earlier amounts as further regressors.
            # `has_plot` marks the fitted places where this amount was measured.
            earlier = EarlierResponses(
                tuple(fitted), equation.plots.has_plot, equation.likelihood.informs
            )
            equation = replace(equation, borrowing=earlier)
        # Estimate what is held fixed in sampling: the power that transforms an amount, or a
        # probit's normal approximation; the error of features that are kriged to plots without
        # LiDAR; and how the noise varies among plots. `mode` is the posterior's mode, in the
        # sampler's coordinates.
        equation, mode = equation.learn(priors[index])
        # A function from coordinates to the log density and its gradient.
        posterior = equation.posterior(priors[index])
        # The large step gives each equation a seed of its own.
        run_settings = settings._replace(seed=settings.seed + 1_000_003 * len(runs))
        runs.append(
            _sample_scales(posterior, mode, method, run_settings, runs[0] if runs else None)
        )
        # The mode as a pair: the `values` of the covariance's parameters, and the `scales`.
        point = posterior.prior(mode)[0]
        # theta is fitted as if the noise did not grow with the prediction. `extra_noise` is the
        # variance that this misses at each plot, and `sandwich` corrects theta's covariance.
        sandwich = posterior.solver.sandwich(*point, equation.extra_noise(point.values))
        sampled[index] = (
            equation,
            _with_coefficients(posterior, sandwich, runs[-1], run_settings.seed),
        )
        if index in amounts:
            fitted.append(FittedEquation.of(*sampled[index]))
        if equation.borrowing:
            # Fold the earlier amounts into theta and the residual, so that it predicts alone.
            sampled[index] = as_if_alone(fitted)
    original_order = np.argsort(order)
    correlation = np.empty((0, 0, 0))
    if fitted:
        correlation = correlations(fitted)[:, original_order][..., original_order]
    return [sampled[index] for index in sorted(sampled)], correlation, _merged_record(runs)


def _sample_scales(
    posterior: Posterior, mode: np.ndarray, method: str, settings: Settings, first: Chains | None
) -> Chains:
    """Sample the covariance's parameters and the scales, by NUTS or from Laplace's approximation.

    `first` is the first equation's run, if this is a later one. A later one takes as many draws as
    that, and tries an independence sampler before NUTS, since it is cheaper.
    """
    approximation = laplace_approximation(posterior, mode)
    bounded = np.empty(0, int)  # no coordinate is treated as a probit of a bounded parameter
    whitening = Whitening(approximation, bounded)  # from standard normals to that approximation
    if first is not None:
        chains, draws = first.positions.shape[:2]
        settings = settings._replace(chains=chains, draws=draws)
    if method == "laplace":
        return sample_normal(posterior, whitening, settings)
    # `independent` is None for the first equation, or if the independence sampler gives up.
    independent = first and sample_independent(
        lambda x: posterior(x, with_gradient=False)[0], whitening, (chains, draws), settings.seed
    )
    # `monitor` gives the quantities whose mixing is checked: here, the coordinates themselves.
    return independent or sample_nuts(
        posterior, approximation, bounded, monitor=np.asarray, settings=settings
    )


def _with_coefficients(
    posterior: Posterior, sandwich: np.ndarray, chains: Chains, seed: int
) -> EquationDraws:
    """Add a draw of theta to each of the sampler's draws.

    Given a draw, theta's normal posterior is the `solution`, with a `mean` and a matrix `root`. Its
    covariance is root' root, or (sandwich root)' (sandwich root) once corrected for uneven noise.
    """
    rng = np.random.default_rng([seed, 1])  # the 1 makes it a stream apart from the sampler's
    points, theta = [], []
    last = None
    for position in np.concatenate(chains.positions):
        if last is None or (position != last).any():
            point, solution = posterior.solve(position)
            last = position
        points.append(point)
        theta.append(solution.mean + rng.standard_normal(len(sandwich)) @ sandwich @ solution.root)
    values = {name: np.array([each.values[name] for each in points]) for name in points[0].values}
    return EquationDraws(values, np.array([each.scales for each in points]), np.array(theta))


def _merged_record(runs: list[Chains]) -> Chains:
    """The first equation's record, with the divergences and the caveats of all of them."""
    if any(run.positions.shape[:2] != runs[0].positions.shape[:2] for run in runs):
        raise KeyboardInterrupt  # Only Ctrl-C leaves a run with fewer draws than the first.
    stats = dict(runs[0].stats)
    notes = dict(runs[0].notes)
    if diverging := [run.stats["diverging"] for run in runs if run.stats]:
        stats["diverging"] = np.any(diverging, axis=0)
    # Only method="laplace" notes this: how far the posterior is from its normal approximation.
    if "approximation_error" in notes:
        notes["approximation_error"] = max(run.notes["approximation_error"] for run in runs)
    caveats = tuple(caveat for run in runs for caveat in run.caveats)
    return Chains(runs[0].positions, stats, notes, caveats)
