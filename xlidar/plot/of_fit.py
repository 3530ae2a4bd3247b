"""`fit.plot`: every figure of a fit.

Each method documents one figure, makes any prediction that it needs, and hands it to the module
that draws it. The signal is the LiDAR profile over height, and the response is what the field plots
measured. A cube is the Dataset of fitted sites, and a holdout is one of sites kept out of the fit.

Some figures belong to the joint model. In it, u is the Gaussian process behind the profiles,
`tau2_z` is their noise variance, and `alpha`, the loading, weighs u in the response. The loading is
given at a few heights called knots.
"""

from collections.abc import Sequence
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from xlidar.cube.fit_data import FitData, observed_cube
from xlidar.cube.nouns import noun_of_fit
from xlidar.cube.responses import read_response
from xlidar.cube.variables import site_sizes
from xlidar.doubts import Accept, takes_accept
from xlidar.evaluate.scores import DRAWS
from xlidar.models.contract import constants
from xlidar.plot import canvas, checks, estimates, maps, survey, transects
from xlidar.plot.canvas import Axes
from xlidar.plot.lettering import with_fallback_fonts
from xlidar.predict.summaries import predict
from xlidar.predict.support_layers import layer_names


class FitPlots:
    """Figures of a fit. Each draws on `ax`, or on a new figure, and returns the Matplotlib axes.

    A figure of several panels takes and returns an array of axes. `interval` is the probability
    of the central interval, and `draws` is how many posterior draws a prediction averages over.

    `accept` is as for `Fit.predict`.
    Of several responses, figures show the first; `fit.only(name).plot` shows another.
    """

    def __init__(self, fit: FitData) -> None:
        self._all_responses = fit
        self._data = fit.parts[0]  # the fit of the first response alone
        self._response = fit.schema.response
        self._signal = fit.schema.signal

    @with_fallback_fonts
    def profiles(self, *, count: int = 8, ax: Axes = None) -> Axes:
        """The signal against height in metres at `count` plots, from the least response to most."""
        self._data.require_profiles("plot.profiles")
        cube = observed_cube(self._data)
        if self._data.schema.categories:  # mark them as classes, even if they are numbers
            cube[self._response] = cube[self._response].astype(object)
        return survey.draw_profiles(cube, self._response, self._signal, count, ax)

    @with_fallback_fonts
    def sites(
        self,
        *,
        holdout: xr.Dataset | None = None,
        transect: xr.Dataset | None = None,
        ax: Axes = None,
    ) -> Axes:
        """The fitted profiles and plots, and any knots of the process, in the cube's coordinates.

        `holdout` and `transect` are Datasets of points to show too, in any CRS.
        """
        self._data.require_coordinates("plot.sites")
        cube = observed_cube(self._data)
        arrays = constants(self._data.model)
        knots = {name[0]: xy for name, (_, xy) in arrays.items() if name.endswith("_knots")}
        names = self._response, self._signal
        noun = noun_of_fit(self._data)
        return survey.draw_sites(cube, *names, holdout, transect, knots, noun, ax)

    @with_fallback_fonts
    def variograms(
        self,
        *,
        heights: ArrayLike | None = None,
        bins: int | ArrayLike = 15,
        max_distance: float | None = None,
        ax: Axes = None,
    ) -> Axes:
        """The signal's semivariance, in its units squared, against distance in metres, by height.

        The options are those of `ds.lidarbhm.plot.variograms`. Of several dates, it takes the year
        with most profiles, since a pair from two years would show change as well as distance.
        """
        self._data.require_profiles("plot.variograms")
        distance_bins = {"bins": bins, "max_distance": max_distance}
        cube = observed_cube(self._data).drop_vars(self._response)
        if (time := self._data.schema.time) is None:
            return survey.draw_variograms(cube, self._signal, heights, ax, **distance_bins)
        years = (cube[time] // 1).where(self._data.model.sites.has_profile)
        year = years.to_series().mode().iloc[-1]
        ax = survey.draw_variograms(
            cube.isel(space=years == year), self._signal, heights, ax, **distance_bins
        )
        ax.set_title(f"Profiles of {year:g}")
        return ax

    @with_fallback_fonts
    def contributions(self, *, interval: float = 0.95, ax: Axes = None) -> Axes:
        """What each height adds to the response, in its units, against height in metres.

        It is the mean change over the fitted profiles when one bin rises by its standard deviation.
        Where profiles are shares, the other bins give way in proportion. Classes have a line each,
        for their probability.
        """
        self._data.require_profiles("plot.contributions")
        return estimates.draw_contributions(self._data, interval, ax)

    @with_fallback_fonts
    def intercepts(self, *, interval: float = 0.95, ax: Axes = None) -> Axes:
        """The signal's mean at zero of every covariate, in its units, against height in metres."""
        return estimates.draw_intercepts(self._data, interval, ax)

    @with_fallback_fonts
    def slopes(
        self, term: str | Sequence[str] | None = None, *, interval: float = 0.95, ax: Axes = None
    ) -> Axes:
        """The signal's change per unit of a covariate, against height in metres.

        There is a panel for each `term` of `posterior`; None takes all, or as many as `ax` has.
        """
        return estimates.draw_slopes(self._data, term, interval, ax)

    @with_fallback_fonts
    def noise(self, *, interval: float = 0.95, ax: Axes = None) -> Axes:
        """`tau2_z`, in the signal's units squared and on a log scale, against height in metres."""
        return estimates.draw_noise(self._data, interval, ax)

    @with_fallback_fonts
    def alpha(self, *, interval: float = 0.95, ax: Axes = None) -> Axes:
        """The response's loading on u, against the knots' heights in metres.

        It is in the response's units, after any `transform`, per unit of the signal.
        """
        return estimates.draw_alpha(self._data, interval, ax)

    @with_fallback_fonts
    def correlation(self, *, interval: float = 0.95, ax: Axes = None) -> Axes:
        """The median correlation of u over distance and difference in height, both in metres.

        The contour at 0.05 is bold, and its `interval` is dotted.
        """
        return estimates.draw_correlation(self._data, interval, ax)

    @with_fallback_fonts
    def traces(self, names: str | Sequence[str] | None = None, *, ax: Axes = None) -> Axes:
        """Each chain's draws, in the units of `posterior`, with a panel for each element.

        `names` are parameters; None takes the scalar ones, or as many of them as `ax` has.
        """
        return estimates.draw_traces(self._all_responses, names, ax)

    @takes_accept
    @with_fallback_fonts
    def transect_signal(
        self, transect: xr.Dataset, *, draws: int = DRAWS, ax: Axes = None, accept: Accept = ()
    ) -> Axes:
        """The signal's predictive median, in its units, over height and distance in metres.

        `transect` is from `xlidar.transect`: points over `space`, with the fit's covariates.
        """
        predicted = self._predict(transects.sorted_transect(transect), draws, signal=True)
        name = self._signal
        return transects.draw_signal(predicted, f"{name}_median", f"{name}, median", ax)

    @takes_accept
    @with_fallback_fonts
    def transect_latent(
        self, transect: xr.Dataset, *, draws: int = DRAWS, ax: Axes = None, accept: Accept = ()
    ) -> Axes:
        """The median of u at each height knot, in the signal's units, against distance in metres.

        `transect` is as for `transect_signal`.
        """
        estimates.require(self._data, "alpha")
        predicted = self._predict(transects.sorted_transect(transect), draws, latent=True)
        return transects.draw_latent(predicted, ax)

    @takes_accept
    @with_fallback_fonts
    def transect_response(
        self,
        transect: xr.Dataset,
        *,
        draws: int = DRAWS,
        interval: float = 0.95,
        ax: Axes = None,
        accept: Accept = (),
    ) -> Axes:
        """The response's median and interval, in its units, against distance in metres.

        `transect` is as for `transect_signal`. If it holds the response, those values are marked.
        Classes have their probabilities stacked.
        """
        line = transects.sorted_transect(transect)
        predicted = self._predict(line, draws, interval=interval)
        if self._data.schema.categories:
            return transects.draw_classes(predicted, self._response, ax)
        observed = read_response(line, self._data.schema.responses[0], site_sizes(line))
        return transects.draw_response(predicted, self._response, observed, ax)

    @takes_accept
    @with_fallback_fonts
    def map(
        self,
        grid: xr.Dataset,
        statistic: str | Sequence[str] | None = None,
        *,
        pixels: int = maps.PIXELS,
        draws: int = DRAWS,
        interval: float = 0.95,
        ax: Axes = None,
        accept: Accept = (),
    ) -> Axes:
        """Predict on a grid (y, x), and map the response's median and its interval's width.

        Colours are in the response's units, and axes in the grid's. `statistic` and `pixels` are
        those of `maps.lidarbhm.plot.map`. Only the pixels that are drawn are predicted. Classes
        have the most probable one, and its probability.
        """
        asked = canvas.panel_subjects(statistic, ["median"], ax)
        if "lidar_distance" in asked:
            self._data.require_profiles("lidar_distance")
        if "plot_distance" in asked:
            self._data.require_coordinates("plot_distance")
        support = any(each in maps.SUPPORT for each in asked)
        predicted = self._predict(
            maps.thin(grid, pixels), draws, interval=interval, support=support
        )
        return maps.draw_maps(predicted, self._response, statistic, ax, noun_of_fit(self._data))

    @takes_accept
    @with_fallback_fonts
    def support(
        self, grid: xr.Dataset, *, pixels: int = maps.PIXELS, ax: Axes = None, accept: Accept = ()
    ) -> Axes:
        """Map where a grid is unlike anything fitted, and the metres to LiDAR and to a plot.

        These are the layers of `Fit.predict(support=True)`. `pixels` is as for `map`.
        """
        layers = canvas.panel_subjects(None, layer_names(self._data.schema), ax)
        return self.map(grid, layers, pixels=pixels, draws=1, ax=ax)

    @with_fallback_fonts
    def residuals(self, *, draws: int = DRAWS, ax: Axes = None) -> Axes:
        """Each plot against its prediction without it, and a map of the standardised residuals.

        The values are those of `Fit.residuals`. The plots that stand out most are named. With no
        coordinates there is no map.
        """
        return checks.draw_residuals(self._data, draws, ax)

    @takes_accept
    @with_fallback_fonts
    def observed_predicted(
        self,
        holdout: xr.Dataset,
        *,
        given_signal: bool = True,
        draws: int = DRAWS,
        interval: float = 0.95,
        ax: Axes = None,
        accept: Accept = (),
    ) -> Axes:
        """Each plot of a holdout against its predictive mean and interval, in the response's units.

        `holdout` is as for `Fit.score`. `given_signal=False` withholds the plots' own profiles.
        Classes give the reliability plot of `calibration`.
        """
        return checks.draw_holdout(self._data, holdout, given_signal, draws, interval, ax)

    @takes_accept
    @with_fallback_fonts
    def calibration(
        self, holdout: xr.Dataset, *, draws: int = DRAWS, ax: Axes = None, accept: Accept = ()
    ) -> Axes:
        """The percentage of a holdout's values inside central intervals, against their probability.

        `holdout` is as for `Fit.score`. Below the diagonal, intervals are too narrow. For
        classes it is a reliability plot: how often each is observed, against its probability.
        """
        return checks.draw_calibration(self._data, holdout, draws, ax)

    def _predict(self, target: xr.Dataset, draws: int, **options: Any) -> xr.Dataset:
        options = {"interval": 0.95, "signal": False, "latent": False} | options
        return predict(self._data, target, draws=draws, chunks=None, **options)
