"""Drawing from the posterior of each equation in turn.

A sampler sees only the terms' parameters and the scales. The coefficients are then drawn exactly.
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
    """Each equation with its draws; the correlations (draw, amount, amount) of the residuals of
    those that are `amounts`, which learn from each other; and the sampler's record."""
    order = sorted(amounts, key=lambda at: -equations[at].likelihood.informs.sum())
    others = [at for at in range(len(equations)) if at not in amounts]
    found: dict[int, tuple[Equation, EquationDraws]] = {}
    fitted: list[FittedEquation] = []
    runs: list[Chains] = []
    for at in [*order, *others]:
        if any(INTERRUPTED in caveat for run in runs for caveat in run.caveats):
            raise KeyboardInterrupt  # Ctrl-C means the whole fit
        equation = equations[at]
        if fitted and at in amounts:
            earlier = EarlierResponses(
                tuple(fitted), equation.plots.has_plot, equation.likelihood.informs
            )
            equation = replace(equation, borrowing=earlier)
        equation, mode = equation.learn(priors[at])
        posterior = equation.posterior(priors[at])
        own = settings._replace(seed=settings.seed + 1_000_003 * len(runs))
        runs.append(_sample_scales(posterior, mode, method, own, runs[0] if runs else None))
        point = posterior.prior(mode)[0]
        sandwich = posterior.solver.sandwich(*point, equation.extra_noise(point.values))
        found[at] = equation, _with_coefficients(posterior, sandwich, runs[-1], own.seed)
        if at in amounts:
            fitted.append(FittedEquation.of(*found[at]))
        if equation.borrowing:
            found[at] = as_if_alone(fitted)
    given = np.argsort(order)
    correlation = correlations(fitted)[:, given][..., given] if fitted else np.empty((0, 0, 0))
    return [found[at] for at in sorted(found)], correlation, _together(runs)


def _sample_scales(
    posterior: Posterior, mode: np.ndarray, method: str, settings: Settings, first: Chains | None
) -> Chains:
    """After the `first` equation, as many draws as it has, by a cheaper sampler if that works."""
    approximation = laplace_approximation(posterior, mode)
    bounded = np.empty(0, int)
    whitening = Whitening(approximation, bounded)
    if first is not None:
        chains, draws = first.positions.shape[:2]
        settings = settings._replace(chains=chains, draws=draws)
    if method == "laplace":
        return sample_normal(posterior, whitening, settings)
    quick = first and sample_independent(
        lambda x: posterior(x, with_gradient=False)[0], whitening, (chains, draws), settings.seed
    )
    return quick or sample_nuts(posterior, approximation, bounded, np.asarray, settings)


def _with_coefficients(
    posterior: Posterior, sandwich: np.ndarray, chains: Chains, seed: int
) -> EquationDraws:
    rng = np.random.default_rng([seed, 1])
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


def _together(runs: list[Chains]) -> Chains:
    """The first run, with whatever went wrong in any."""
    if any(run.positions.shape[:2] != runs[0].positions.shape[:2] for run in runs):
        raise KeyboardInterrupt  # which cut the last one short
    stats = dict(runs[0].stats)
    notes = dict(runs[0].notes)
    if diverging := [run.stats["diverging"] for run in runs if run.stats]:
        stats["diverging"] = np.any(diverging, axis=0)
    if "approximation_error" in notes:
        notes["approximation_error"] = max(run.notes["approximation_error"] for run in runs)
    caveats = tuple(each for run in runs for each in run.caveats)
    return Chains(runs[0].positions, stats, notes, caveats)
