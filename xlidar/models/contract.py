"""All that the rest of xlidar may ask of a model. Everything is an array in the user's units."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from xlidar.inference.density import Chains, Settings
from xlidar.models.distributions import Distribution
from xlidar.models.mixtures import STATISTICS, Predictive, summarise
from xlidar.models.sites import Layout, Places, Sites
from xlidar.models.transforms import Identity
from xlidar.threads import serial_blas

Draws = dict[str, np.ndarray]  # of each parameter, with the draws on the first axis
Arrays = dict[str, tuple[tuple[str, ...], np.ndarray]]  # each with the names of its dimensions

NEGLIGIBLE = 0.05  # the correlation at which a range ends
MOST_FOLDS = 6  # that `Model.without_folds` takes
_BATCH_ENTRIES = 2_000_000  # labels times places times components, at a time
_BATCH_PLACES = 16_384  # so that a batch's arrays stay in the processor's cache


class Parameter(NamedTuple):
    dims: tuple[str, ...]
    long_name: str
    units: str  # may name {response}, {signal} and {length}, and {response2} and {signal2}, squared
    domain: tuple[float, float] | None = (0.0, np.inf)  # None if its prior cannot be replaced


class Layer(NamedTuple):
    """A quantity that is predicted: one number for a place, or several along `dim`.

    Classes are their probabilities along "category", as `Predictive` that have no variance.
    """

    link: Identity = Identity()  # to the scale on which it is normal
    units: str | None = None  # "response" or "signal", if it has the units of either
    dim: str | None = None
    labels: np.ndarray = np.zeros(1)
    summarise: Callable[[Predictive, float, Identity], np.ndarray] = summarise


class Covariances(NamedTuple):
    """Of what the regression leaves of the transformed response, u + v + noise, before any data.

    A profile measures u + e, where e is independent between places.
    """

    u: np.ndarray  # (distance,)
    v: np.ndarray  # (distance,)
    noise: float
    e: float
    has_e: bool  # whether the response has e too, so that a place's own profile leaves none of u
    nearest: int | None = None  # how many plots a prediction is kriged from, unless it is all
    ageing: tuple[float, float] = (0.0, 0.0)  # the rates at which u and v fade, for a year
    offsets: tuple[float, ...] = ()  # for each grouping, the variance that its groups add to v


class Predictor(Protocol):
    """Each place's own predictive distribution. It can be pickled, and shared by threads."""

    layers: dict[str, Layer]  # "response", any further ones, any "signal" and latent quantities
    draws: int  # of the posterior, that it averages over
    components: int

    def __call__(self, places: Places) -> dict[str, Predictive]:
        """Given the fitted data and each place's own profile, noise included."""


class Simulator(Protocol):
    """Draws the response jointly, once for each posterior draw. It can be pickled.

    The draws of several responses lie one after another. A class counts as a response of 0 or 1.
    """

    draws: int
    fields: int  # whose draws lie likewise

    def field(
        self, places: Places, earlier: Places, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The part that correlates between places, given its `values` at others: (place, draw)."""

    def response(self, places: Places, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Add the mean and the noise, and undo the transform: (place, draw)."""

    def expected(self, places: Places, every: int) -> np.ndarray:
        """The response's mean given the data and a draw's parameters: (place, draw[::every])."""


class BlockDraws(NamedTuple):
    """The response at some places, and its mean given less and less: each (place, draw)."""

    values: np.ndarray
    # Without the noise that averages out within a block. It is `values` where there is no block.
    without_noise: np.ndarray
    expected: np.ndarray  # as `Simulator.expected` gives it, for some of the draws


@runtime_checkable
class DrawsBlocks(Protocol):
    """A simulator whose `field` at a place is that of the place's whole block of pixels.

    So a total needs draws at only one pixel of each block. See `Places.block_side`.
    """

    def block_draws(
        self, places: Places, field: np.ndarray, every: int, rng: np.random.Generator
    ) -> BlockDraws:
        """`response` and `expected` in one pass, with the mean given the `field` too."""


class Model(ABC):
    """The fitted sites, and every choice that fixes the meaning of the parameters."""

    NAME: ClassVar[str]  # as in `fit(model=)`
    OPTIONS: ClassVar[tuple[str, ...]]  # its own. `build` takes those that are not in the sites
    NEEDS_PROFILES: ClassVar[bool] = True
    FILLS_GAPS: ClassVar[bool] = False  # whether it allows for `Places.is_filled`
    DRAWS_BLOCKS: ClassVar[bool] = False  # whether its simulator `DrawsBlocks`
    METHODS: ClassVar[tuple[str, ...]]
    OWN_PRIORS: ClassVar[tuple[str, ...]] = ()  # parameters that take a prior in this model alone

    @property
    @abstractmethod
    def sites(self) -> Sites: ...

    @property
    @abstractmethod
    def heights(self) -> np.ndarray:
        """The bins' centres, ascending."""

    @property
    @abstractmethod
    def link(self) -> Identity:
        """The response's transform."""

    def parts(self) -> list[tuple[Self, dict[str, str]]]:
        """The model of each response alone, and its names for its share of the parameters."""
        return [(self, {name: name for name in self.parameters})]

    # Fitting.

    @classmethod
    @abstractmethod
    def build(
        cls, sites: Sites, edges: np.ndarray, heights: np.ndarray, layout: Layout, **options: Any
    ) -> "Model":
        """Check the options, and set the model up on some sites."""

    @property
    @abstractmethod
    def parameters(self) -> dict[str, Parameter]: ...

    @property
    @abstractmethod
    def coords(self) -> dict[str, np.ndarray]:
        """Labels along the parameters' dimensions, other than "height" and "term"."""

    @abstractmethod
    def sample(
        self, method: str, priors: Mapping[str, Distribution], settings: Settings
    ) -> tuple[Self, Draws, Chains]:
        """The model with every choice made, and its draws, one chain after another."""

    # Predicting.

    @abstractmethod
    def predictor(
        self, draws: Draws, count: int, heights: np.ndarray | None = None, *, latent: bool = False
    ) -> Predictor:
        """Of the response, and of the signal at any `heights`. `count` draws are enough."""

    @abstractmethod
    def simulator(self, draws: Draws, count: int) -> Simulator: ...

    @abstractmethod
    def draw_signals(
        self,
        draws: Draws,
        count: int,
        heights: np.ndarray,
        places: Places,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Whole profiles, independent between places: (height, place, draw)."""

    @abstractmethod
    def covariances(self, draws: Draws, distances: np.ndarray) -> Covariances:
        """At one date, averaged over the draws. This and the next two are for one of `parts`."""

    @abstractmethod
    def leave_one_out(self, draws: Draws, count: int) -> Predictive:
        """The response at each of the sites' plots, without that plot and its known error.

        With dates, it is without any visit to that plot.
        """

    @abstractmethod
    def without_folds(
        self, draws: Draws, fold: np.ndarray, kept: Mapping[int, np.ndarray]
    ) -> Iterator[tuple[Self, Draws]]:
        """The model without each of some folds in turn, and its draws: for predicting, and far
        cheaper than a fit, since the variances and the ranges are held.

        `fold` (site,) is under `MOST_FOLDS`. `kept` has, for each fold that is wanted, the
        ascending rows of the sites to predict from. None of them is in that fold.
        """

    def as_left_out(self) -> Self:
        """The model that predicts as `leave_one_out` does, so that its residuals are known."""
        return self

    @abstractmethod
    def log_likelihoods(self, draws: Draws) -> np.ndarray:
        """At each draw, constants included. The first one is typical of the rest."""

    # Describing and storing.

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """Its choices, in words. For one response they include its "transform" or "steps"."""

    @abstractmethod
    def ranges(self, draws: Draws) -> tuple[Draws, Draws]:
        """How far each correlation reaches: across, in the units of x, and up, in metres."""

    @property
    def learned(self) -> dict[str, float]:
        """What was estimated once and then held, beside the draws."""
        return self.link.learned

    @abstractmethod
    def stored(self) -> tuple[dict[str, Any], Arrays]:
        """Settings in JSON's types, and arrays: with `sites` and `learned`, the whole model."""

    @classmethod
    @abstractmethod
    def restore(
        cls,
        sites: Sites,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        learned: Mapping[str, float],
    ) -> "Model": ...


@runtime_checkable
class PredictsChange(Protocol):
    """A model that takes dates."""

    def change_predictor(self, draws: Draws) -> Predictor:
        """Of each response's change at `Revisits`."""


@runtime_checkable
class AllowsForAreas(Protocol):
    """A model that can learn how much a total's areas differ, though it was not told of them."""

    def simulator_in_areas(self, draws: Draws, count: int, areas: np.ndarray) -> Simulator:
        """`areas` (site, set) are their codes. The places to draw must be `in_areas` too."""


@runtime_checkable
class HasLatentCanopy(Protocol):
    """A model with a latent process over space and height."""

    @property
    def constants(self) -> Arrays:
        """That process's scale and knots, which a user needs to interpret the posterior."""

    def correlations(self, draws: Draws, distances: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Of that process over distance and height: (draw, lag, distance)."""


def constants(model: Model) -> Arrays:
    return model.constants if isinstance(model, HasLatentCanopy) else {}


def shapes(model: Model) -> dict[str, tuple[int, ...]]:
    """Of each parameter."""
    sizes = {dim: len(labels) for dim, labels in model.coords.items()}
    sizes |= {"height": len(model.heights), "term": model.sites.design.shape[1]}
    return {name: tuple(sizes[dim] for dim in each.dims) for name, each in model.parameters.items()}


def batches(predictor: Predictor, places: Places) -> Iterator[tuple[slice, dict[str, Predictive]]]:
    """The distributions at any number of places, a bounded number at a time."""
    entries = depth(predictor) * predictor.components
    step = int(np.clip(_BATCH_ENTRIES // entries, 1, _BATCH_PLACES))
    for start in range(0, len(places), step):
        with serial_blas():
            moments = predictor(places[start : start + step])
        yield slice(start, start + step), moments


def summaries(predictor: Predictor, places: Places, interval: float) -> np.ndarray:
    """The `STATISTICS` of every layer in turn, on its own scale: (statistic, depth, place)."""
    found = np.empty((len(STATISTICS), depth(predictor), len(places)))
    for rows, moments in batches(predictor, places):
        layers = predictor.layers.items()
        found[..., rows] = np.hstack(
            [layer.summarise(moments[name], interval, layer.link) for name, layer in layers]
        )
    return found


def predicted_means(predictor: Predictor, places: Places) -> np.ndarray:
    """The mean of every layer in turn, on its own scale: (place, depth)."""
    return means_and_sds(predictor, places)[..., 0]


def means_and_sds(predictor: Predictor, places: Places) -> np.ndarray:
    """Of every layer in turn, on its own scale: (place, depth, 2)."""
    found = np.empty((len(places), depth(predictor), 2))
    for rows, distributions in batches(predictor, places):
        layers = predictor.layers.items()
        each = [distributions[name].moments(layer.link) for name, layer in layers]
        means = np.vstack([mean.mean(axis=2) for mean, _ in each])
        variances = np.vstack([mean.var(axis=2) + variance.mean(axis=2) for mean, variance in each])
        found[rows] = np.transpose([means, np.sqrt(variances)])
    return found


def depth(predictor: Predictor) -> int:
    """How many numbers are predicted at a place."""
    return sum(len(layer.labels) for layer in predictor.layers.values())


def count_draws(draws: Draws) -> int:
    return len(next(iter(draws.values())))


def thin(draws: Draws, count: int, *, repeat: bool = False) -> Draws:
    """That many evenly spaced draws; more than there are only if they may `repeat`."""
    available = count_draws(draws)
    count = count if repeat else min(count, available)
    chosen = ((np.arange(count) + 0.5) * available / count).astype(int)
    return {name: values[chosen] for name, values in draws.items()}


def exponential_range(decay: np.ndarray) -> np.ndarray:
    """Where exp(-decay distance) is negligible."""
    with np.errstate(divide="ignore"):
        return -np.log(NEGLIGIBLE) / decay
