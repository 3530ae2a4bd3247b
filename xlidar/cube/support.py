"""Measure how far a place lies beyond what the fitted plots cover, which is called its novelty.

A place is described by its covariates, by a few traits of its LiDAR profile, such as cover and
height, and by those of any further signals, such as a spectrum. Its novelty is above 1, so that a
prediction there is an extrapolation, if one of these lies outside the plots' range, or if no plot
comes near it in all of them at once. The second test is the area of applicability of Meyer and
Pebesma (2021). A `Support` is built once from the fitted sites, and is then called on the places of
each tile.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.cube.schema import Schema
from xlidar.models.neighbours import extent_of
from xlidar.models.sites import Places, Sites
from xlidar.models.traits import Traits, margin
from xlidar.threads import serial_blas

_ENOUGH_PLOTS = 20  # plots with LiDAR that can stand for any number without
_MOST_REFERENCES = 20_000  # fitted points that are kept to search among
_MOST_COUNTED = 2_000  # plots from which the number of independent ones is estimated
_FEW_COORDINATES = 6  # traits and covariates; with more, the margin around each range grows
_CLUSTER_RADIUS = 0.01  # a share of the plots' extent, within which plots count as one cluster
_SEARCHED_FIRST = 64, 512  # references, among which most places find one near enough
_MOST_FOR_A_TREE = 6  # dimensions. In more, a k-d tree looks at nearly every point anyway
_MOST_WITHOUT_A_TREE = 4_000  # references
_PAIRS_AT_ONCE = 2**17  # of a point and a reference, in a search without a tree


@dataclass(frozen=True)
class _Envelope:
    """The region of traits and covariates that the fitted points, or references, occupy."""

    middle: np.ndarray  # (coordinate,): the middle of each range
    reach: np.ndarray  # half of each range, with a margin
    references: np.ndarray  # (reference, coordinate), scaled, in a random order
    tree: KDTree | None  # of the references, if they have few coordinates
    spacing: float  # the farthest that a new point of the same kind should be from them all

    @classmethod
    def of(cls, points: np.ndarray, least_spans: np.ndarray, count: float) -> Self:
        """Enclose `points` (point, coordinate), which are worth `count` independent ones.

        Each coordinate's range is taken to be at least its `least_spans`.
        """
        lowest, highest = points.min(axis=0), points.max(axis=0)
        middle = (lowest + highest) / 2
        span = np.maximum(highest - lowest, least_spans)
        # With many covariates, some one of them is outside by chance.
        relative_margin = margin(count) + 0.1 * np.log(max(points.shape[1] / _FEW_COORDINATES, 1))
        reach = np.maximum(span, 1e-9 * (1 + np.abs(middle))) * (0.5 + relative_margin)
        scaled = np.unique((points - middle) / reach, axis=0)
        has_tree = points.shape[1] <= _MOST_FOR_A_TREE
        step = -(-len(scaled) // (_MOST_REFERENCES if has_tree else _MOST_WITHOUT_A_TREE))
        references = np.random.default_rng(0).permutation(scaled[::step])
        tree = KDTree(references) if has_tree else None
        if tree is None:
            gaps = _to_nearest(references, references, is_among_them=True)
        else:
            gaps = tree.query(references, k=2)[0][:, 1]
        spacing = max(2 * np.quantile(gaps, 0.9, method="lower"), 0.5)
        return cls(middle, reach, references, tree, spacing)

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """Scale points (point, coordinate), so that a coordinate in range lies between -1 and 1."""
        return np.clip((points - self.middle) / self.reach, -1e30, 1e30)

    def remoteness(self, scaled: np.ndarray, floor: np.ndarray) -> np.ndarray:
        """Return each `scaled` point's distance to the nearest reference, divided by `spacing`.

        The search for a point may stop once its result is known to be at most `floor` (point,). So
        a result is exact only where it is above the floor.
        """
        if self.tree is not None:
            return self.tree.query(scaled)[0] / self.spacing
        distances = np.full(len(scaled), np.inf)
        rows = np.flatnonzero(floor < np.inf)
        for batch in np.split(self.references, _SEARCHED_FIRST):
            if len(batch):
                distances[rows] = np.minimum(
                    distances[rows], _to_nearest(scaled[rows], batch) / self.spacing
                )
                rows = rows[distances[rows] > floor[rows]]
        return np.where(floor < np.inf, distances, 0.0)


def _to_nearest(
    points: np.ndarray, references: np.ndarray, *, is_among_them: bool = False
) -> np.ndarray:
    """Return each point's distance to the nearest reference: (point,).

    With `is_among_them` the points are the references themselves, and none is its own nearest.
    """
    if is_among_them and len(references) == 1:
        return np.array([np.inf])
    nearest = np.empty(len(points), np.intp)
    # The reference r nearest to p has the largest p.r - r.r / 2. Single precision can tell which.
    half_squares = np.vecdot(references, references).astype(np.float32) / 2
    by_coordinate = references.T.astype(np.float32)
    step = -(-_PAIRS_AT_ONCE // len(references))
    with serial_blas():
        for start in range(0, len(points), step):
            nearness = points[start : start + step].astype(np.float32) @ by_coordinate
            nearness -= half_squares
            if is_among_them:
                np.fill_diagonal(nearness[:, start:], -np.inf)
            nearest[start : start + step] = nearness.argmax(axis=1)
    offsets = points - references[nearest]
    return np.sqrt(np.vecdot(offsets, offsets))


def _effective_count(xy: np.ndarray) -> float:
    """Return the effective number of plots at `xy`.

    A cluster counts once, as its plots are alike.
    """
    xy = xy[:: -(-len(xy) // _MOST_COUNTED)]
    reach = _CLUSTER_RADIUS * extent_of(xy)
    return max(float((1 / KDTree(xy).query_ball_point(xy, reach, return_length=True)).sum()), 3.0)


@dataclass(frozen=True)
class Support:
    """Called on `Places`, it gives their novelty: (place,). It is small, and can be pickled."""

    terms: tuple[str, ...]  # of the design, after the intercept and before any time
    traits: Traits
    covariates: _Envelope | None  # of the covariates at the plots, if there are any
    profiles: _Envelope | None  # of the traits, and of the covariates where both are known
    schema: Schema
    spectra: tuple[tuple[Traits, _Envelope], ...]  # for each further signal

    @classmethod
    def of(cls, sites: Sites, heights: np.ndarray, schema: Schema) -> Self:
        """Find what the plots cover, since they are what the response was learned from.

        If too few plots have LiDAR, the range of the profiles is taken from all the sites that have
        one.
        """
        plots = sites.has_plot
        both = sites.has_plot & sites.has_profile
        enough = both.sum() >= max(min(_ENOUGH_PLOTS, plots.sum() / 2), 1)
        profiled = sites[both if enough else sites.has_profile]
        traits = Traits.of(profiled.signal, heights) if len(heights) else Traits.none()
        terms = tuple(schema.terms[1 : -1 if schema.time else None])
        design = sites.design[:, 1 : 1 + len(terms)]
        # A level that no plot has is as far from them as any other level would be.
        least_spans = np.where(np.ptp(design[plots], axis=0) > 0, 0.0, np.ptp(design, axis=0))
        count = _effective_count(sites.xy[plots]) if schema.is_located else plots.sum()
        covariates = _Envelope.of(design[plots], least_spans, count) if len(least_spans) else None
        profiles = None
        if len(profiled):
            values = traits(profiled.signal)
            least_spans = np.maximum(least_spans, np.ptp(design[plots], axis=0))
            profiles = _Envelope.of(
                np.hstack([values, profiled.design[:, 1 : 1 + len(terms)]]),
                np.append(traits.least_spans(values), least_spans),
                _effective_count(profiled.xy),
            )
        spectra = []
        for signal in schema.split_spectra(sites.spectra):
            seen = ~np.isnan(signal).all(axis=1)
            signal_traits = Traits.of(signal[seen])
            trait_values = signal_traits(signal[seen])
            count = _effective_count(sites.xy[seen])
            spectra.append(
                (
                    signal_traits,
                    _Envelope.of(trait_values, signal_traits.least_spans(trait_values), count),
                )
            )
        return cls(terms, traits, covariates, profiles, schema, tuple(spectra))

    @property
    def causes(self) -> tuple[str, ...]:
        """The names of all that can make a place novel, in the order of `by_cause`."""
        further = (each.name for each in self.schema.spectra)
        return (*self.traits.names, *further, *self.terms, "an unseen combination")

    def __call__(self, places: Places) -> np.ndarray:
        return self.by_cause(places).max(axis=1)

    def is_novel(self, places: Places) -> np.ndarray:
        """Whether the novelty is above one, which is quicker to tell than its value: (place,)."""
        return self.by_cause(places, only_if_novel=True).max(axis=1) > 1

    def by_cause(self, places: Places, *, only_if_novel: bool = False) -> np.ndarray:
        """Return the novelty from each of the `causes`: (place, cause).

        The last cause, an unseen combination, is costly. It is exact only where it is the largest
        or, with `only_if_novel`, where it alone makes the place novel.
        """
        novelty = np.zeros((len(places), len(self.causes)))
        trait_count = len(self.traits.names)
        design = places.design[:, 1 : 1 + len(self.terms)]
        combinations = []  # some rows, the envelope that judges them, and their scaled points
        lacks_whole_profile = np.ones(len(places), bool)
        for index, signal in enumerate(self.schema.split_spectra(places.spectra)):
            traits, envelope = self.spectra[index]
            novelty[:, trait_count + index] = np.abs(envelope.scaled(traits(signal))).max(axis=1)
        if self.profiles and len(rows := np.flatnonzero(places.has_profile)):
            signal = places.signal[rows]
            scaled = self.profiles.scaled(np.hstack([self.traits(signal), design[rows]]))
            novelty[rows, :trait_count] = np.abs(scaled[:, :trait_count])
            # Gaps are filled with the mean profile, which may make a false combination.
            whole = ~np.isnan(signal[:, self.traits.usual != 0]).any(axis=1)
            combinations.append((rows[whole], self.profiles, scaled[whole]))
            lacks_whole_profile[rows[whole]] = False
        if self.covariates is not None:
            scaled = self.covariates.scaled(design)
            novelty[:, trait_count + len(self.spectra) : -1] = np.abs(scaled)
            combinations.append(
                (np.flatnonzero(lacks_whole_profile), self.covariates, scaled[lacks_whole_profile])
            )

        floor = novelty.max(axis=1)
        if only_if_novel:
            floor = np.where(floor > 1, np.inf, 1.0)
        for rows, envelope, scaled in combinations:
            novelty[rows, -1] = envelope.remoteness(scaled, floor[rows])
        return novelty
