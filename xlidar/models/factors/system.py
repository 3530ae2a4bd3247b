"""All of a fit's equations together, ready to predict at any places.

An *equation* is one regression on *features*, the numbers that summarise a LiDAR profile. A
response has one for its *amount*, if it is continuous, and one for each yes-or-no *step*, such as
whether it is zero, or whether it is of a certain class. An equation's *outcome* is the normal
variable that it predicts, held as a `Linear`: a sum of independent normal parts.

`Places` are locations, with whatever was measured there. `System` sorts them into three kinds, and
finds their outcomes:

- With every *signal*, which is the LiDAR and any further sensor: by the regression, and by kriging
  the plots' residuals (`residual_kriging.py`).
- With only some of the signals: likewise, but from features that are kriged from the fitted
  profiles. That adds an error, called u.
- With no signal, or *between the LiDAR*: by the equation's *surface* (`between/`), which
  interpolates its predictions at the profiles. A fit with too few profiles has no surfaces, and
  uses kriged features here too.

It also has the correlations between the equations' errors. Maps (`predictor.py`), change
(`change.py`) and draws that are correlated between places (`simulator.py`) are all made from it.

Each of the `krigings` is one equation with its posterior draws, ready to predict. The
`feature_field` is the fitted model of the LiDAR, which measures or kriges features anywhere.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from xlidar.models.factors.between.without_signal import (
    blend_outcomes,
    moments_by_surface,
    outcomes_by_surface,
)
from xlidar.models.factors.columns import ProfileFeatures
from xlidar.models.factors.linear import Linear
from xlidar.models.factors.plot_set import Located, PlotSet
from xlidar.models.factors.residual_kriging import ResidualKriging
from xlidar.models.factors.responses import Outcomes, Response
from xlidar.models.sites import Places

_SAMPLE = 20_000  # profiles, at most, that the surfaces' correlation is estimated from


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
        self.feature_field = krigings[0].equation.feature_field
        self.correlation = correlation  # of the equations' residuals, where features are known
        ends = accumulate((len(each.equations) for each in responses), initial=0)
        self.slices = [slice(*each) for each in pairwise(ends)]  # each response's equations
        # Each holds an equation's `surface`, and that surface's `weight`.
        equation_surfaces = [
            each.equation.equation_surface for each in krigings if each.equation.equation_surface
        ]
        # One for each equation, or none.
        self.surfaces = [each.surface for each in equation_surfaces]
        # The surfaces' weight in a prediction with no signal. It is under one if the profiles are
        # few, and the rest then goes to a prediction from kriged features.
        self.surface_weight = equation_surfaces[0].weight if equation_surfaces else 0.0
        # For each response, the equation whose errors are correlated with other responses': that
        # of its amount, whose index among its own is `amount`, or else its first step.
        self.main_equations = [
            equations.start + (response.amount or 0)
            for response, equations in zip(responses, self.slices, strict=True)
        ]

    def outcomes(self, places: Places) -> Iterator[tuple[np.ndarray, list[Linear]]]:
        """For each kind of place in turn, the rows of those places and every equation's outcome."""
        for rows, chosen, method in self._by_kind(places):
            yield rows, method(chosen)

    def normals(self, places: Places) -> np.ndarray:
        """Every outcome's mean, its variance and its `kriged`: (3, equation, place, 1).

        The moments are over all the posterior's draws. `kriged` is how far, from 0 to 1, the
        outcome rests on kriged features.
        """
        normals = np.zeros((3, len(self.krigings), len(places)))
        for rows, chosen, method in self._by_kind(places):
            if method == self._between_the_lidar and self.surface_weight == 1:
                for response, equations in zip(self.responses, self.slices, strict=True):
                    moments = moments_by_surface(response, self.krigings[equations], chosen)
                    normals[:2, equations, rows] = np.swapaxes(moments, 0, 1)
                continue
            for index, linear in enumerate(method(chosen)):
                normals[:, index, rows] = *self.krigings[index].moments(linear), linear.kriged
        return normals[..., None]

    def loads(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """The multiplier of u in each outcome (equation, place), and whether a surface predicts
        each place (place,)."""
        # Give a place any profile that was fitted there at that date, and drop the profiles in
        # which most bins of height were not measured.
        places = self.feature_field.with_fitted_profiles(places)
        uses_surface = self._uses_surface(places)
        share = np.sqrt(1 - self.surface_weight * uses_surface)
        return np.array([each.load_on_u(places) * share for each in self.krigings]), uses_surface

    def by_response(
        self, mean: np.ndarray, variance: np.ndarray, kriged: np.ndarray
    ) -> Iterator[tuple[Response, Outcomes]]:
        """Yield each response with its own equations' normal distributions, as `Outcomes`.

        All three arrays are (equation, place, ...). Where features are `kriged`, any variance above
        that of a place with LiDAR is put down to them, and is correlated between the equations.
        """
        # Each equation's residual variance, averaged over the posterior.
        with_lidar = np.array([each.variance_with_lidar for each in self.krigings])
        from_features = np.maximum(variance.T - with_lidar, 0.0).T * kriged
        outcomes = Outcomes(mean, variance, from_features, self.feature_correlation)
        for response, equations in zip(self.responses, self.slices, strict=True):
            yield response, outcomes.of(equations)

    def _by_kind(
        self, places: Places
    ) -> Iterator[tuple[np.ndarray, Places, Callable[[Places], list[Linear]]]]:
        """For each kind of place, yield their rows, those places, and the method that gives their
        outcomes."""
        places = self.feature_field.with_fitted_profiles(places)
        uses_surface = self._uses_surface(places)
        lacks_signal = self.feature_field.lacks_signal(places)
        for method, is_chosen in (
            (self._with_signals, ~lacks_signal),
            (self._with_kriged_features, lacks_signal & ~uses_surface),
            (self._between_the_lidar, uses_surface),
        ):
            if len(rows := np.flatnonzero(is_chosen)):
                yield rows, places if len(rows) == len(places) else places[rows], method

    def _uses_surface(self, places: Places) -> np.ndarray:
        # `signals_seen` (signal, place) says which signals were measured at each place.
        return (self.feature_field.signals_seen(places).sum(axis=0) == 0) & bool(self.surfaces)

    def _with_signals(self, places: Places) -> list[Linear]:
        return self._by_regression(PlotSet.with_signals, places)

    def _with_kriged_features(self, places: Places) -> list[Linear]:
        return self._by_regression(PlotSet.with_kriged_features, places)

    def _by_regression(self, locate: Callable[..., Located], places: Places) -> list[Linear]:
        """Each equation's outcome, from the regressors and the neighbours that `locate` finds.

        `locate` is a method of `equation.plots`, the `PlotSet` of its field plots. An equation's
        `variation` is the size of the error that unmeasured features leave in it.
        """
        outcomes = []
        for kriging in self.krigings:
            equation = kriging.equation
            located = locate(equation.plots, places, equation.variation)
            outcomes.append(kriging.outcome(places, located))
        return outcomes

    def _between_the_lidar(self, places: Places) -> list[Linear]:
        outcomes = []
        for response, equations in zip(self.responses, self.slices, strict=True):
            outcomes += outcomes_by_surface(response, self.krigings[equations], places)
        if self.surface_weight == 1:
            return outcomes
        both = zip(self.krigings, outcomes, self._with_kriged_features(places), strict=True)
        return [
            blend_outcomes(kriging, by_surface, by_kriging, self.surface_weight)
            for kriging, by_surface, by_kriging in both
        ]

    @cached_property
    def feature_correlation(self) -> np.ndarray:
        """The correlation (equation, equation) of the errors that kriged features cause.

        Two equations' covariance is the posterior mean of w' C w, where C is the features'
        covariance, and each w is one equation's coefficients on them.

        Where a step is learned from plots without LiDAR, it is already conditional on the earlier
        steps. So a step's correlations are multiplied by the square root of the share of its plots
        that have every signal.
        """
        # The factors are the features' principal components, along `axes`. Each has a spatial
        # variance `sigma2` and a nugget, and `leftover` is the covariance that they leave out.
        factors = self.feature_field.factors
        feature_covariance = factors.axes * (factors.sigma2 + factors.nugget) @ factors.axes.T
        feature_covariance += factors.leftover
        # `theta` (draw, column) has all the coefficients, and `where` gives the features' slice.
        feature_columns = self.krigings[0].equation.columns.where(ProfileFeatures)
        weights = np.array([each.draws.theta[:, feature_columns] for each in self.krigings])
        covariance = np.tensordot(weights @ feature_covariance, weights, ((1, 2), (1, 2)))
        shares = [
            1.0 if index == response.amount else 1 - equation.plots.lacks_signal.mean()
            for response in self.responses
            for index, equation in enumerate(response.equations)
        ]
        scale = np.sqrt(shares / (covariance.diagonal() + 1e-300))
        return np.where(np.eye(len(scale)), 1.0, covariance * np.outer(scale, scale))

    @cached_property
    def surface_correlation(self) -> np.ndarray:
        """The correlation (equation, equation) of the surfaces' errors, which is that of their
        residuals at the profiles.

        A response's own equations are independent between the LiDAR, since each is conditional on
        those before it.
        """
        correlation = np.eye(len(self.krigings))
        if self.surfaces:
            count = self.surfaces[0].profile_count  # the profiles come first among its data
            rows = slice(0, count, -(-count // _SAMPLE))
            surfaces = [self.surfaces[index] for index in self.main_equations]
            # Column 0 has the residuals. The others are for a jackknife of the surface's fit.
            residuals = np.array([surface.residuals[rows, 0] for surface in surfaces], float)
            residuals /= np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300
            correlation[np.ix_(self.main_equations, self.main_equations)] = residuals @ residuals.T
            np.fill_diagonal(correlation, 1.0)
        return correlation
