"""All of a fit's equations, at any places: with LiDAR, beyond the plots, or between the LiDAR."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from xlidar.models.factors.between.unflown import blended, unflown_moments, unflown_outcomes
from xlidar.models.factors.columns import ProfileFeatures
from xlidar.models.factors.linear import Linear
from xlidar.models.factors.residual_kriging import ResidualKriging
from xlidar.models.factors.responses import Outcomes, Response
from xlidar.models.sites import Places

_SAMPLE = 20_000  # profiles, for the surfaces' correlation


class System:
    """A fit's responses, with the `ResidualKriging` of all their equations, one after another."""

    def __init__(
        self,
        responses: Sequence[Response],
        krigings: Sequence[ResidualKriging],
        correlation: np.ndarray,
    ) -> None:
        self.responses = responses
        self.krigings = krigings
        self.field = krigings[0].equation.field
        self.correlation = correlation  # of the equations' residuals, where features are known
        ends = accumulate((len(each.equations) for each in responses), initial=0)
        self.slices = [slice(*each) for each in pairwise(ends)]  # each response's equations
        bridges = [each.equation.bridge for each in krigings if each.equation.bridge]
        self.surfaces = [each.surface for each in bridges]  # one for each equation, or none
        self.surface_weight = bridges[0].weight if bridges else 0.0
        # For each response, the equation whose errors go with those of the other responses.
        self.leading = [
            own.start + (response.amount or 0)
            for response, own in zip(responses, self.slices, strict=True)
        ]

    def outcomes(self, places: Places) -> Iterator[tuple[np.ndarray, list[Linear]]]:
        """For each kind of place in turn, the rows of those places and every equation's outcome."""
        for rows, some, outcomes in self._kinds(places):
            yield rows, outcomes(some)

    def normals(self, places: Places) -> np.ndarray:
        """The means, the variances and `Linear.kriged`, over all draws: (3, equation, place, 1)."""
        found = np.zeros((3, len(self.krigings), len(places)))
        for rows, some, outcomes in self._kinds(places):
            if outcomes == self._between_the_lidar and self.surface_weight == 1:
                for response, own in zip(self.responses, self.slices, strict=True):
                    moments = unflown_moments(response, self.krigings[own], some)
                    found[:2, own, rows] = np.swapaxes(moments, 0, 1)
                continue
            for at, linear in enumerate(outcomes(some)):
                found[:, at, rows] = *self.krigings[at].moments(linear), linear.kriged
        return found[..., None]

    def loads(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """Each equation's load on u (equation, place); and which places the surfaces serve."""
        places = self.field.with_fitted_profiles(places)
        is_unflown = self._is_unflown(places)
        share = np.sqrt(1 - self.surface_weight * is_unflown)
        return np.array([each.load_on_u(places) * share for each in self.krigings]), is_unflown

    def by_response(
        self, mean: np.ndarray, variance: np.ndarray, kriged: np.ndarray
    ) -> Iterator[tuple[Response, Outcomes]]:
        """Each response with its equations' outcomes. All three are (equation, place, ...)."""
        usual = np.array([each.variance_with_lidar for each in self.krigings])
        from_features = np.maximum(variance.T - usual, 0.0).T * kriged
        outcomes = Outcomes(mean, variance, from_features, self.feature_correlation)
        for response, own in zip(self.responses, self.slices, strict=True):
            yield response, outcomes.of(own)

    def _kinds(
        self, places: Places
    ) -> Iterator[tuple[np.ndarray, Places, Callable[[Places], list[Linear]]]]:
        """The rows of each kind of place, those places, and the method for their outcomes."""
        places = self.field.with_fitted_profiles(places)
        is_unflown = self._is_unflown(places)
        lacks_signal = self.field.lacks_signal(places)
        for outcomes, is_chosen in (
            (self._with_signals, ~lacks_signal),
            (self._with_kriged_features, lacks_signal & ~is_unflown),
            (self._between_the_lidar, is_unflown),
        ):
            if len(rows := np.flatnonzero(is_chosen)):
                yield rows, places if len(rows) == len(places) else places[rows], outcomes

    def _is_unflown(self, places: Places) -> np.ndarray:
        return (self.field.signals_seen(places).sum(axis=0) == 0) & bool(self.surfaces)

    def _with_signals(self, places: Places) -> list[Linear]:
        return [
            each.outcome(places, each.equation.plots.with_signals(places, each.equation.variation))
            for each in self.krigings
        ]

    def _with_kriged_features(self, places: Places) -> list[Linear]:
        found = []
        for each in self.krigings:
            located = each.equation.plots.with_kriged_features(places, each.equation.variation)
            found.append(each.outcome(places, located))
        return found

    def _between_the_lidar(self, places: Places) -> list[Linear]:
        found = []
        for response, own in zip(self.responses, self.slices, strict=True):
            found += unflown_outcomes(response, self.krigings[own], places)
        if self.surface_weight == 1:
            return found
        each = zip(self.krigings, found, self._with_kriged_features(places), strict=True)
        return [blended(*own, self.surface_weight) for own in each]

    @cached_property
    def feature_correlation(self) -> np.ndarray:
        """Of the errors that kriged features leave in the equations.

        A step that is learned from plots without LiDAR is conditional on the earlier steps already.
        So a step's correlations are scaled by the share of its plots that have LiDAR.
        """
        factors = self.field.factors
        features = factors.axes * (factors.sigma2 + factors.nugget) @ factors.axes.T
        features += factors.leftover
        of_features = self.krigings[0].equation.columns.where(ProfileFeatures)
        weights = np.array([each.draws.theta[:, of_features] for each in self.krigings])
        products = np.tensordot(weights @ features, weights, ((1, 2), (1, 2)))
        shares = [
            1.0 if at == response.amount else 1 - equation.plots.lacks_signal.mean()
            for response in self.responses
            for at, equation in enumerate(response.equations)
        ]
        scale = np.sqrt(shares / (products.diagonal() + 1e-300))
        return np.where(np.eye(len(scale)), 1.0, products * np.outer(scale, scale))

    @cached_property
    def surface_correlation(self) -> np.ndarray:
        """Of the surfaces' errors. A response's own equations are independent between the LiDAR,
        since each is conditional on those before it."""
        correlation = np.eye(len(self.krigings))
        if self.surfaces:
            count = self.surfaces[0].profiles
            rows = slice(0, count, -(-count // _SAMPLE))
            residuals = np.array(
                [self.surfaces[at].residuals[rows, 0] for at in self.leading], float
            )
            residuals /= np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300
            correlation[np.ix_(self.leading, self.leading)] = residuals @ residuals.T
            np.fill_diagonal(correlation, 1.0)
        return correlation
