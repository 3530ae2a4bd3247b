"""The No-U-Turn sampler, by nutpie, run until it has converged."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from xlidar.errors import NumericalError
from xlidar.inference.density import Chains, LogDensity, Settings
from xlidar.inference.diagnostics import is_divergent, mixing, quiet_import
from xlidar.inference.progress import interrupted, progress_bar
from xlidar.inference.whitening import Whitening
from xlidar.threads import claim_cores

_CHAINS = 2
_DEPTH = 10
_ACCEPTANCE, _CAREFUL_ACCEPTANCE = 0.8, 0.95
_REFRESH = 0.05  # seconds between looks at the chains
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
}

# From a position to the quantities whose mixing is judged.
Monitor = Callable[[np.ndarray], np.ndarray]


class _Aim(NamedTuple):
    """How long to run, where the user leaves the choice. Kept draws are over all the chains."""

    tune: int
    fewest: int
    most: int
    ess: float
    r_hat: float


_THOROUGH, _BRIEF = _Aim(150, 800, 8_000, 400, 1.02), _Aim(100, 600, 1_600, 120, 1.03)


def _aim(settings: Settings) -> _Aim:
    return _BRIEF if settings.slow_density else _THOROUGH


def warm_up(settings: Settings) -> int:
    """The draws of each chain that are not kept."""
    return settings.tune or _aim(settings).tune


def sample_nuts(
    log_density: LogDensity,
    whitening: Whitening,
    monitor: Monitor,
    settings: Settings,
    depth: int | None = None,
) -> Chains:
    """Run chains in threads, from dispersed starts. `depth` caps the first attempt's trees.

    If `settings` leaves the number of draws open, the run ends at the first checkpoint at which
    everything monitored has mixed, and starts again with shorter steps if it diverges. Checkpoints
    depend on the draws alone, never on timing, so a seed fixes the result. Ctrl-C keeps the draws
    so far; in warm-up there are none, and it propagates.
    """
    attempt = partial(_Run, whitening.pull(log_density), whitening, monitor, settings)
    first = attempt(_ACCEPTANCE, depth or _DEPTH)
    chains = _complete(first, settings, may_give_up=settings.draws is None)
    if settings.draws is None and not chains.caveats and is_divergent(chains.stats["diverging"]):
        try:
            return _complete(attempt(_CAREFUL_ACCEPTANCE, _DEPTH), settings, may_give_up=False)
        except KeyboardInterrupt:
            return chains._replace(caveats=(interrupted(*chains.positions.shape[:2]),))
    return chains


def _complete(run: "_Run", settings: Settings, *, may_give_up: bool) -> Chains:
    chains, caveats = len(run.positions), []
    goal = settings.draws or max(run.aim.fewest // chains, 100)
    most = settings.draws or max(run.aim.most // chains, goal)
    with (
        claim_cores(chains),
        progress_bar("NUTS", chains * (run.tune + goal), settings.progress) as bar,
    ):
        run.start(most)
        try:
            run.wait(goal, bar)
            while goal < most and (growth := run.shortfall(goal)) > 1:
                if may_give_up and is_divergent(run.diverging(goal)):
                    break
                goal = min(int(goal * growth), most)
                run.wait(goal, bar)
        except KeyboardInterrupt:
            if not (counts := [count for count in run.counts() if count > 0]):
                raise
            goal = min(counts)
            caveats.append(interrupted(len(counts), goal))
        finally:
            trace = run.stop()
    lists = trace.posterior["list"].values[:, goal - 1, 0]
    kept = ~np.isnan(lists)
    positions = np.array([run.positions[int(n)][run.tune : run.tune + goal] for n in lists[kept]])
    stats = {new: trace.sample_stats[old].values[kept, :goal] for old, new in _STATS.items()}
    return Chains(
        positions, stats, {"tune": run.tune, "target_accept": run.acceptance}, tuple(caveats)
    )


class _Run:
    """nutpie's chains, which report every draw here."""

    def __init__(
        self,
        whitened: LogDensity,
        whitening: Whitening,
        monitor: Monitor,
        settings: Settings,
        acceptance: float,
        depth: int,
    ) -> None:
        self._whitened, self._whitening, self._monitor = whitened, whitening, monitor
        self.positions: list[list[np.ndarray]] = [[] for _ in range(settings.chains or _CHAINS)]
        self.acceptance, self.aim = acceptance, _aim(settings)
        self._seed, self.tune = settings.seed % 2**63, warm_up(settings)
        self._depth, self._stopped, self._go = depth, False, Event()
        self._go.set()
        self._sampler: Any = None
        self._trace: Any = None

    def counts(self) -> list[int]:
        """Each chain's draws since its warm-up."""
        return [len(chain) - self.tune for chain in self.positions]

    def start(self, draws: int) -> None:
        size, chains = len(self._whitening), len(self.positions)

        def log_density(white: np.ndarray) -> tuple[float, np.ndarray]:
            # Once stopped, a density of zero ends a trajectory without waiting for it.
            return (-np.inf, np.zeros(size)) if self._stopped else self._whitened(white)

        # nutpie does not tell a recorder which chain it serves. Each takes a list at its first
        # draw, and the trace stores that list's number.
        numbers = iter(range(chains))

        def recorder(*_: int) -> Callable[[np.ndarray], dict[str, Any]]:
            number = cache(lambda: next(numbers))

            def record(white: np.ndarray) -> dict[str, Any]:
                self.positions[number()].append(self._whitening(white))
                self._go.wait()
                return {"list": np.array([float(number())])}

            return record

        # nutpie has no public way to take a Python function, hence the bound on its version.
        model = quiet_import("nutpie.compiled_pyfunc").from_pyfunc(
            size,
            lambda: log_density,
            recorder,
            [np.dtype(float)],
            [(1,)],
            ["list"],
            make_initial_point_fn=lambda seed: np.random.default_rng(seed).standard_normal(size),
        )
        self._sampler = quiet_import("nutpie").sample(
            model,
            draws=draws,
            tune=self.tune,
            chains=chains,
            cores=chains,  # so that they are level whenever they are judged or stopped
            seed=self._seed,
            target_accept=self.acceptance,
            maxdepth=self._depth,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )

    def wait(self, draws: int, bar: Any) -> None:
        """Until every chain has this many draws."""
        bar.total = len(self.positions) * (self.tune + draws)
        # A draw is recorded here just before nutpie stores it, so wait for the next one.
        while self._trace is None and min(self.counts()) <= draws:
            try:
                with suppress(TimeoutError):
                    self._trace = self._sampler.wait(timeout=_REFRESH)
            except RuntimeError as error:
                raise NumericalError(
                    f"NUTS failed: {error}. Check for priors that are far from the data's scale."
                ) from error
            bar.update(sum(self.tune + min(count, draws) for count in self.counts()) - bar.n)

    def stop(self) -> Any:
        """End the chains, and return nutpie's trace if it has one."""
        self._stopped = True
        self._go.set()
        if self._trace is None:
            with suppress(RuntimeError, ValueError):  # it failed, or has no draw yet
                self._trace = self._sampler.abort()
        return self._trace

    def diverging(self, draws: int) -> np.ndarray:
        """Which of each chain's first draws diverged."""
        trace = self._sampler.inspect() if self._trace is None else self._trace
        return trace.sample_stats["diverging"].values[:, :draws]

    def shortfall(self, draws: int) -> float:
        """By what factor the first `draws` of each chain should grow; one if they are enough."""
        self._go.clear()  # the chains wait, or they would fight for the GIL
        kept = slice(self.tune, self.tune + draws)
        found = mixing(
            np.array([[self._monitor(x) for x in each[kept]] for each in self.positions])
        )
        self._go.set()
        ess = np.min([found["ess_bulk"], found["ess_tail"]])
        if ess >= self.aim.ess and found["r_hat"].max() <= self.aim.r_hat:
            return 1.0
        return float(np.clip(np.nan_to_num(1.1 * self.aim.ess / ess, nan=2.0), 1.2, 1.5))
