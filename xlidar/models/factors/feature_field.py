"""The LiDAR's features anywhere: measured where a place has a profile, and kriged where it has not.

A profile is the LiDAR's energy by height at one place. Features are numbers that summarise it
(`features.py`), and the response is regressed on them. Factors are their leading principal
components, and a place's values of those are its "scores". Each factor is a trend in the
covariates, plus a spatial process, plus any "offsets", which are the random effects of groups such
as stands (`spatial_factors.py`). So where there is no profile, each score is kriged from the
profiles around, and the scores give the features.

A "signal" is what one sensor measures at a place. `Places.signal` (place, height) holds the
profiles, and `Places.spectra` (place, band) any further signals, such as a spectrum. Both are NaN
where not measured. A further signal adds features and factors of its own: the part of its principal
components that the LiDAR's scores do not explain (`spectra.py`).

A `FeatureField` is learned before any response is looked at. The "basis" expands the `design` (an
intercept and the covariates) into lines and curves. "Points" are x and y in steps of a very fine
lattice, the time in years, and a zero, which tells kriging that the point is not an area. The base
class, `Geometry`, makes them in `locate`. It also holds the fitted `sites`, the `rows` of those
with a profile, and their `points` and KD-`tree`.
"""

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
from xlidar.models.factors.kriging import KrigingPoints, TabulatedCovariance, krige
from xlidar.models.factors.kriging_neighbours import CoarseToFine
from xlidar.models.factors.spatial_factors import Factors
from xlidar.models.factors.spectra import Spectrum, given_components
from xlidar.models.neighbours import ABSENT
from xlidar.models.sites import Layout, Places, Sites

_BATCH = 50_000  # profiles at a time
_SAME_PLACE = 0.01  # places nearer than this share of the profiles' spacing count as the same
_SAME_TIME = 0.005  # dates nearer than this many years count as the same
_MOST_UNKNOWN = 0.5  # a profile whose gaps hide more of the features' variance is not used


class FeatureField(Geometry):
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
        """`groupings` names the ways in which sites are grouped, such as by stand. The groups'
        `offsets` in the factors are learned, unless they are given."""
        super().__init__(sites, np.flatnonzero(sites.has_profile), groupings)
        self.has_profiles = bool(len(heights))  # if not, there are no features and no factors
        self.heights = heights
        self.features = features
        self.basis = basis
        self.factors = factors
        self.spectra = spectra
        # Each further signal's columns of `Places.spectra`. Its `centre` has an entry for each
        # band, and its length is its number of components.
        self._bands = _slices([len(each.centre) for each in spectra])
        self._lidar_factors = len(factors) - sum(map(len, spectra))  # they come first
        # The name of each feature's kind, such as "metrics". These groups are of features, not of
        # places: the regression's coefficients in one group share a prior sd.
        self.group_names = [GROUPS[each] for each in features.group]
        for number, spectrum in enumerate(spectra, 2):
            self.group_names += [f"signal {number}"] * len(spectrum)
        self.span = 2 * sites.time.std() or 1.0  # years, between two typical dates

        # Finds the nearest profiles, and a few from ever sparser samples of them.
        self.search = CoarseToFine(self.points, tree=self.tree)
        # In steps of the lattice, as is `median_gap`, the distance from a profile to the next.
        self._same_place = 1 + _SAME_PLACE * self.median_gap
        # `sum` gives the covariance of a weighted sum of factors: here, of each alone. Each is kept
        # as a table by distance, and a nugget. Its parameters are fixed, so there are no draws.
        terms = map(factors.sum, np.eye(len(factors)), factors.nugget)
        self._processes = [
            TabulatedCovariance.of([term], draws={}, lattice=self.lattice) for term in terms
        ]
        # The scores less their trend and offsets: (factor, profile). NaN where a signal is missing.
        self._residuals = np.empty((len(factors), len(self.rows)))
        for start in range(0, len(self.rows), _BATCH):
            batch = sites[self.rows[start : start + _BATCH]]
            trend = basis(batch.design) @ factors.beta  # `beta` is (basis column, factor)
            self._residuals[:, start : start + _BATCH] = (self.own_scores(batch) - trend).T

        self.offsets = offsets or FactorOffsets.none(len(factors))
        if groupings and self.has_profiles:
            profiles = sites.positions(self.rows)  # their coordinates, dates and groups only
            # `effects`, from `Geometry`, lists the random effects that the groupings have.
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
        """Learn the features and the factors. `count` is the number of the LiDAR's factors, or None
        to choose it. `edges` and `heights` are the edges and the centres of the profile's bins.

        `layout` has the groupings' names, and the number of bands in each further signal.
        """
        # With dates, the design's last column is the time.
        basis = CovariateBasis.learn(sites.design, ends_in_time=sites.is_dated)
        if not len(heights):
            # `owners` has the covariate behind each column of the basis but the intercept.
            parts = Features.none(), basis, Factors.none(1 + len(basis.owners))
            return cls(sites, heights, *parts, groupings=layout.groups)
        features = Features.learn(sites, edges)
        factors = Factors.learn(sites, features, basis, count)
        spectra = []
        lidar_factors = len(factors)
        for bands in _slices(list(layout.bands)):
            # Add this signal's factors. Its `Spectrum` turns its bands into principal components.
            factors, spectrum = factors.extended(sites, features, basis, bands, lidar_factors)
            spectra.append(spectrum)
        return cls(sites, heights, features, basis, factors, *spectra, groupings=layout.groups)

    def signals_seen(self, places: Places) -> np.ndarray:
        """Whether each place has the LiDAR, and each further signal: (signal, place)."""
        signals = zip(self.spectra, self._bands, strict=True)
        further = [spectrum.is_seen(places.spectra[:, bands]) for spectrum, bands in signals]
        return np.array([places.has_profile, *further])

    def lacks_signal(self, places: Places) -> np.ndarray:
        """Whether each place lacks any signal, so that some of its features must be kriged."""
        return (self.signals_seen(places).min(axis=0) == 0) & self.has_profiles

    def usable_profiles(self) -> np.ndarray:
        """The rows of the fitted sites whose profiles are not mostly gaps."""
        if not self.has_profiles:
            return self.rows
        batches = np.split(self.rows, range(_BATCH, len(self.rows), _BATCH))
        # The share of the features' variance that each profile's gaps leave unknown.
        unknown = [self.features.unknown_part(self.sites.signal[each]) for each in batches]
        return self.rows[np.concatenate(unknown) <= _MOST_UNKNOWN]

    def nearest_profile(self, xy: np.ndarray) -> np.ndarray:
        """The index among the fitted profiles (place,) of the nearest to each of `xy`, which are in
        steps of the lattice."""
        return self.search.tree.query(xy)[1]

    def complete(self, profiles: np.ndarray) -> np.ndarray:
        """Put ABSENT for those indices of fitted `profiles` that lack a further signal. ABSENT
        marks a neighbour that is not to be used."""
        if not self.spectra:
            return profiles
        return np.where(np.isnan(self._residuals[:, profiles]).any(axis=0), ABSENT, profiles)

    def with_fitted_profiles(self, places: Places) -> Places:
        """Give a place that has no profile the signals of any fitted site at that place and time.

        Then take away profiles that are mostly gaps, because kriging does better than they do.
        """
        if not self.has_profiles:
            return places.only_places()  # a plain `Places`, even if given a subclass
        signal = places.signal
        spectra = places.spectra
        lacking = np.flatnonzero(~places.has_profile)
        points = self._in_space_and_time(self.locate(places)[lacking])
        tree = self._space_time_tree
        nearest = tree.query(points[:, : tree.m], distance_upper_bound=self._same_place)[1]
        is_fitted = nearest < len(self.rows)  # the tree gives its size if nothing is near enough
        if is_fitted.any():
            signal = signal.copy()
            spectra = spectra.copy()
            fitted = self.rows[nearest[is_fitted]]
            rows = lacking[is_fitted]
            signal[rows] = self.sites.signal[fitted]
            own_spectra = spectra[rows]
            spectra[rows] = np.where(np.isnan(own_spectra), self.sites.spectra[fitted], own_spectra)
        incomplete = np.flatnonzero(np.isnan(signal.sum(axis=1)))
        gapped = np.setdiff1d(incomplete, lacking[~is_fitted], assume_unique=True)
        mostly_gaps = gapped[self.features.unknown_part(signal[gapped]) > _MOST_UNKNOWN]
        if len(mostly_gaps):
            signal = signal.copy()
            signal[mostly_gaps] = np.nan
        return replace(places.only_places(), signal=signal, spectra=spectra)

    @cached_property
    def _space_time_tree(self) -> KDTree:
        """A search tree of the fitted profiles. With dates, time is its third coordinate."""
        if self.sites.is_dated:
            return KDTree(self._in_space_and_time(self.points))
        return self.search.tree

    def _in_space_and_time(self, points: np.ndarray) -> np.ndarray:
        """x, y and the time, scaled so that `_SAME_TIME` is as far as `_SAME_PLACE`."""
        return points[:, :3] * (1.0, 1.0, self._same_place / _SAME_TIME)

    def measure(
        self, places: Places, sensitivity: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The features (place, feature) of places with a profile, and the variance (place,) that
        the profiles' gaps leave in a weighted sum a'z of a profile z.

        `sensitivity` (height, height) is E[a a'], and without it the variance is zero. Gaps are
        filled with their conditional means. The features of a further signal are NaN where it is
        missing.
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
        """The measured scores of places with a profile: (place, factor)."""
        features = self.measure(places)[0]
        lidar_features, further_scores = np.split(features, [len(self.features)], axis=1)
        return np.hstack([self._lidar_scores(lidar_features), further_scores])

    def group_offsets(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """What places' groups add to their scores, and its error's variance: (place, factor)."""
        return self.offsets.at(places, self.effects, self.factors)

    def kriged_scores(
        self, points: np.ndarray, columns: np.ndarray, cells: np.ndarray, members: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Krige the scores to `points`. Returns their means and variances, both (place, factor),
        without the `group_offsets`.

        `columns` is the covariates' basis there. Places in one cell share their neighbours: `cells`
        (place,) has each place's cell, and `members` (cell, member) the fitted profiles to krige
        from.
        """
        mean = self.factors.beta.T @ columns.T
        variance = np.empty((len(self.factors), len(points)))
        known_points = self.points[members]
        ones = np.ones((len(points), 1))
        for j, (table, nugget) in enumerate(self._processes):
            residuals = self._residuals[j, members]
            present = (members != ABSENT) & ~np.isnan(residuals)
            # `loads` multiply the process at each point. A zero leaves a member out.
            known = KrigingPoints(
                known_points, loads=present[..., None], nugget=np.full(members.shape, nugget)
            )
            targets = KrigingPoints(points, loads=ones, nugget=np.array(nugget))
            kriged, variance[j] = krige(table[None], known, cells, targets, residuals[..., None])
            mean[j] += kriged[:, 0]
        return mean.T, variance.T

    def given_own_signals(
        self, places: Places, mean: np.ndarray, variance: np.ndarray, sensitivity: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Update the kriged scores' `mean` and `variance` by those signals that the places do have.

        Returns the features, the scores' covariances (place, factor, factor), and the variance
        (place,) that gaps in the profiles leave, as in `measure`.
        """
        has_profile = places.has_profile
        gap_variance = np.zeros(len(places))
        filled, gap_variance[has_profile] = self.features.fill(
            places.signal[has_profile], sensitivity
        )
        measured = self.features(filled)
        mean = mean.copy()
        variance = variance.copy()
        mean[has_profile, : self._lidar_factors] = self._lidar_scores(measured)
        variance[has_profile, : self._lidar_factors] = 0.0
        # Condition the scores on the components of whichever further signals each place has.
        mean, covariance = given_components(mean, variance, self._components(places), self._gamma)
        features = mean @ self.factors.axes.T  # the principal axes are (feature, factor)
        features[has_profile, : len(self.features)] = measured
        return features, covariance, gap_variance

    def _lidar_scores(self, features: np.ndarray) -> np.ndarray:
        return features @ self.factors.axes[: len(self.features), : self._lidar_factors]

    def _components(self, places: Places) -> np.ndarray:
        """The principal components of all the further signals: (place, component)."""
        signals = zip(self.spectra, self._bands, strict=True)
        return np.hstack([spectrum(places.spectra[:, bands]) for spectrum, bands in signals])

    @cached_property
    def _gamma(self) -> np.ndarray:
        """The coefficients of those components on an intercept and the LiDAR's scores."""
        return np.hstack([each.gamma for each in self.spectra])


def _slices(sizes: list[int]) -> list[slice]:
    """Consecutive slices of these lengths."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
