"""The No-U-Turn sampler, with steps that are exact on a standard normal density.

A leapfrog step kicks by h / 2 and drifts by h. Here it kicks by tan(h / 2) and drifts by sin h,
which on a standard normal is a rotation by the angle h. So only the density's departure from that
limits the step, and not its number of coordinates. Warm-up learns coordinates that keep it small.

The tree is Hoffman and Gelman's (2014), with Betancourt's (2017) choice among its states.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import NamedTuple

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

    @property
    def energy(self) -> float:
        return 0.5 * float(np.square(self.momentum).sum()) - self.point.height


class _Tree(NamedTuple):
    """A stretch of a trajectory, from where it was begun to where it goes on."""

    near: _State
    far: _State
    chosen: _State
    log_weight: float

    def joined(self, new: "_Tree", *, take_new: bool) -> "_Tree":
        weight = float(np.logaddexp(self.log_weight, new.log_weight))
        return _Tree(self.near, new.far, (new if take_new else self).chosen, weight)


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
        start = _State(self._here, self._rng.standard_normal(len(self._here.white)))
        tree, direction, depth, ended = _Tree(start, start, start, 0.0), 1, 0, False
        errors: list[float] = []
        with np.errstate(all="ignore"):
            while depth < _DEPTH and not ended:
                if self._rng.random() < 0.5:
                    tree, direction = tree._replace(near=tree.far, far=tree.near), -direction
                if not (new := self._grow(tree.far, direction, depth, start.energy, errors)):
                    break
                depth += 1
                ended = self._ends(tree, new, direction, depth)
                odds = new.log_weight - tree.log_weight
                tree = tree.joined(new, take_new=odds > -self._rng.standard_exponential())
        self._here = tree.chosen.point
        return {
            "position": self._here.position,
            "diverging": errors[-1] > _DIVERGENCE,
            "energy": tree.chosen.energy,
            "lp": self._here.lp,
            "step_size": self._angle,
            "n_steps": len(errors),
            "tree_depth": depth,
            "acceptance_rate": sum(math.exp(-max(each, 0.0)) for each in errors) / len(errors),
        }

    def _grow(
        self, end: _State, direction: int, depth: int, energy: float, errors: list[float]
    ) -> _Tree | None:
        """The next 2^depth states, unless a part of them diverges or ends. Adds to `errors`."""
        if depth == 0:
            state = self._step(end, direction * self._angle)
            error = state.energy - energy
            errors.append(error if math.isfinite(error) else math.inf)
            return _Tree(state, state, state, -error) if errors[-1] <= _DIVERGENCE else None
        old = self._grow(end, direction, depth - 1, energy, errors)
        new = old and self._grow(old.far, direction, depth - 1, energy, errors)
        if not (old and new) or self._ends(old, new, direction, depth):
            return None
        return old.joined(new, take_new=new.log_weight - old.log_weight > self._rng.logistic())

    def _ends(self, old: _Tree, new: _Tree, direction: int, depth: int) -> bool:
        """Whether two adjoining trees make a whole trajectory, from whichever state it was begun.

        It ends when it turns back, or has turned far enough to forget its start. That is soon in
        most coordinates, so it still goes on while it makes way along a flat tail in the others.
        """
        seam = [(old.near, new.near), (old.far, new.far)] if depth > 1 else []
        spans = [(old.near, new.far), *seam]
        turn = (2**depth - 1) * self._angle * (self._angle >= _NEARLY_NORMAL)
        if turn < self._manner.turn and all(_makes_way(*span, direction) for span in spans):
            return False
        one, other = old.near.point, new.far.point
        is_flat = np.maximum(*(at.white * (at.white + at.force) for at in (one, other))) > _FLAT
        return not _makes_way(old.near, new.far, direction * is_flat)

    def _step(self, state: _State, angle: float) -> _State:
        kick = math.tan(angle / 2)
        momentum = state.momentum + kick * state.point.force
        point = self._visit(state.point.white + math.sin(angle) * momentum)
        return _State(point, momentum + kick * point.force)

    def _visit(self, white: np.ndarray) -> Point:
        return self._coordinates.visit(self._log_density, white)


def _makes_way(first: _State, last: _State, direction: np.ndarray | int) -> bool:
    """Whether both ends move apart, in the coordinates whose `direction` in time is not zero."""
    way = direction * (last.point.white - first.point.white)
    return (way * first.momentum).sum() > 0 and (way * last.momentum).sum() > 0
