"""Drawing from the posterior of each response in turn.

A sampler sees only the scales. The coefficients are then drawn given those.
"""

from collections.abc import Sequence

import numpy as np

from xlidar.inference.density import Chains, Settings
from xlidar.inference.independent import sample_independent
from xlidar.inference.laplace import sample_normal
from xlidar.inference.mode import laplace_approximation
from xlidar.inference.nuts import sample_nuts
from xlidar.inference.progress import INTERRUPTED
from xlidar.inference.whitening import Whitening
from xlidar.models.factors.classes import Step
from xlidar.models.factors.response import Priors, Response
from xlidar.models.factors.scales import ScalePosterior
from xlidar.models.factors.several import Following, Turn, alone, correlations

Sampled = tuple[Response, np.ndarray, np.ndarray]  # with draws of its values, and of its theta


def sample_in_turn(
    responses: Sequence[Response], priors: Sequence[Priors], method: str, settings: Settings
) -> tuple[list[Sampled], np.ndarray, Chains]:
    """Also the correlations (draw, response, response) of those that are numbers."""
    order = sorted(
        range(len(responses)),
        key=lambda at: (isinstance(responses[at], Step), -len(responses[at].measured)),
    )
    found: dict[int, Sampled] = {}
    turns: list[Turn] = []
    runs: list[Chains] = []
    for at in order:
        if any(INTERRUPTED in caveat for run in runs for caveat in run.caveats):
            raise KeyboardInterrupt  # Ctrl-C means the whole fit
        response, is_number = responses[at], not isinstance(responses[at], Step)
        if turns and is_number:
            response = response.as_kind(Following, tuple(turns))
        response, mode = response.learn(priors[at])
        posterior = response.posterior(priors[at])
        own = settings._replace(seed=settings.seed + 1_000_003 * len(runs))
        runs.append(_sample_scales(posterior, mode, method, own, runs[0] if runs else None))
        found[at] = response, *_with_coefficients(posterior, runs[-1], own.seed)
        if is_number:
            turns.append(Turn.of(*found[at]))
            found[at] = alone(turns[-1], turns[:-1]) if len(turns) > 1 else found[at]
    given = np.argsort(order[: len(turns)])
    correlation = correlations(turns)[:, given][..., given] if turns else np.empty((0, 0, 0))
    return [found[at] for at in sorted(found)], correlation, _together(runs)


def _sample_scales(
    posterior: ScalePosterior,
    mode: np.ndarray,
    method: str,
    settings: Settings,
    first: Chains | None,
) -> Chains:
    """After the `first` response, as many draws as it has, by a cheaper sampler if that works."""
    approximation, bounded = laplace_approximation(posterior, mode), np.empty(0, int)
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
    posterior: ScalePosterior, chains: Chains, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    rng, scales, theta, last = np.random.default_rng([seed, 1]), [], [], None
    for position in np.concatenate(chains.positions):
        if last is None or (position != last).any():
            (values, solution), last = posterior.solve(position), position
        scales.append(values)
        theta.append(solution.mean + rng.standard_normal(len(solution.mean)) @ solution.root)
    return np.array(scales), np.array(theta)


def _together(runs: list[Chains]) -> Chains:
    """The first run, with whatever went wrong in any."""
    if any(run.positions.shape[:2] != runs[0].positions.shape[:2] for run in runs):
        raise KeyboardInterrupt  # which cut the last one short
    stats, notes = dict(runs[0].stats), dict(runs[0].notes)
    if diverging := [run.stats["diverging"] for run in runs if run.stats]:
        stats["diverging"] = np.any(diverging, axis=0)
    if "approximation_error" in notes:
        notes["approximation_error"] = max(run.notes["approximation_error"] for run in runs)
    return Chains(
        runs[0].positions, stats, notes, tuple(each for run in runs for each in run.caveats)
    )
