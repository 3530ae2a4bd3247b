"""The bias-adjusted predictive process of Finley et al., a reduced-rank form of the joint model.

The model has two Gaussian processes: u over place and height, behind the LiDAR profiles, and the
residual process v over place, in the plots' response alone. Here each is represented by its values
at a few points called knots. The variance that the knots miss is added as independent noise, which
is the bias adjustment. The height knots are also called levels. The pilot is a rough first estimate
of the parameters.

In go the user's knots, or counts of them, which are checked here and placed by `design.py`. Out
come `knot_likelihood.py`'s density and `knot_prediction.py`'s moments and draws. Read `evidence.py`
first: it has the linear model that both rest on, and `basis.py` makes that model's rows.

The methods with a leading underscore implement `Process`, or help to. In them, `knots` are the
height knots. A `Problem` describes a task before any estimate: its `knots` is their number,
`knot_candidates` the number of heights that they are chosen from (None if given), `residual`
whether the model has v, and `fitting` whether it is a whole fit or one evaluation.
`observations.locations` are the distinct sites.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from xlidar.errors import InputError
from xlidar.models.joint.data import Observations
from xlidar.models.joint.processes.predictive.basis import Knots
from xlidar.models.joint.processes.predictive.design import design_heights, design_space, grid
from xlidar.models.joint.processes.predictive.evidence import BlockedData
from xlidar.models.joint.processes.predictive.knot_likelihood import CollapsedLikelihood
from xlidar.models.joint.processes.predictive.knot_prediction import KnotPredictor, simulate
from xlidar.models.joint.processes.process import (
    LatentPredictor,
    LatentSimulator,
    Problem,
    Process,
    Quantities,
)
from xlidar.models.joint.state import State
from xlidar.models.neighbours import maxmin_order
from xlidar.options import check_choice, check_count

_DESIGNS = ("search", "grid")
_SLOW_ABOVE = 1e7  # sites times the square of all the knots, above which a gradient is slow
_SEARCHED_SITES = 1_000  # a search on more sites than these takes a sample of them
_SEARCHED_VALUES = 3_500  # it also takes a sample above this many sites times height knots

_MOST_KNOTS = 4_000  # of u and v together, in a fit
_MOST_WORK = 5e9  # places times the square of u's knots, in a fit
_EVALUATION_SLACK = 2  # one evaluation may have this many times the knots
_MOST_PAIRS = 500_000  # heights times the square of the height knots
_MOST_CANDIDATES = 30_000  # candidate places times height knots
_INSTEAD = "or use process=xlidar.NearestNeighbor(), the default, which needs no knots."


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveProcess(Process):
    """The paper's reduced-rank process, with the variance that its knots miss added as noise.

    u has a knot at every pair of a space knot and one of the fit's `height_knots`.

    Parameters
    ----------
    space_knots, residual_knots
        The knots of u and of v: how many to place, an (n, 2) array of x and y in the cube's
        coordinates, or None for every distinct site.
    design
        How a count is placed, that of `height_knots` too. "search" chooses the knots that leave
        the least variance unexplained at the sites, under a pilot estimate of the covariance.
        "grid" spaces them evenly.
    candidates
        An (n, 2) array of the places that the search chooses from. None takes the sites.

    Examples
    --------
    To pass to `fit` as `process`, with knots that a search will place, or with one's own:

    >>> xlidar.PredictiveProcess(50, 100)
    PredictiveProcess(space_knots=50, residual_knots=100)
    >>> xlidar.PredictiveProcess([[0, 0], [500, 0], [0, 500]])
    PredictiveProcess(space_knots=<3 places>, residual_knots=None)
    """

    space_knots: int | ArrayLike | None = None
    residual_knots: int | ArrayLike | None = None
    _: KW_ONLY
    design: str = "search"
    candidates: ArrayLike | None = None

    def __post_init__(self) -> None:
        for name in ("space_knots", "residual_knots"):
            value = getattr(self, name)
            if value is not None:
                read = check_count if np.isscalar(value) else _read_places
                object.__setattr__(self, name, read(name, value))
        check_choice("design", self.design, _DESIGNS)
        if self.candidates is not None:
            if self.design == "grid":
                raise InputError('design="grid" does not use candidates. Give one or the other.')
            places = _read_places("candidates", self.candidates)
            object.__setattr__(self, "candidates", places)

    def _settings(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def _comparison_key(self) -> tuple[Any, ...]:
        """The settings in a form that can be compared and hashed, which arrays cannot."""
        values = self._settings().values()
        return tuple(tuple(each.flat) if isinstance(each, np.ndarray) else each for each in values)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, PredictiveProcess)
            and self._comparison_key() == other._comparison_key()
        )

    def __hash__(self) -> int:
        return hash(self._comparison_key())

    def __repr__(self) -> str:
        shown = (
            f"{name}=<{len(value)} places>" if np.ndim(value) else f"{name}={value!r}"
            for name, value in self._settings().items()
            if name.endswith("knots") or not np.array_equal(value, getattr(type(self), name))
        )
        return f"PredictiveProcess({', '.join(shown)})"

    def _check(self, problem: Problem) -> None:
        for name, value in self._settings().items():
            if isinstance(value, np.ndarray):
                _check_near(name, value, problem.observations)
        bins = problem.knot_candidates
        if self.design == "search" and bins is not None and problem.knots > bins:
            raise InputError(
                f"height_knots={problem.knots} is more than the {bins} candidates, which are the "
                "bins where the profiles vary. Ask for fewer, or list the heights."
            )
        _check_size(problem, *self._counts(problem))

    def _is_slow(self, problem: Problem) -> bool:
        space, residual = self._counts(problem)
        size = space * problem.knots + residual
        return len(problem.observations.locations) * size**2 > _SLOW_ABOVE

    def _counts(self, problem: Problem) -> tuple[int, int]:
        """The numbers of space knots of u and of v."""
        count = partial(self._count, observations=problem.observations)
        space = count("space_knots", levels=problem.knots)
        return space, count("residual_knots", levels=1) if problem.residual else 0

    def _count(self, name: str, observations: Observations, levels: int) -> int:
        """How many knots a setting stands for, if that many can be placed."""
        value = getattr(self, name)
        sites = observations.locations
        if not isinstance(value, int):
            return len(sites if value is None else value)
        if self.design == "search":
            given = self.candidates is not None
            available = len(np.asarray(self.candidates) if given else sites)
            _check_candidates(name, value, available, levels, given=given)
        elif value > len(sites) == 1:
            raise InputError(f"All sites coincide, so no grid spans them. Use {name}=1.")
        return value

    def _height_knots(self, count: int, heights: np.ndarray, pilot: State) -> np.ndarray:
        if self.design == "grid":
            return super()._height_knots(count, heights, pilot)
        return design_heights(count, heights, pilot)

    def _with_knots(self, observations: Observations, knots: np.ndarray, pilot: State) -> Self:
        def place(value: Any, levels: int, heights: np.ndarray | None) -> np.ndarray:
            if not isinstance(value, int):
                return observations.locations if value is None else value
            if self.design == "grid":
                return grid(value, observations.locations)
            candidates, sites = self._search_space(value, levels, observations)
            return design_space(value, candidates, sites, heights, pilot)

        space = place(self.space_knots, len(knots), knots)
        # Without v, its variance is zero, and its knots are not worth a search.
        residual = place(self.residual_knots, levels=1, heights=None) if pilot.sigma2_v else space
        return replace(self, space_knots=space, residual_knots=residual, candidates=None)

    def _knot_places(self) -> dict[str, np.ndarray]:
        return {"u": np.asarray(self.space_knots), "v": np.asarray(self.residual_knots)}

    def _search_space(
        self, count: int, levels: int, observations: Observations
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the candidates for `count` knots, and the sites at which they are judged.

        Of many sites, a well spread subset are the candidates, and a random sample judges them.
        """
        candidates = sites = observations.locations
        most = max(min(_SEARCHED_SITES, _SEARCHED_VALUES // levels), count + count // 4)
        if len(sites) > most:
            # In max-min order, each site is the farthest from all before it. Snapping to a fine
            # lattice keeps rounding from changing that order.
            candidates = sites[maxmin_order(observations.lattice.snap(sites))[:most]]
            sites = np.random.default_rng(0).permutation(sites)[:most]
        return candidates if self.candidates is None else np.asarray(self.candidates), sites

    def _knots(self, observations: Observations, heights: np.ndarray, pilot: State) -> Knots:
        """Return all the knots, placing any that are still only a count."""
        placed = self._with_knots(observations, heights, pilot)
        return Knots(heights, np.asarray(placed.space_knots), np.asarray(placed.residual_knots))

    def _likelihood(
        self, observations: Observations, knots: np.ndarray, pilot: State
    ) -> CollapsedLikelihood:
        return CollapsedLikelihood(observations, self._knots(observations, knots, pilot))

    def _predictor(
        self,
        observations: Observations,
        knots: np.ndarray,
        states: Sequence[State],
        quantities: Quantities,
    ) -> LatentPredictor:
        data = BlockedData(observations, self._knots(observations, knots, states[0]))
        return KnotPredictor(data, states, quantities)

    def _simulator(
        self, observations: Observations, knots: np.ndarray, states: Sequence[State]
    ) -> LatentSimulator:
        return partial(simulate, observations, self._knots(observations, knots, states[0]), states)


def _read_places(name: str, value: Any) -> np.ndarray:
    """A read-only copy of some distinct, finite places."""
    try:
        xy = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an (n, 2) array of x and y; got {value!r}.") from error
    if not xy.size:
        raise InputError(f"{name} is empty. List at least one place, or pass None for the sites.")
    if xy.ndim != 2 or xy.shape[1] != 2:
        raise InputError(f"{name} must be an (n, 2) array of x and y; got shape {xy.shape}.")
    if not np.isfinite(xy).all():
        raise InputError(f"{name} has NaN or infinite coordinates. Drop those rows.")
    if copies := len(xy) - len(np.unique(xy, axis=0)):
        raise InputError(
            f"{name} has {copies} duplicate place(s). List each once: numpy.unique(knots, axis=0)."
        )
    xy.flags.writeable = False
    return xy


def _check_near(name: str, xy: np.ndarray, observations: Observations) -> None:
    """Refuse places that all lie far from the sites, as those in another CRS would."""
    sites = observations.locations
    if (nearest := KDTree(sites).query(xy)[0].min()) > observations.extent:
        raise InputError(
            f"{name} lie far from all the data: the nearest is {nearest:g} from a site, and the "
            f"sites span {sites.min(axis=0).tolist()} to {sites.max(axis=0).tolist()}. Give x and "
            "y in the cube's coordinates, or give a count."
        )


def _check_candidates(name: str, count: int, candidates: int, levels: int, *, given: bool) -> None:
    """Refuse a search with too few candidates, or with too many that the user has `given`."""
    if count > candidates:
        kind = "candidates" if given else "candidates, which are the distinct sites"
        raise InputError(
            f"{name}={count} is more than the {candidates} {kind}. Ask for fewer, pass None for "
            "every site, or give more candidates=."
        )
    if given and candidates * levels > _MOST_CANDIDATES:
        raise InputError(
            f"{candidates:,} candidates are too many to search. Give at most "
            f'{_MOST_CANDIDATES // levels:,}, or use design="grid".'
        )


def _check_size(problem: Problem, space: int, residual: int) -> None:
    """Refuse numbers of knots, of u in `space` and of v, that would take too long to compute."""
    observations = problem.observations
    levels = problem.knots
    if len(observations.support) * levels**2 > _MOST_PAIRS:
        raise InputError(
            f"{levels} height knots are too many for a predictive process on "
            f"{len(observations.heights)} heights. Use fewer height_knots, {_INSTEAD}"
        )
    slack = 1 if problem.fitting else _EVALUATION_SLACK
    places = len(observations.locations)
    most = slack * _MOST_KNOTS
    most_of_u = slack * int(np.sqrt(_MOST_WORK / places))
    if space * levels + residual > most or space * levels > most_of_u:
        raise InputError(
            f"{space:,} space knots by {levels} height knots, and {residual:,} residual knots, are "
            f"too many for a predictive process on {places:,} sites: the limits here are "
            f"{min(most, most_of_u):,} for u and {most:,} in all. Give smaller counts, such as "
            f"PredictiveProcess(space_knots=50, residual_knots=100), {_INSTEAD}"
        )
