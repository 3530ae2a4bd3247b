"""The No-U-Turn sampler, with steps that are exact on a standard normal density.

A leapfrog step kicks by h / 2 and drifts by h. Here it kicks by tan(h / 2) and drifts by sin h,
which on a standard normal is a rotation by the angle h. So only the density's departure from that
limits the step, and not its number of coordinates. Warm-up learns coordinates that keep it small.

A trajectory doubles as in Hoffman and Gelman (2014), and its states are weighted as in Betancourt
(2017). Lists of states run forward in time.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import count, starmap
from typing import NamedTuple, Self

import numpy as np

from xlidar.inference.chains import Aim, Draw, Monitor, Run, gathered
from xlidar.inference.density import Chains, LogDensity, Settings
from xlidar.inference.diagnostics import is_divergent
from xlidar.inference.mode import Gaussian
from xlidar.inference.progress import interrupted
from xlidar.inference.straightening import Point, Straightening
from xlidar.inference.whitening import Shear

_THOROUGH, _BRIEF = Aim(150, 800, 8_000, 400, 1.02), Aim(100, 600, 1_600, 120, 1.03)
_WINDOWS = (0.0, 0.1, 0.25, 0.5, 0.8, 1.0)  # of the warm-up; coordinates are learned between them
_FEWEST_SEEN = 10  # draws to learn from
_DEPTH = 10
_DIVERGENCE = 1000.0  # an error in the energy
_WIDEST, _NEARLY_NORMAL = 0.8, 0.3  # angles: the most, and the least that such a density allows
_THIRD = 2 * np.pi / 3
_FLAT = 2.0  # w (w + force), which is zero on a normal, in a tail that is far longer


class _Manner(NamedTuple):
    acceptance: float  # that the step is tuned to
    turn: float  # that is enough for a trajectory, on a nearly normal density


_BOLD, _CAREFUL = _Manner(0.8, np.pi / 2), _Manner(0.95, 2 * np.pi)


def sample_nuts(
    log_density: LogDensity,
    approximation: Gaussian,
    bounded: np.ndarray,
    monitor: Monitor,
    settings: Settings,
) -> Chains:
    """Run chains from draws of an `approximation` whose mean has a density.

    If `settings` leaves the number of draws open, the run ends when everything monitored has
    mixed, and starts again with shorter steps if it diverges.
    """
    shear = Shear(approximation, bounded)
    attempt = partial(
        _attempt, shear.pull(log_density), approximation, lambda x: monitor(shear(x)), settings
    )
    chains = attempt(_BOLD)
    if settings.draws is None and not chains.caveats and is_divergent(chains.stats["diverging"]):
        try:
            chains = attempt(_CAREFUL)
        except KeyboardInterrupt:
            chains = chains._replace(caveats=(interrupted(*chains.positions.shape[:2]),))
    return chains._replace(positions=shear(chains.positions))


def _attempt(
    log_density: LogDensity,
    approximation: Gaussian,
    monitor: Monitor,
    settings: Settings,
    manner: _Manner,
) -> Chains:
    with Run("NUTS", _BRIEF if settings.slow_density else _THOROUGH, settings) as run:
        coordinates = Straightening.at_mode(approximation)
        chains = [_Chain(run.stoppable(log_density), coordinates, manner, s) for s in run.streams]
        seen: list[Draw] = []
        for window, size in enumerate(
            np.diff(np.unique(np.round(np.multiply(_WINDOWS, run.tune))))
        ):
            if len(seen) >= _FEWEST_SEEN:
                rough = (gathered([seen], name)[0] for name in ("position", "gradient"))
                coordinates = Straightening.learned(approximation, *rough)
            found = run.take([chain.tuning(coordinates) for chain in chains], int(size))
            # The first window's draws are still on their way in.
            seen = seen * (window > 1) + [draw for draws in found for draw in draws]
        angle = math.exp(np.log(gathered(found, "step_size")[:, int(size) // 3 :]).mean())
        kept = [chain.sampling(angle) for chain in chains]
        result = run.until_mixed(kept, monitor, unless_divergent=manner is _BOLD)
    return result._replace(notes=result.notes | {"target_accept": manner.acceptance})


class _State(NamedTuple):
    point: Point
    momentum: np.ndarray
    energy: float

    @classmethod
    def of(cls, point: Point, momentum: np.ndarray) -> Self:
        energy = 0.5 * float(momentum @ momentum) - point.height
        return cls(point, momentum, energy if math.isfinite(energy) else math.inf)


class _Chain:
    def __init__(
        self,
        log_density: LogDensity,
        coordinates: Straightening,
        manner: _Manner,
        rng: np.random.Generator,
    ) -> None:
        self._log_density, self._manner, self._rng = log_density, manner, rng
        self._coordinates, self._angle = coordinates, _WIDEST / 2
        self._here = self._visit(0.5 * rng.standard_normal(len(coordinates.mean)))
        if not math.isfinite(self._here.height):
            self._here = self._visit(0 * coordinates.mean)

    def tuning(self, coordinates: Straightening) -> Iterator[Draw]:
        """Draws in new coordinates, while the step follows the acceptance rate ever more slowly."""
        self._coordinates = coordinates
        self._here = self._visit(coordinates.whiten(self._here.position))
        for number in count(4):
            draw = self._draw()
            surplus = draw["acceptance_rate"] - self._manner.acceptance
            self._angle = min(self._angle * math.exp(2 * surplus / math.sqrt(number)), _WIDEST)
            yield draw | {"gradient": self._here.gradient}

    def sampling(self, angle: float) -> Iterator[Draw]:
        self._angle = angle
        while True:
            yield self._draw()

    def _draw(self) -> Draw:
        start = chosen = _State.of(self._here, self._rng.standard_normal(len(self._here.white)))
        path, at, depth, ended = [start], 0, 0, False
        energies = [start.energy]
        with np.errstate(all="ignore"):
            while depth < _DEPTH and not ended:
                forward = self._rng.random() < 0.5
                if not (new := self._grow(path, forward, len(path), energies)):
                    break
                chosen = self._counterpart(path, at, new) or chosen
                path, at = (path + new, at) if forward else (new + path, at + len(new))
                depth, ended = depth + 1, self._ends(path)
        self._here, errors = chosen.point, np.subtract(energies[1:], start.energy)
        return {
            "position": self._here.position,
            "diverging": errors[-1] > _DIVERGENCE,
            "energy": chosen.energy,
            "lp": self._here.lp,
            "step_size": self._angle,
            "n_steps": len(errors),
            "tree_depth": depth,
            "acceptance_rate": np.exp(-errors.clip(min=0)).mean(),
        }

    def _grow(
        self, path: list[_State], forward: bool, size: int, energies: list[float]
    ) -> list[_State]:
        """The next states, or none if a part of them diverges or ends. Adds to `energies`."""
        if size == 1:
            state = (
                self._step(path[-1], self._angle) if forward else self._step(path[0], -self._angle)
            )
            energies.append(state.energy)
            return [state] if state.energy - energies[0] <= _DIVERGENCE else []
        near = self._grow(path, forward, size // 2, energies)
        far = near and self._grow(near, forward, size // 2, energies)
        both = near + far if forward else far + near
        return both if far and not self._ends(both) else []

    def _counterpart(self, old: list[_State], at: int, new: list[_State]) -> _State | None:
        """A state among the `new`, by weight, unless Metropolis's rule for their sum refuses them.

        Within a third of a turn it has the quantile that the start, `old[at]`, has among the old.
        That keeps it from lying next to the start. Further off it might lie just opposite.
        """
        energies = np.array([[state.energy for state in half] for half in (old, new)])
        weights = np.exp(energies.min() - energies)
        (before, after), (luck, share) = weights.cumsum(axis=1), self._rng.random(2)
        if not luck * before[-1] < after[-1]:
            return None
        if len(new) * self._angle < _THIRD and before[-1] > 0:
            share = (before[at] - share * weights[0, at]) / before[-1]
        return new[int(after.searchsorted(share * after[-1]))]

    def _ends(self, path: list[_State]) -> bool:
        """Whether a trajectory is whole, from whichever state it was begun.

        It ends when it turns back, or has turned far enough to forget its start. That is soon in
        most coordinates, so it still goes on while it makes way along a flat tail in the others.
        """
        first, last, half = path[0], path[-1], len(path) // 2
        seam = [(first, path[half]), (path[half - 1], last)] if half > 1 else []
        turn = (len(path) - 1) * self._angle * (self._angle >= _NEARLY_NORMAL)
        if turn < self._manner.turn and all(starmap(_makes_way, [(first, last), *seam])):
            return False
        flatness = (end.white * (end.white + end.force) for end in (first.point, last.point))
        return not _makes_way(first, last, np.maximum(*flatness) > _FLAT)

    def _step(self, state: _State, angle: float) -> _State:
        kick = math.tan(angle / 2)
        momentum = state.momentum + kick * state.point.force
        point = self._visit(state.point.white + math.sin(angle) * momentum)
        return _State.of(point, momentum + kick * point.force)

    def _visit(self, white: np.ndarray) -> Point:
        return self._coordinates.visit(self._log_density, white)


def _makes_way(first: _State, last: _State, counted: np.ndarray | bool = True) -> bool:
    """Whether both ends move apart, in the `counted` coordinates."""
    way = counted * (last.point.white - first.point.white)
    return way @ first.momentum > 0 and way @ last.momentum > 0
