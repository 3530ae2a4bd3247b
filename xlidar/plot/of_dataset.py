"""`ds.lidarbhm.plot`: the figures of a Dataset, which need no fit.

The Dataset may be a cube, which is the sites that a fit takes: LiDAR profiles (the signal, by
height) and field plots (the response, such as `agb`, above-ground biomass). It may also be a
transect, a predicted map or a cross-validation. Each method documents one figure, and hands it to
the module that draws it.
"""

from collections.abc import Sequence

import xarray as xr
from numpy.typing import ArrayLike

from xlidar.cube.nouns import noun_of_cube
from xlidar.plot import canvas, checks, maps, survey, transects
from xlidar.plot.canvas import Axes
from xlidar.plot.lettering import with_fallback_fonts


class DatasetPlots:
    """Figures of a cube, a transect, a map or a cross-validation.

    Each draws on `ax`, or on a new figure, and returns the Matplotlib axes. `response` and
    `signal` are variables' names.
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    @with_fallback_fonts
    def profiles(
        self, *, count: int = 8, response: str = "agb", signal: str = "signal", ax: Axes = None
    ) -> Axes:
        """The signal against height in metres at `count` plots, from the least response to most.

        If no site has both a plot and a profile, it shows profiles without plots.
        """
        return survey.draw_profiles(self._ds, response, signal, count, ax)

    @with_fallback_fonts
    def sites(
        self,
        *,
        holdout: xr.Dataset | None = None,
        transect: xr.Dataset | None = None,
        response: str = "agb",
        signal: str = "signal",
        ax: Axes = None,
    ) -> Axes:
        """Where the profiles and the plots are, in the cube's coordinates.

        `holdout` and `transect` are Datasets of points to show too, in any CRS.
        """
        noun = noun_of_cube(self._ds.variables, has_profiles=signal in self._ds.variables)
        return survey.draw_sites(self._ds, response, signal, holdout, transect, {}, noun, ax)

    @with_fallback_fonts
    def variograms(
        self,
        *,
        heights: ArrayLike | None = None,
        bins: int | ArrayLike = 15,
        max_distance: float | None = None,
        signal: str = "signal",
        ax: Axes = None,
    ) -> Axes:
        """The signal's semivariance against distance in metres, with a line for each height.

        `heights`, in metres, keeps only the bins nearest to them. `bins` and `max_distance` are
        those of `ds.lidarbhm.variogram`, in the units of `x` and `y`.
        """
        distance_bins = {"bins": bins, "max_distance": max_distance}
        return survey.draw_variograms(self._ds, signal, heights, ax, **distance_bins)

    @with_fallback_fonts
    def transect_signal(self, *, signal: str = "signal", ax: Axes = None) -> Axes:
        """Profiles (space, height) as an image, in the signal's units, over height in metres.

        The cube needs a `distance` over `space`, as from `xlidar.transect`.
        """
        return transects.draw_signal(transects.sorted_transect(self._ds), signal, signal, ax)

    @with_fallback_fonts
    def map(
        self,
        statistic: str | Sequence[str] | None = None,
        *,
        response: str | None = None,
        pixels: int = maps.PIXELS,
        ax: Axes = None,
    ) -> Axes:
        """Maps of a prediction over (y, x), from `Fit.predict` or from a store.

        Colours are in the response's units, and axes in those of `x` and `y`.

        Parameters
        ----------
        statistic
            One or more of "median", "width" (of the interval), "mean", "sd", "lower" and "upper",
            or of the layers of `support`, each in a panel. None draws the median and, unless `ax`
            is a single one, the width. Classes have "class" and "probability", which None draws,
            and each class's name for its own probability. A change is coloured about zero.
        response
            Whose statistics to draw, such as "v". None finds the forest variable.
        pixels
            A map with a longer side is thinned to evenly spaced rows and columns, tile by tile.
        ax
            Axes for each panel. Several are returned as an array.
        """
        thinned = maps.thin(self._ds, pixels)
        return maps.draw_maps(thinned, maps.predicted_response(thinned, response), statistic, ax)

    @with_fallback_fonts
    def support(self, *, pixels: int = maps.PIXELS, ax: Axes = None) -> Axes:
        """Maps of `novelty`, and of `lidar_distance` and `plot_distance` in metres.

        They come from `Fit.predict(grid, support=True)`. `pixels` is as for `map`.
        """
        layers = [name for name in maps.SUPPORT if name in self._ds] or maps.SUPPORT
        return self.map(canvas.panel_subjects(None, layers, ax), response="", pixels=pixels, ax=ax)

    @with_fallback_fonts
    def observed_predicted(self, *, response: str | None = None, ax: Axes = None) -> Axes:
        """Each plot against its predictive mean and interval, in the response's units.

        The Dataset has those over its sites, as `cross_validate` returns them. Classes give a
        reliability plot.
        """
        return checks.draw_predictions(self._ds, maps.predicted_response(self._ds, response), ax)
