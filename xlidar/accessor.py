"""`ds.lidarbhm`: xlidar's methods on an xarray Dataset."""

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

import xarray as xr
from numpy.typing import ArrayLike

from xlidar.cube.imagery.attach import with_imagery
from xlidar.cube.positions import to_crs
from xlidar.cube.profiles import macarthur_horn, prepare
from xlidar.cube.raster_covariates import with_covariates
from xlidar.doubts import Accept, takes_accept
from xlidar.evaluate.cross_validation import cross_validate
from xlidar.evaluate.joint_likelihood import log_likelihood
from xlidar.evaluate.variogram import variogram
from xlidar.fit import Fit
from xlidar.fitting import MODEL_OPTIONS, choose_model, fit_cube
from xlidar.inference.density import Settings
from xlidar.io.area_tables import to_table
from xlidar.io.geotiff import to_geotiff
from xlidar.io.zarr_maps import to_zarr
from xlidar.models.distributions import Distribution
from xlidar.models.joint.processes.nearest import NearestNeighbor
from xlidar.models.joint.processes.process import Process
from xlidar.plot.of_dataset import DatasetPlots
from xlidar.predict.blank_plots import noting_blank_plots

_Options = ParamSpec("_Options")
_Value = TypeVar("_Value")


def _method(
    function: Callable[Concatenate[xr.Dataset, _Options], _Value],
) -> Callable[Concatenate["LidarAccessor", _Options], _Value]:
    """A method that hands the accessor's Dataset to a function, and has its documentation."""

    @wraps(function)
    def method(self: "LidarAccessor", /, *args: _Options.args, **kwargs: _Options.kwargs) -> _Value:
        return function(self._ds, *args, **kwargs)

    return method


def _choosing_model(fit: Callable[_Options, _Value]) -> Callable[_Options, _Value]:
    """Choose the model by the options that are named, even if they are at their defaults."""

    @wraps(fit)
    def with_model(*args: _Options.args, **kwargs: _Options.kwargs) -> _Value:
        named = {name: value for name, value in kwargs.items() if name in MODEL_OPTIONS}
        kwargs["model"] = choose_model(named, kwargs.get("method"))
        return fit(*args, **kwargs)

    return with_model


@xr.register_dataset_accessor("lidarbhm")
class LidarAccessor:
    """xlidar's methods on a cube, a grid or a map. They never change the Dataset."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    @property
    def plot(self) -> DatasetPlots:
        """Figures that need no fit, such as `plot.profiles()`, `plot.sites()` and `plot.map()`.

        Examples
        --------
        >>> axes = xlidar.datasets.forest().lidarbhm.plot.profiles()
        """
        return DatasetPlots(self._ds)

    @_choosing_model
    @takes_accept
    def fit(
        self,
        *,
        model: str = "factors",
        response: str | Sequence[str] = "agb",
        signal: str | Sequence[str] | None = "signal",
        covariates: str | Sequence[str] = (),
        groups: str | Sequence[str] = (),
        plot_area: float | str | None = None,
        time: str | None = None,
        factors: int | None = None,
        process: Process = NearestNeighbor(),  # noqa: B008  (it is frozen)
        height_knots: int | ArrayLike = 6,
        weights: str = "smooth",
        scale_by_height: bool = True,
        residual_process: bool = True,
        transform: str | None = "auto",
        trend: str = "auto",
        response_sd: str | Sequence[str | None] | None = None,
        priors: Mapping[str, Distribution] | None = None,
        method: str = "nuts",
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        accept: Accept = (),
    ) -> Fit:
        """Fit a model of LiDAR profiles and a forest variable.

        The cube has planar `x` and `y` over `space`, and `height` in metres. A site may have a
        profile, a plot or both; NaN marks what was not measured. What the readers' `above_top`
        holds counts in the top bin.

        Parameters
        ----------
        model
            "factors" is the one for real forests. "joint" is the paper's, which alone takes
            `process`, `height_knots`, `weights`, `scale_by_height`, `method="metropolis"` and
            priors for its own parameters. If no model is named, any of those selects it.
        response
            The forest variable, over `space`, in any units. The factor model also takes a list of
            several, which a plot need not all have; and classes: booleans, text or categoricals.
            Over `space` and `draw` it is Monte Carlo values of each plot. The error that they have
            in common then reaches the totals.
        signal
            The profiles, over `space` and `height`. The factor model also takes a list: those, and
            then other signals, each over a dimension of its own, such as `band`. With
            None the factor model rests on the covariates, the groups and the place, and the cube
            needs no `x` and `y`.
        covariates
            Variables over `space` that enter the means of the response and of the profiles. Text
            and pandas categoricals are categorical. One with further dimensions, such as `band`,
            gives a covariate for each label, and a target's are matched by label.
        groups
            For the factor model, variables of labels, such as stand, stratum or cluster. Their
            members share an offset, with LiDAR and between it. A target carries them too: a new
            label gets an offset from the prior, and a place with none is a group of its own.
        plot_area
            For the factor model, the plots' square metres: a number, or a variable. None takes any
            `footprint_area` that the readers recorded. Scatter falls with area, so a pixel's
            interval is then that of its own area.
        time
            For the factor model, a coordinate over `space` in years or dates. A site that was seen
            twice is two rows with the same `x` and `y`. Targets must then have it too.
        factors
            How many spatial factors carry the profiles' features to where there are none.
            None chooses.
        process
            `xlidar.NearestNeighbor`, `xlidar.PredictiveProcess` or `xlidar.Exact`.
        height_knots
            Where alpha is defined: ascending heights in metres, or how many to place over the
            heights at which the profiles vary.
        weights
            "smooth" interpolates alpha between the knots and sums alpha u over every bin. "point"
            loads the response on u at the knots only.
        scale_by_height
            Make u a stationary process times each height's spread. False is the paper's model.
        residual_process
            Give the response a spatial residual v of its own.
        transform
            The scale on which the response is normal: None, "sqrt", "log", or "power", which is
            learned. "auto" is None for the joint model, and "power" for the factor model unless a
            plot is negative. Predictions are always on the original scale, and are never negative
            unless a plot is.
        trend
            For the factor model with `signal=None`. "regression" has a coefficient and a curve for
            each covariate. "learned" averages lines, curves and boosted trees, and has only
            variances for parameters. "auto" learns it from 60 footprints that have a `track`,
            from 200 plots with several covariates, or from 1,000; unless there are `priors`.
        response_sd
            A variable with each plot's known measurement error, in the response's units. For
            several responses, a list with a name or None for each.
        priors
            Replacements for the default priors, by parameter name, in the units of
            `Fit.posterior`: `xlidar.InverseGamma`, `LogNormal`, `Normal` or `Uniform`.
        method
            "nuts"; "laplace", which is approximate; or, for the joint model, "metropolis".
        draws, tune, chains
            Draws kept and warm-up steps for each chain, and the number of chains, which run in
            parallel. None leaves the choice to the method.
        seed
            The same seed gives the same draws.
        progress
            Show a progress bar.
        accept
            The name that a refusal gave, or a list of them, for input that is right as it is.

        Returns
        -------
        xlidar.Fit
            Its `posterior` holds the draws over `chain` and `draw`, in the cube's own units.

        Warns
        -----
        ConvergenceWarning
            With advice, if R-hat, the effective sample size or divergences are poor.

        Examples
        --------
        >>> ds = xlidar.datasets.forest()  # synthetic
        >>> fit = ds.lidarbhm.fit(covariates="elevation", method="laplace", seed=0)
        >>> fit.posterior["term"].values.tolist()
        ['intercept', 'elevation']
        """
        options = {name: value for name, value in locals().items() if name in MODEL_OPTIONS}
        settings = Settings.checked(draws, tune, chains, seed, progress)
        return Fit(noting_blank_plots(fit_cube(self._ds, options, method, settings), self._ds))

    log_likelihood = _method(log_likelihood)
    cross_validate = _method(cross_validate)
    variogram = _method(variogram)
    with_covariates = _method(with_covariates)
    with_imagery = _method(with_imagery)
    to_crs = _method(to_crs)
    prepare = _method(prepare)
    macarthur_horn = _method(macarthur_horn)
    to_zarr = _method(to_zarr)
    to_geotiff = _method(to_geotiff)
    to_table = _method(to_table)
