"""The features anywhere: a place's own where it has the signals, and kriged where it has not."""

from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.factors.covariates import CovariateBasis
from xlidar.models.factors.factor_offsets import FactorOffsets
from xlidar.models.factors.features import GROUPS, Features
from xlidar.models.factors.geometry import Geometry
from xlidar.models.factors.kriging import CoarseToFine, KrigingPoints, TabulatedCovariance, krige
from xlidar.models.factors.spatial_factors import Factors
from xlidar.models.factors.spectra import Spectrum, given_components
from xlidar.models.neighbours import ABSENT
from xlidar.models.sites import Layout, Places, Sites

_BATCH = 50_000
_SAME_PLACE = 0.01  # of the profiles' spacing
_SAME_TIME = 0.005  # years
_MOST_UNKNOWN = 0.5  # of the features' variance, in a profile that is used


class FactorField(Geometry):
    """All that is learned from the signals, which every response shares."""

    def __init__(
        self,
        sites: Sites,
        heights: np.ndarray,
        features: Features,
        basis: CovariateBasis,
        factors: Factors,
        *spectra: Spectrum,
        groupings: tuple[str, ...] = (),
        offsets: FactorOffsets | None = None,
    ) -> None:
        """The groups' `offsets` in the factors are learned, unless they are given."""
        super().__init__(sites, np.flatnonzero(sites.has_profile), groupings)
        self.has_profiles = bool(len(heights))  # if not, there are no features and no factors
        self.heights, self.features = heights, features
        self.basis, self.factors, self.spectra = basis, factors, spectra
        self._bands = _slices([len(each.centre) for each in spectra])
        self._lidar = len(factors) - sum(map(len, spectra))  # how many factors are its own
        self.group_names = [GROUPS[each] for each in features.group]  # of every feature
        for number, spectrum in enumerate(spectra, 2):
            self.group_names += [f"signal {number}"] * len(spectrum)
        self.span = 2 * sites.time.std() or 1.0  # years, between two typical dates

        self.search = CoarseToFine(self.points, tree=self.tree)
        self._same_place = 1 + _SAME_PLACE * self.median_gap
        each = map(factors.sum, np.eye(len(factors)), factors.nugget)
        self._processes = [TabulatedCovariance.of([own], {}, self.lattice) for own in each]
        self._residuals = np.empty((len(factors), len(self.rows)))  # NaN where a signal is missing
        for start in range(0, len(self.rows), _BATCH):
            some = sites[self.rows[start : start + _BATCH]]
            trend = basis(some.design) @ factors.beta
            self._residuals[:, start : start + _BATCH] = (self.own_scores(some) - trend).T

        self.offsets = offsets or FactorOffsets.none(len(factors))
        if groupings and self.has_profiles:
            profiles = sites.positions(self.rows)
            self.offsets = offsets or FactorOffsets.learn(
                profiles, self._residuals, factors, self.effects, self.lattice
            )
            self._residuals -= self.group_offsets(profiles)[0].T

    @classmethod
    def learn(
        cls,
        sites: Sites,
        edges: np.ndarray,
        heights: np.ndarray,
        count: int | None,
        layout: Layout,
    ) -> Self:
        """With `count` factors of the LiDAR."""
        basis = CovariateBasis.learn(sites.design, ends_in_time=sites.is_dated)
        if not len(heights):
            nothing = Features.none(), basis, Factors.none(1 + len(basis.owners))
            return cls(sites, heights, *nothing, groupings=layout.groups)
        features = Features.learn(sites, edges)
        factors, spectra = Factors.learn(sites, features, basis, count), []
        lidar = len(factors)
        for own in _slices(list(layout.bands)):
            factors, spectrum = factors.extended(sites, features, basis, own, lidar)
            spectra.append(spectrum)
        return cls(sites, heights, features, basis, factors, *spectra, groupings=layout.groups)

    def signals_seen(self, places: Places) -> np.ndarray:
        """Whether each place has the LiDAR, and each further signal: (signal, place)."""
        each = zip(self.spectra, self._bands, strict=True)
        further = [spectrum.is_seen(places.spectra[:, bands]) for spectrum, bands in each]
        return np.array([places.has_profile, *further])

    def lacks_signal(self, places: Places) -> np.ndarray:
        """Whether each lacks any, so that some of its features must be kriged."""
        return (self.signals_seen(places).min(axis=0) == 0) & self.has_profiles

    def usable_profiles(self) -> np.ndarray:
        """The rows of the fitted sites whose profiles are not mostly gaps."""
        if not self.has_profiles:
            return self.rows
        batches = np.split(self.rows, range(_BATCH, len(self.rows), _BATCH))
        unknown = [self.features.unknown_part(self.sites.signal[each]) for each in batches]
        return self.rows[np.concatenate(unknown) <= _MOST_UNKNOWN]

    def nearest_profile(self, xy: np.ndarray) -> np.ndarray:
        """Among the fitted profiles, for points of the lattice: (place,)."""
        return self.search.tree.query(xy)[1]

    def complete(self, profiles: np.ndarray) -> np.ndarray:
        """Some fitted profiles, with ABSENT for those whose site lacks another signal."""
        if not self.spectra:
            return profiles
        return np.where(np.isnan(self._residuals[:, profiles]).any(axis=0), ABSENT, profiles)

    def with_fitted_profiles(self, places: Places) -> Places:
        """Give a place that has no profile what was fitted at that place and time, if anything.

        Then take away profiles that are mostly gaps, because kriging does better than they do.
        """
        if not self.has_profiles:
            return places.only_places()
        signal, spectra, lacking = (
            places.signal,
            places.spectra,
            np.flatnonzero(~places.has_profile),
        )
        points = self._stretched(self.locate(places)[lacking])
        found = self._visits.query(
            points[:, : self._visits.m], distance_upper_bound=self._same_place
        )[1]
        if (same := found < len(self.rows)).any():
            signal, spectra, fitted = signal.copy(), spectra.copy(), self.rows[found[same]]
            signal[lacking[same]], own = self.sites.signal[fitted], spectra[lacking[same]]
            spectra[lacking[same]] = np.where(np.isnan(own), self.sites.spectra[fitted], own)
        gapped = np.setdiff1d(np.flatnonzero(np.isnan(signal.sum(axis=1))), lacking[~same], True)
        if len(poor := gapped[self.features.unknown_part(signal[gapped]) > _MOST_UNKNOWN]):
            signal = signal.copy()
            signal[poor] = np.nan
        return replace(places.only_places(), signal=signal, spectra=spectra)

    @cached_property
    def _visits(self) -> KDTree:
        return KDTree(self._stretched(self.points)) if self.sites.is_dated else self.search.tree

    def _stretched(self, points: np.ndarray) -> np.ndarray:
        """On a scale on which another date is as far as another place."""
        return points[:, :3] * (1.0, 1.0, self._same_place / _SAME_TIME)

    def measure(
        self, places: Places, sensitivity: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The features of places with a profile, and the variance that `Features.fill` gives.

        Those of a further signal are NaN where it is missing.
        """
        if not self.has_profiles:
            return np.empty((len(places), 0)), np.zeros(len(places))
        filled, gap_variance = self.features.fill(places.signal, sensitivity)
        features = self.features(filled)
        if self.spectra:
            explained = self._gamma[0] + self._lidar_scores(features) @ self._gamma[1:]
            features = np.hstack([features, self._components(places) - explained])
        return features, gap_variance

    def own_scores(self, places: Places) -> np.ndarray:
        """Of places with a profile: (place, factor)."""
        of_lidar, rest = np.split(self.measure(places)[0], [len(self.features)], axis=1)
        return np.hstack([self._lidar_scores(of_lidar), rest])

    def group_offsets(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """What places' groups add to their scores, and its error's variance: (place, factor)."""
        return self.offsets.at(places, self.effects, self.factors)

    def kriged_scores(
        self, points: np.ndarray, columns: np.ndarray, cells: np.ndarray, members: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (place, factor) at `points`, whose covariates' basis is given.

        They are without the `group_offsets`.
        """
        mean, variance = self.factors.beta.T @ columns.T, np.empty((len(self.factors), len(points)))
        known_points, ones = self.points[members], np.ones((len(points), 1))
        for j, (table, nugget) in enumerate(self._processes):
            residuals = self._residuals[j, members]
            present = (members != ABSENT) & ~np.isnan(residuals)
            known = KrigingPoints(known_points, present[..., None], np.full(members.shape, nugget))
            targets = KrigingPoints(points, ones, np.array(nugget))
            kriged, variance[j] = krige(table[None], known, cells, targets, residuals[..., None])
            mean[j] += kriged[:, 0]
        return mean.T, variance.T

    def given_own_signals(
        self, places: Places, mean: np.ndarray, variance: np.ndarray, sensitivity: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Correct kriged scores by those signals that the places do have.

        Gives the features, the scores' covariances (place, factor, factor), and gaps' variance.
        """
        seen, gap_variance = places.has_profile, np.zeros(len(places))
        filled, gap_variance[seen] = self.features.fill(places.signal[seen], sensitivity)
        own, mean, variance = self.features(filled), mean.copy(), variance.copy()
        mean[seen, : self._lidar], variance[seen, : self._lidar] = self._lidar_scores(own), 0.0
        mean, covariance = given_components(mean, variance, self._components(places), self._gamma)
        features = mean @ self.factors.axes.T
        features[seen, : len(self.features)] = own
        return features, covariance, gap_variance

    def _lidar_scores(self, features: np.ndarray) -> np.ndarray:
        return features @ self.factors.axes[: len(self.features), : self._lidar]

    def _components(self, places: Places) -> np.ndarray:
        each = zip(self.spectra, self._bands, strict=True)
        return np.hstack([spectrum(places.spectra[:, bands]) for spectrum, bands in each])

    @cached_property
    def _gamma(self) -> np.ndarray:
        return np.hstack([each.gamma for each in self.spectra])


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
