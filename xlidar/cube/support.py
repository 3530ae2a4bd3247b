"""What the fitted plots cover, and how far beyond that a place lies.

A place is described by its covariates and a few traits of its profile. It is novel if one of them
lies outside the plots' range, or if no plot comes near it in all of them at once. The second test
is the area of applicability of Meyer and Pebesma (2021).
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

_ENOUGH_PLOTS = 20  # with LiDAR, to speak for any number without
_MOST_REFERENCES, _MOST_COUNTED = 20_000, 2_000
_FEW = 6  # traits and covariates
_CLUSTER = 0.01  # of the plots' extent
_SEARCHED_FIRST = 64, 512  # references, among which most places find one near enough
_MOST_FOR_A_TREE = 6  # dimensions. In more, a k-d tree looks at nearly every point anyway
_MOST_WITHOUT_A_TREE = 4_000  # references
_PAIRS_AT_ONCE = 2**17


@dataclass(frozen=True)
class _Envelope:
    """The region that some reference points occupy."""

    middle: np.ndarray
    reach: np.ndarray  # half of each range, with a margin
    references: np.ndarray  # (reference, coordinate), scaled, in a random order
    tree: KDTree | None  # of those, if they have few coordinates
    spacing: float  # the farthest that a new point of the same kind should be from them all

    @classmethod
    def of(cls, points: np.ndarray, least_spans: np.ndarray, count: float) -> Self:
        """The points are worth `count` independent ones."""
        lowest, highest = points.min(axis=0), points.max(axis=0)
        middle, span = (lowest + highest) / 2, np.maximum(highest - lowest, least_spans)
        # With many covariates, some one of them is outside by chance.
        beyond = margin(count) + 0.1 * np.log(max(points.shape[1] / _FEW, 1))
        reach = np.maximum(span, 1e-9 * (1 + np.abs(middle))) * (0.5 + beyond)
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
        """Each coordinate lies between -1 and 1 where it is in range: (point, coordinate)."""
        return np.clip((points - self.middle) / self.reach, -1e30, 1e30)

    def remoteness(self, scaled: np.ndarray, floor: np.ndarray) -> np.ndarray:
        """The distance from each `scaled` point to the nearest reference, over the `spacing`.

        It is exact where it is above the `floor` (point,). Elsewhere it is only known not to be.
        """
        if self.tree is not None:
            return self.tree.query(scaled)[0] / self.spacing
        found = np.full(len(scaled), np.inf)
        rows = np.flatnonzero(floor < np.inf)
        for some in np.split(self.references, _SEARCHED_FIRST):
            if len(some):
                found[rows] = np.minimum(
                    found[rows], _to_nearest(scaled[rows], some) / self.spacing
                )
                rows = rows[found[rows] > floor[rows]]
        return np.where(floor < np.inf, found, 0.0)


def _to_nearest(
    points: np.ndarray, references: np.ndarray, *, is_among_them: bool = False
) -> np.ndarray:
    """Each point's distance to the nearest reference, other than itself: (point,)."""
    if is_among_them and len(references) == 1:
        return np.array([np.inf])
    nearest = np.empty(len(points), np.intp)
    # Single precision is enough to tell which is the nearest.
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
    apart = points - references[nearest]
    return np.sqrt(np.vecdot(apart, apart))


def _independent(xy: np.ndarray) -> float:
    """How many plots there are, if a cluster counts once: plots side by side are alike."""
    xy = xy[:: -(-len(xy) // _MOST_COUNTED)]
    reach = _CLUSTER * extent_of(xy)
    return max(float((1 / KDTree(xy).query_ball_point(xy, reach, return_length=True)).sum()), 3.0)


@dataclass(frozen=True)
class Support:
    """Called on `Places`, it gives their novelty: (place,). It is small, and can be pickled."""

    terms: tuple[str, ...]  # of the design, after the intercept and before any time
    traits: Traits
    covariates: _Envelope | None
    profiles: _Envelope | None  # of the traits, and of the covariates where both are known
    schema: Schema
    spectra: tuple[tuple[Traits, _Envelope], ...]

    @classmethod
    def of(cls, sites: Sites, heights: np.ndarray, schema: Schema) -> Self:
        """The plots are what the response was learned from. Too few with LiDAR leave all LiDAR."""
        plots, both = sites.has_plot, sites.has_plot & sites.has_profile
        enough = both.sum() >= max(min(_ENOUGH_PLOTS, plots.sum() / 2), 1)
        known = sites[both if enough else sites.has_profile]
        traits = Traits.of(known.signal, heights) if len(heights) else Traits.none()
        terms = tuple(schema.terms[1 : -1 if schema.time else None])
        design = sites.design[:, 1 : 1 + len(terms)]
        # A level that no plot has is as far from them as any other level would be.
        least = np.where(np.ptp(design[plots], axis=0) > 0, 0.0, np.ptp(design, axis=0))
        count = _independent(sites.xy[plots]) if schema.is_located else plots.sum()
        covariates = _Envelope.of(design[plots], least, count) if len(least) else None
        profiles = None
        if len(known):
            values = traits(known.signal)
            least = np.maximum(least, np.ptp(design[plots], axis=0))
            profiles = _Envelope.of(
                np.hstack([values, known.design[:, 1 : 1 + len(terms)]]),
                np.append(traits.least_spans(values), least),
                _independent(known.xy),
            )
        spectra = []
        for signal in schema.split_spectra(sites.spectra):
            seen = ~np.isnan(signal).all(axis=1)
            own = Traits.of(signal[seen])
            levels = own(signal[seen])
            count = _independent(sites.xy[seen])
            spectra.append((own, _Envelope.of(levels, own.least_spans(levels), count)))
        return cls(terms, traits, covariates, profiles, schema, tuple(spectra))

    @property
    def causes(self) -> tuple[str, ...]:
        further = (each.name for each in self.schema.spectra)
        return (*self.traits.names, *further, *self.terms, "an unseen combination")

    def __call__(self, places: Places) -> np.ndarray:
        return self.by_cause(places).max(axis=1)

    def is_novel(self, places: Places) -> np.ndarray:
        """Whether the novelty is above one, which is quicker to tell than its value: (place,)."""
        return self.by_cause(places, only_if_novel=True).max(axis=1) > 1

    def by_cause(self, places: Places, *, only_if_novel: bool = False) -> np.ndarray:
        """The novelty from each of the `causes`: (place, cause).

        The last cause is costly. It is exact where it is the largest or, with `only_if_novel`,
        where it alone makes the place novel.
        """
        found = np.zeros((len(places), len(self.causes)))
        count = len(self.traits.names)
        design = places.design[:, 1 : 1 + len(self.terms)]
        combinations = []  # some rows, the envelope that judges them, and their scaled points
        is_left = np.ones(len(places), bool)
        for at, signal in enumerate(self.schema.split_spectra(places.spectra)):
            traits, envelope = self.spectra[at]
            found[:, count + at] = np.abs(envelope.scaled(traits(signal))).max(axis=1)
        if self.profiles and len(rows := np.flatnonzero(places.has_profile)):
            signal = places.signal[rows]
            scaled = self.profiles.scaled(np.hstack([self.traits(signal), design[rows]]))
            found[rows, :count] = np.abs(scaled[:, :count])
            # What fills a gap may not suit the rest of the profile.
            whole = ~np.isnan(signal[:, self.traits.usual != 0]).any(axis=1)
            combinations.append((rows[whole], self.profiles, scaled[whole]))
            is_left[rows[whole]] = False
        if self.covariates is not None:
            scaled = self.covariates.scaled(design)
            found[:, count + len(self.spectra) : -1] = np.abs(scaled)
            combinations.append((np.flatnonzero(is_left), self.covariates, scaled[is_left]))

        floor = found.max(axis=1)
        if only_if_novel:
            floor = np.where(floor > 1, np.inf, 1.0)
        for rows, envelope, scaled in combinations:
            found[rows, -1] = envelope.remoteness(scaled, floor[rows])
        return found
