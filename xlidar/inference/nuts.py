"""The No-U-Turn sampler (NUTS), with steps that are exact on a standard normal density.

In go a log density with its gradient, and a normal approximation to it. Out come `Chains`.

A leapfrog step changes the momentum by h / 2 times the gradient, before and after it moves the
position by h times the momentum. Here the two factors are tan(h / 2) and sin h, which on a standard
normal make a rotation by the *angle* h. So only the density's departure from that limits the step,
and not its number of coordinates. Warm-up learns *white* coordinates, in which that departure is
small (`straightening.py`).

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

_THOROUGH = Aim(tune=150, fewest=800, most=8_000, ess=400, r_hat=1.02)
_BRIEF = Aim(tune=100, fewest=600, most=1_600, ess=120, r_hat=1.03)  # for a slow density
# The edges of the warm-up's windows, as shares of it. Coordinates are learned between windows.
_WINDOWS = (0.0, 0.1, 0.25, 0.5, 0.8, 1.0)
_FEWEST_TO_LEARN = 10  # draws that coordinates can be learned from
_MOST_DEPTH = 10  # doublings of a trajectory
_DIVERGENCE = 1000.0  # the rise in energy that counts as a divergence
_WIDEST_ANGLE = 0.8  # of a step, in radians
_NEARLY_NORMAL_ANGLE = 0.3  # a density that allows steps of this angle counts as nearly normal
_THIRD_OF_A_TURN = 2 * np.pi / 3
# For a white coordinate w, w (w + its gradient) is zero on a standard normal. Above this, the
# coordinate is in a tail that is far longer and flatter.
_FLAT_TAIL = 2.0


class _Caution(NamedTuple):
    """How cautiously to sample."""

    acceptance: float  # the rate that the step is tuned to
    turn: float  # the total angle that is enough for a trajectory, on a nearly normal density


_BOLD = _Caution(acceptance=0.8, turn=np.pi / 2)
_CAREFUL = _Caution(acceptance=0.95, turn=2 * np.pi)


def sample_nuts(
    log_density: LogDensity,
    approximation: Gaussian,
    bounded: np.ndarray,
    monitor: Monitor,
    settings: Settings,
) -> Chains:
    """Run chains from draws of an `approximation` whose mean has a density.

    `bounded` lists the coordinates that are probits of bounded parameters. If `settings` leaves the
    number of draws open, the run ends when all that `monitor` gives has mixed, and starts again
    with shorter steps if it diverges.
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
    caution: _Caution,
) -> Chains:
    """Warm up and sample once. All the chains share their coordinates and their last step size."""
    with Run("NUTS", _BRIEF if settings.slow_density else _THOROUGH, settings) as run:
        coordinates = Straightening.at_mode(approximation)
        density = run.stoppable(log_density)
        chains = [_Chain(density, coordinates, caution, rng) for rng in run.streams]
        seen: list[Draw] = []
        window_sizes = np.diff(np.unique(np.round(np.multiply(_WINDOWS, run.tune))))
        for window, size in enumerate(window_sizes):
            if len(seen) >= _FEWEST_TO_LEARN:
                positions = gathered([seen], "position")[0]
                gradients = gathered([seen], "gradient")[0]
                coordinates = Straightening.learned(approximation, positions, gradients)
            latest = run.take([chain.tuning(coordinates) for chain in chains], int(size))
            if window <= 1:  # Forget the first window's draws, which were still on their way in.
                seen = []
            seen += [draw for draws in latest for draw in draws]
        # The step is the geometric mean over the last two thirds of the last window.
        angle = math.exp(np.log(gathered(latest, "step_size")[:, int(size) // 3 :]).mean())
        kept = [chain.sampling(angle) for chain in chains]
        result = run.until_mixed(kept, monitor, unless_divergent=caution is _BOLD)
    return result._replace(notes=result.notes | {"target_accept": caution.acceptance})


class _State(NamedTuple):
    """A point of a trajectory. Its energy is the Hamiltonian, and infinite where there is no
    density."""

    point: Point
    momentum: np.ndarray
    energy: float

    @classmethod
    def of(cls, point: Point, momentum: np.ndarray) -> Self:
        energy = 0.5 * float(momentum @ momentum) - point.white_lp
        return cls(point, momentum, energy if math.isfinite(energy) else math.inf)


class _Chain:
    """One chain, whose `tuning` and `sampling` are endless iterators of draws."""

    def __init__(
        self,
        log_density: LogDensity,
        coordinates: Straightening,
        caution: _Caution,
        rng: np.random.Generator,
    ) -> None:
        self._log_density = log_density
        self._caution = caution
        self._rng = rng
        self._coordinates = coordinates
        self._angle = _WIDEST_ANGLE / 2
        self._here = self._visit(0.5 * rng.standard_normal(len(coordinates.mean)))
        if not math.isfinite(self._here.white_lp):
            self._here = self._visit(0 * coordinates.mean)

    def tuning(self, coordinates: Straightening) -> Iterator[Draw]:
        """Warm-up draws in new `coordinates`, while the step adapts, ever more slowly, to the rate
        of acceptance."""
        self._coordinates = coordinates
        self._here = self._visit(coordinates.whiten(self._here.position))
        for number in count(4):
            draw = self._draw()
            surplus = draw["acceptance_rate"] - self._caution.acceptance
            self._angle = min(
                self._angle * math.exp(2 * surplus / math.sqrt(number)), _WIDEST_ANGLE
            )
            yield draw | {"gradient": self._here.gradient}

    def sampling(self, angle: float) -> Iterator[Draw]:
        self._angle = angle
        while True:
            yield self._draw()

    def _draw(self) -> Draw:
        """Build one trajectory by doubling, and move to one of its states."""
        start = chosen = _State.of(self._here, self._rng.standard_normal(len(self._here.white)))
        path = [start]
        start_index = 0
        depth = 0
        ended = False
        energies = [start.energy]
        with np.errstate(all="ignore"):
            while depth < _MOST_DEPTH and not ended:
                forward = self._rng.random() < 0.5
                if not (new := self._grow(path, forward, len(path), energies)):
                    break
                chosen = self._choose_among_new(path, start_index, new) or chosen
                if forward:
                    path = path + new
                else:
                    path = new + path
                    start_index += len(new)
                depth += 1
                ended = self._is_complete(path)
        self._here = chosen.point
        energy_errors = np.subtract(energies[1:], start.energy)
        return {
            "position": self._here.position,
            "diverging": energy_errors[-1] > _DIVERGENCE,
            "energy": chosen.energy,
            "lp": self._here.lp,
            "step_size": self._angle,
            "n_steps": len(energy_errors),
            "tree_depth": depth,
            "acceptance_rate": np.exp(-energy_errors.clip(min=0)).mean(),
        }

    def _grow(
        self, path: list[_State], forward: bool, size: int, energies: list[float]
    ) -> list[_State]:
        """The next `size` states beyond one end of the `path`. Their `energies` are appended.

        The result is empty if any of them diverges, or if a part of them is a complete trajectory.
        """
        if size == 1:
            if forward:
                state = self._step(path[-1], self._angle)
            else:
                state = self._step(path[0], -self._angle)
            energies.append(state.energy)
            return [state] if state.energy - energies[0] <= _DIVERGENCE else []
        near = self._grow(path, forward, size // 2, energies)
        far = near and self._grow(near, forward, size // 2, energies)
        both = near + far if forward else far + near
        return both if far and not self._is_complete(both) else []

    def _choose_among_new(
        self, old: list[_State], start_index: int, new: list[_State]
    ) -> _State | None:
        """Choose a state among the `new` by weight, or None if Metropolis's rule refuses them all.

        While the new states span under a third of a turn, the choice has the quantile among them
        that the start has among the `old`. That keeps it from lying next to the start. Further off
        it might lie just opposite, so then its quantile is random.
        """
        energies = np.array([[state.energy for state in half] for half in (old, new)])
        weights = np.exp(energies.min() - energies)
        old_cumulative, new_cumulative = weights.cumsum(axis=1)
        uniform, quantile = self._rng.random(2)
        if not uniform * old_cumulative[-1] < new_cumulative[-1]:
            return None
        if len(new) * self._angle < _THIRD_OF_A_TURN and old_cumulative[-1] > 0:
            quantile = (
                old_cumulative[start_index] - quantile * weights[0, start_index]
            ) / old_cumulative[-1]
        return new[int(new_cumulative.searchsorted(quantile * new_cumulative[-1]))]

    def _is_complete(self, path: list[_State]) -> bool:
        """Whether a trajectory should end. The answer is the same from whichever state it was
        begun.

        It ends when it makes a U-turn, or has turned far enough to forget its start. That is soon
        in most coordinates, so it still goes on while it advances along a flat tail in the others.
        """
        first, last, half = path[0], path[-1], len(path) // 2
        # A U-turn may also hide across the seam between the two halves.
        seam = [(first, path[half]), (path[half - 1], last)] if half > 1 else []
        turn = (len(path) - 1) * self._angle * (self._angle >= _NEARLY_NORMAL_ANGLE)
        if turn < self._caution.turn and all(starmap(_ends_move_apart, [(first, last), *seam])):
            return False
        flatness = (
            end.white * (end.white + end.white_gradient) for end in (first.point, last.point)
        )
        return not _ends_move_apart(first, last, np.maximum(*flatness) > _FLAT_TAIL)

    def _step(self, state: _State, angle: float) -> _State:
        """One leapfrog step, which goes back in time if the `angle` is negative."""
        kick = math.tan(angle / 2)
        momentum = state.momentum + kick * state.point.white_gradient
        point = self._visit(state.point.white + math.sin(angle) * momentum)
        return _State.of(point, momentum + kick * point.white_gradient)

    def _visit(self, white: np.ndarray) -> Point:
        return self._coordinates.visit(self._log_density, white)


def _ends_move_apart(first: _State, last: _State, counted: np.ndarray | bool = True) -> bool:
    """Whether both ends move apart, in the `counted` coordinates."""
    separation = counted * (last.point.white - first.point.white)
    return separation @ first.momentum > 0 and separation @ last.momentum > 0
