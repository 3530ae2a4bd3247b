"""Running Markov chains side by side in threads, until they have mixed or the user stops them.

A sampler (`nuts.py` or `metropolis.py`) supplies each chain as an endless iterator of draws. A
`Run` takes the warm-up's draws from them, and then the kept ones, which it returns as `Chains`.
Unless the user has fixed their number, it goes on until R-hat and the effective sample size meet an
`Aim`.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from itertools import islice
from threading import Event
from typing import Any, NamedTuple, TypeVar

import numpy as np

from xlidar.inference.density import Chains, Settings
from xlidar.inference.diagnostics import is_divergent, mixing
from xlidar.inference.progress import interrupted, progress_bar
from xlidar.threads import claim_cores

_CHAINS = 2  # unless the user asks for another number
_MONITORED = "monitored"  # the key, in a draw, of the quantities whose mixing is judged
_REFRESH = 0.05  # seconds between updates of the progress bar

Draw = dict[str, Any]  # its "position", and its statistics under ArviZ's names
Monitor = Callable[[np.ndarray], np.ndarray]  # from a position to the quantities that are judged
_Value = TypeVar("_Value")


class Aim(NamedTuple):
    """How long to run, where the user leaves the choice. Kept draws are over all the chains."""

    tune: int  # draws of warm-up, in each chain
    fewest: int  # kept draws
    most: int  # kept draws
    ess: float  # the least effective sample size at which a run may stop early
    r_hat: float  # the greatest R-hat at which it may


class Run:
    """The threads, random streams and progress bar of some chains. Use it in a `with`."""

    def __init__(self, name: str, aim: Aim, settings: Settings) -> None:
        count = settings.chains or _CHAINS
        self.streams = np.random.default_rng(settings.seed).spawn(count)
        self.tune = settings.tune or aim.tune
        self._aim = aim
        self._stop = Event()
        self._fewest = settings.draws or max(aim.fewest // count, 100)
        self._most = settings.draws or max(aim.most // count, self._fewest)
        self._bar = progress_bar(name, count * (self.tune + self._fewest), settings.progress)

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def stoppable(self, density: Callable[[np.ndarray], _Value]) -> Callable[[np.ndarray], _Value]:
        """Wrap a density so that it raises once the run is stopped. Ctrl-C then need not wait for
        the end of a draw."""

        def checked(position: np.ndarray) -> _Value:
            if self._stop.is_set():
                raise CancelledError
            return density(position)

        return checked

    def take(self, chains: Sequence[Iterator[Draw]], count: int) -> list[list[Draw]]:
        """The next `count` draws of each chain."""
        draws: list[list[Draw]] = [[] for _ in chains]
        self._extend(draws, chains, count)
        return draws

    def until_mixed(
        self, chains: Sequence[Iterator[Draw]], monitor: Monitor, *, unless_divergent: bool = False
    ) -> Chains:
        """The draws that the user asked for, or else those up to a checkpoint at which they mix.

        With `unless_divergent`, it also stops at a checkpoint where too many draws have diverged.

        Checkpoints depend on the draws alone, never on timing, so a seed fixes the result. Ctrl-C
        keeps the draws so far; if there are none, it propagates.
        """
        kept: list[list[Draw]] = [[] for _ in chains]
        goal = self._fewest
        caveats = []
        if goal < self._most:  # Each chain's thread monitors its draws, while the others work on.
            chains = [
                (draw | {_MONITORED: monitor(draw["position"])} for draw in chain)
                for chain in chains
            ]
        try:
            self._extend(kept, chains, goal)
            while goal < self._most and (growth := self._growth_needed(kept)) > 1:
                if unless_divergent and is_divergent(gathered(kept, "diverging")):
                    break
                goal = min(int(goal * growth), self._most)
                self._extend(kept, chains, goal)
        except KeyboardInterrupt:
            if not (kept := [draws for draws in kept if draws]):
                raise
            kept = [draws[: min(map(len, kept))] for draws in kept]
            caveats.append(interrupted(len(kept), len(kept[0])))
        stats = {name: gathered(kept, name) for name in kept[0][0] if name != _MONITORED}
        return Chains(stats.pop("position"), stats, {"tune": self.tune}, tuple(caveats))

    def _extend(self, kept: list[list[Draw]], chains: Sequence[Iterator[Draw]], goal: int) -> None:
        """Draw from each chain until its list in `kept` has `goal` draws.

        Each chain has a thread, so that they are about level whenever they are stopped.
        """

        def extend(draws: list[Draw], chain: Iterator[Draw]) -> None:
            with claim_cores(1):
                for draw in islice(chain, goal - len(draws)):
                    draws.append(draw)

        earlier = self._bar.n - sum(map(len, kept))
        self._bar.total = max(self._bar.total, earlier + goal * len(chains))
        with ThreadPoolExecutor(len(chains)) as pool:
            try:
                running = {pool.submit(extend, *each) for each in zip(kept, chains, strict=True)}
                while running:
                    finished, running = wait(running, _REFRESH, FIRST_EXCEPTION)
                    for future in finished:
                        future.result()
                    self._bar.update(earlier + sum(map(len, kept)) - self._bar.n)
            except BaseException:
                self._stop.set()
                raise

    def _growth_needed(self, kept: list[list[Draw]]) -> float:
        """By what factor the chains should grow; one if they are long enough."""
        diagnostics = mixing(gathered(kept, _MONITORED))
        ess = np.min([diagnostics["ess_bulk"], diagnostics["ess_tail"]])
        if ess >= self._aim.ess and diagnostics["r_hat"].max() <= self._aim.r_hat:
            return 1.0
        return float(np.clip(np.nan_to_num(1.1 * self._aim.ess / ess, nan=2.0), 1.2, 1.5))


def gathered(chains: list[list[Draw]], name: str) -> np.ndarray:
    """One entry of every draw: (chain, draw, ...)."""
    return np.array([[draw[name] for draw in draws] for draws in chains])
