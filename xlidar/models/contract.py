"""The interface between a statistical model and the rest of xlidar.

A `Model` is built from `Sites` (field plots and LiDAR profiles, as arrays in the user's units), and
sampled to give posterior `Draws`. With those it makes a `Predictor`, for a map of each place's own
distribution, and a `Simulator`, which draws many places together with their spatial correlation, as
totals over areas need. The functions at the end work with any model.

The response is what plots measure, such as biomass. The signal, or profile, is the LiDAR energy in
each bin of height. A link is the transform to the scale on which the response is normal. A
prediction (`Predictive`) is an equal mixture of normal distributions on that scale, called its
components. A term is a column of the covariates' design matrix. A grouping is a way to sort places
into groups, such as stands, whose members share a random effect. `Places` are where to predict, and
sites are the places that were fitted. A fit has dates if its data have times of measurement.
"""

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

Draws = dict[str, np.ndarray]  # each parameter's posterior draws, along the first axis
# Each array with the names of its dimensions.
Arrays = dict[str, tuple[tuple[str, ...], np.ndarray]]

NEGLIGIBLE = 0.05  # the correlation at the distance that is reported as a range
MOST_FOLDS = 6  # of cross-validation, that `Model.without_folds` accepts
_BATCH_ENTRIES = 2_000_000  # the most numbers in a batch: quantities x places x components
# The most places in a batch, so that its arrays stay in the processor's cache.
_BATCH_PLACES = 16_384


class Parameter(NamedTuple):
    """How a parameter is labelled in the posterior, and the values that it may take."""

    dims: tuple[str, ...]
    long_name: str
    units: str  # may name {response}, {signal} and {length}, and {response2} and {signal2}, squared
    domain: tuple[float, float] | None = (0.0, np.inf)  # None if its prior cannot be replaced


class Layer(NamedTuple):
    """A quantity that is predicted: one number for a place, or one for each of `labels` along the
    dimension `dim`.

    Classes are predicted as their probabilities along "category", in a `Predictive` with no
    variance.
    """

    # To the scale on which it is normal. `Identity` is the base class of every transform.
    link: Identity = Identity()
    units: str | None = None  # "response" or "signal", if it has the units of either
    dim: str | None = None
    labels: np.ndarray = np.zeros(1)
    # Computes the `STATISTICS` (mean, sd, median and an interval's bounds) from its predictions,
    # the interval's probability and the link.
    summarise: Callable[[Predictive, float, Identity], np.ndarray] = summarise


class Covariances(NamedTuple):
    """The covariances that planning a survey needs, before any data are seen.

    What the covariates leave of the transformed response is u + v + noise. Here u is the spatial
    process that the canopy explains, and v is the one that LiDAR cannot see. A profile measures the
    sum of u and an error e, which is independent between places.
    """

    u: np.ndarray  # (distance,), the covariance of u at each distance
    v: np.ndarray  # (distance,), the covariance of v
    noise: float  # the variance of a plot's noise
    e: float  # the variance of e
    has_e: bool  # whether the response has e too, so that a place's own profile leaves none of u
    nearest: int | None = None  # how many plots a prediction is kriged from; None for all
    ageing: tuple[float, float] = (0.0, 0.0)  # the rates at which u and v decorrelate, per year
    offsets: tuple[float, ...] = ()  # for each grouping, the variance of its random effect in v


class Predictor(Protocol):
    """Gives each place's marginal distribution. It can be pickled, and shared by threads."""

    layers: dict[str, Layer]  # "response", any further responses, "signal" and latent quantities
    draws: int  # the number of posterior draws that it averages over
    components: int  # the number of normal distributions in each mixture

    def __call__(self, places: Places) -> dict[str, Predictive]:
        """Predict each layer, noise included, given the fitted data and the place's profile."""


class Simulator(Protocol):
    """Draws the response jointly over places, once for each posterior draw. It can be pickled.

    The draws of several responses lie one after another along the axis "draw". A class counts as a
    response of 0 or 1.
    """

    draws: int  # the number of posterior draws
    fields: int  # how many spatial random fields `field` draws, also one after another

    def field(
        self, places: Places, earlier: Places, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the spatially correlated part: (place, draw).

        It is conditioned on the `values` that were drawn at the `earlier` places.
        """

    def response(self, places: Places, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Add the mean and the noise to a drawn `field`, and undo the transform: (place, draw)."""

    def expected(self, places: Places, every: int) -> np.ndarray:
        """The response's mean given the data and a posterior draw's parameters, for one draw in
        `every`: (place, draw[::every])."""


class BlockDraws(NamedTuple):
    """Draws of the response, and two smoother versions of them: each (place, draw)."""

    values: np.ndarray
    # Without the noise that averages out within a block of neighbouring pixels. It is `values` at a
    # place that stands for itself alone.
    without_noise: np.ndarray
    expected: np.ndarray  # as `Simulator.expected` gives it, for one draw in `every`


@runtime_checkable
class DrawsBlocks(Protocol):
    """A simulator whose `field` at a place is that of the place's whole block of pixels.

    So a total needs draws at only one pixel of each block. `Places.block_side` is its width.
    """

    def block_draws(
        self, places: Places, field: np.ndarray, every: int, rng: np.random.Generator
    ) -> BlockDraws:
        """Compute `response` and `expected` in one pass, and also `without_noise`: the response's
        mean given the `field`."""


class Model(ABC):
    """A model of some sites. It holds them, and every choice that fixes the meaning of its
    parameters. The posterior draws are kept apart, and passed to its methods."""

    NAME: ClassVar[str]  # as in `fit(model=)`
    # The options of `fit` that belong to this model. `build` takes those that have not already gone
    # into making the sites.
    OPTIONS: ClassVar[tuple[str, ...]]
    NEEDS_PROFILES: ClassVar[bool] = True
    # Whether it allows for imputed covariates, which `Places.is_filled` marks.
    FILLS_GAPS: ClassVar[bool] = False
    DRAWS_BLOCKS: ClassVar[bool] = False  # whether its simulator implements `DrawsBlocks`
    # Whether it takes several responses, classes, and further signals, such as spectra.
    TAKES_ANY_VARIABLES: ClassVar[bool] = False
    USES_CHAINS: ClassVar[bool] = True  # or else it is learned directly, with no Markov chains
    METHODS: ClassVar[tuple[str, ...]]  # the ways of sampling that `fit(method=)` may name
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
        """Split into a model for each response. Each comes with a mapping from this model's names
        for that response's parameters to the part's own names."""
        return [(self, {name: name for name in self.parameters})]

    # Fitting.

    @classmethod
    @abstractmethod
    def build(
        cls, sites: Sites, edges: np.ndarray, heights: np.ndarray, layout: Layout, **options: Any
    ) -> "Model":
        """Check the options, and set the model up on some sites.

        `edges` and `heights` are the edges and the centres of the profile's bins. `layout` says
        which responses, classes, further signals and groupings the sites' columns hold.
        """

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
        """Fit the model.

        Returns three things: the model, now with its point estimates, such as the transform's
        power; the draws, one chain after another; and the sampler's raw output and diagnostics.

        `method` is one of `METHODS`, `priors` replace the default priors of the parameters that
        they name, and `settings` control the sampler.
        """

    # Predicting.

    @abstractmethod
    def predictor(
        self, draws: Draws, count: int, heights: np.ndarray | None = None, *, latent: bool = False
    ) -> Predictor:
        """Make a predictor of the response, of the signal at any `heights` and, if `latent`, of the
        model's unobserved quantities. It need use no more than `count` of the draws."""

    @abstractmethod
    def simulator(self, draws: Draws, count: int) -> Simulator:
        """Make a simulator that uses `count` posterior draws."""

    @abstractmethod
    def draw_signals(
        self,
        draws: Draws,
        count: int,
        heights: np.ndarray,
        places: Places,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw whole profiles, independently between places: (height, place, draw)."""

    @abstractmethod
    def covariances(self, draws: Draws, distances: np.ndarray) -> Covariances:
        """The covariances at some `distances` and one date, averaged over the draws.

        This method and the next two are for a model of one response: see `parts`.
        """

    @abstractmethod
    def leave_one_out(self, draws: Draws, count: int) -> Predictive:
        """Predict the response at each fitted plot from the other plots. The variance leaves out
        the plot's known measurement error.

        With dates, every visit to that plot is left out.
        """

    @abstractmethod
    def without_folds(
        self, draws: Draws, fold: np.ndarray, kept: Mapping[int, np.ndarray]
    ) -> Iterator[tuple[Self, Draws]]:
        """Yield the model and its draws without each fold of a cross-validation in turn. They are
        only for predicting, and far cheaper than a fit, since the variances and the correlation
        ranges are not estimated again.

        `fold` (site,) numbers each site's fold, below `MOST_FOLDS`. `kept` has, for each fold that
        is wanted, the ascending rows of the sites to predict from. None of them is in that fold.
        """

    def as_left_out(self) -> Self:
        """The variant of this model that predicts in the way that `leave_one_out` does, so that the
        left-out residuals describe its errors."""
        return self

    @abstractmethod
    def log_likelihoods(self, draws: Draws) -> np.ndarray:
        """At each draw, the log likelihood with its constants.

        The first draw must be typical, such as the posterior mean, since a model may set up an
        approximation there and use it for them all.
        """

    # Describing and storing.

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """The model's choices, in words. For one response the keys include "transform" or, for
        classes, "steps": the yes-or-no choices that lead to a class."""

    @abstractmethod
    def ranges(self, draws: Draws) -> tuple[Draws, Draws]:
        """The distance at which each correlation falls to `NEGLIGIBLE`: first the horizontal ones,
        in the units of x, and then the vertical ones, in metres."""

    @property
    def learned(self) -> dict[str, float]:
        """The numbers that were estimated once and then held, such as the transform's power."""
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
    ) -> "Model":
        """Rebuild a model from what `stored` gave."""


@runtime_checkable
class PredictsChange(Protocol):
    """A model that takes dates."""

    def change_predictor(self, draws: Draws) -> Predictor:
        """Make a predictor of each response's change between two dates.

        It takes `Revisits`: places at the later date, with what was known there at the earlier.
        """


@runtime_checkable
class AllowsForAreas(Protocol):
    """A model that can estimate how much whole areas, such as stands, depart from its map, although
    it was not fitted with those areas as groups."""

    def simulator_in_areas(self, draws: Draws, count: int, areas: np.ndarray) -> Simulator:
        """Make a simulator whose draws include that departure.

        The areas are sorted into sets, within which none overlap. `areas` (site, set) has the
        integer label of each fitted site's area in each set. The places to draw must be given their
        labels too, which `Places.in_areas` appends to their groups.
        """


@runtime_checkable
class HasLatentCanopy(Protocol):
    """A model with a latent process over space and height."""

    @property
    def constants(self) -> Arrays:
        """The process's fixed scale, and the knots on which it is represented. A user needs them
        to interpret the posterior."""

    def correlations(self, draws: Draws, distances: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """The process's correlation at horizontal `distances` and vertical `lags`: (draw, lag,
        distance)."""


def constants(model: Model) -> Arrays:
    """The model's `HasLatentCanopy.constants`, or nothing if it has no such process."""
    return model.constants if isinstance(model, HasLatentCanopy) else {}


def shapes(model: Model) -> dict[str, tuple[int, ...]]:
    """The shape of one draw of each parameter."""
    sizes = {dim: len(labels) for dim, labels in model.coords.items()}
    sizes |= {"height": len(model.heights), "term": model.sites.design.shape[1]}
    return {
        name: tuple(sizes[dim] for dim in parameter.dims)
        for name, parameter in model.parameters.items()
    }


def batches(predictor: Predictor, places: Places) -> Iterator[tuple[slice, dict[str, Predictive]]]:
    """Predict in batches of bounded size. Yields each one's rows, and its layers' distributions."""
    entries = depth(predictor) * predictor.components
    batch_size = int(np.clip(_BATCH_ENTRIES // entries, 1, _BATCH_PLACES))
    for start in range(0, len(places), batch_size):
        with serial_blas():  # linear algebra on one thread
            distributions = predictor(places[start : start + batch_size])
        yield slice(start, start + batch_size), distributions


def summaries(predictor: Predictor, places: Places, interval: float) -> np.ndarray:
    """The `STATISTICS` of every layer in turn, back-transformed: (statistic, `depth`, place).

    They are the mean, the sd, the median, and a lower and an upper bound, between which lies the
    probability `interval`.
    """
    statistics = np.empty((len(STATISTICS), depth(predictor), len(places)))
    for rows, distributions in batches(predictor, places):
        layers = predictor.layers.items()
        statistics[..., rows] = np.hstack(
            [layer.summarise(distributions[name], interval, layer.link) for name, layer in layers]
        )
    return statistics


def predicted_means(predictor: Predictor, places: Places) -> np.ndarray:
    """The mean of every layer in turn, back-transformed: (place, `depth`)."""
    return means_and_sds(predictor, places)[..., 0]


def means_and_sds(predictor: Predictor, places: Places) -> np.ndarray:
    """The mean and the sd of every layer in turn, back-transformed: (place, `depth`, 2)."""
    summary = np.empty((len(places), depth(predictor), 2))
    for rows, distributions in batches(predictor, places):
        layers = predictor.layers.items()
        # Each component's back-transformed mean and variance: both (label, place, component).
        moments = [distributions[name].moments(layer.link) for name, layer in layers]
        means = np.vstack([mean.mean(axis=2) for mean, _ in moments])
        variances = np.vstack(
            [mean.var(axis=2) + variance.mean(axis=2) for mean, variance in moments]
        )
        summary[rows] = np.transpose([means, np.sqrt(variances)])
    return summary


def depth(predictor: Predictor) -> int:
    """How many numbers are predicted at a place."""
    return sum(len(layer.labels) for layer in predictor.layers.values())


def count_draws(draws: Draws) -> int:
    return len(next(iter(draws.values())))


def thin(draws: Draws, count: int, *, repeat: bool = False) -> Draws:
    """Take `count` evenly spaced draws. If there are fewer, take them all, or `repeat` some."""
    available = count_draws(draws)
    count = count if repeat else min(count, available)
    chosen = ((np.arange(count) + 0.5) * available / count).astype(int)
    return {name: values[chosen] for name, values in draws.items()}


def exponential_range(decay: np.ndarray) -> np.ndarray:
    """The distance at which exp(-decay distance) falls to `NEGLIGIBLE`."""
    with np.errstate(divide="ignore"):
        return -np.log(NEGLIGIBLE) / decay
