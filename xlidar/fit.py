"""A fitted model, as users hold it."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xlidar.cube.fit_data import FitData, to_datatree
from xlidar.doubts import Accept, takes_accept
from xlidar.errors import InputError
from xlidar.evaluate.criteria import DEVIANCE_DRAWS, comparison_table, criteria
from xlidar.evaluate.overview import Overview
from xlidar.evaluate.planning import plan
from xlidar.evaluate.residuals import residuals
from xlidar.evaluate.scores import DRAWS, score
from xlidar.evaluate.validation import validate
from xlidar.inference.diagnostics import summary_table
from xlidar.io import saved_fits
from xlidar.options import check_choice, check_interval
from xlidar.plot.of_fit import FitPlots
from xlidar.predict.areas import AreaOptions, aggregate
from xlidar.predict.change import Change
from xlidar.predict.samples import sample
from xlidar.predict.summaries import predict
from xlidar.report.page import write_report


class Fit:
    """The posterior of a model, with the data that prediction needs.

    Get one from `ds.lidarbhm.fit()` or `xlidar.load`.

    Examples
    --------
    The examples of its members go on from this one.

    >>> ds = xlidar.datasets.forest()  # synthetic
    >>> fit = ds.lidarbhm.fit(method="laplace", seed=0)
    >>> grid = xlidar.grid((528_000, 4_965_000, 528_300, 4_965_150), crs=32619)  # 4.5 ha
    """

    def __init__(self, data: FitData) -> None:
        self._data = data
        self._overview: Overview | None = None

    def __repr__(self) -> str:
        return self._describe().text()

    def _repr_html_(self) -> str:
        return self._describe().html()

    def _describe(self) -> Overview:
        self._overview = self._overview or Overview.of(self._data)
        return self._overview

    def only(self, response: str) -> "Fit":
        """The fit of one of several responses, with all that it learned from the others.

        `plot` and `plan` take the first response. For another, start from here.

        Examples
        --------
        >>> two = ds.assign(carbon=0.47 * ds["agb"] + np.random.default_rng(0).random(ds["x"].size))
        >>> both = two.lidarbhm.fit(response=["agb", "carbon"], method="laplace")
        >>> sorted(both.only("carbon").predict(grid))[0]
        'carbon_lower'
        """
        parts = {part.schema.response: part for part in self._data.parts}
        check_choice("response", response, parts)
        return Fit(parts[response])

    @property
    def plot(self) -> FitPlots:
        """Figures, such as `plot.alpha()` and `plot.map(grid)`. Each takes and returns axes.

        Examples
        --------
        >>> axes = fit.plot.contributions()
        """
        return FitPlots(self._data)

    @property
    def posterior(self) -> xr.Dataset:
        """Draws of the parameters over `chain` and `draw`, in the cube's own units.

        Both models have the response's `beta_y` (term), its noise `tau2_y`, and the variance
        `sigma2_v` and decay `phi_v` of its spatial residual. With a `transform`, they are on the
        transformed scale. Decays over distance are per coordinate unit.

        The factor model adds the features' `weight` (feature) and the learned `scale` (group) of
        the weights, and a variance such as `sigma2_stand_offset` for each of its `groups`. The
        joint model adds `sigma2_u`, `a`, `gamma`, `c`, `tau2_z` (height), `alpha` (knot) and
        `beta_z` (height, term). The manual's glossary explains each.

        The attributes record the model, the method, its seed, its time in seconds, the `options`
        of the call, any `warnings` that it gave, and any learned `power`.

        Examples
        --------
        >>> fit.posterior["weight"].dims
        ('chain', 'draw', 'feature')
        """
        return self._data.posterior

    @posterior.setter
    def posterior(self, draws: xr.Dataset) -> None:
        self._data, self._overview = replace(self._data, posterior=draws), None

    def summary(self, *, interval: float = 0.95) -> pd.DataFrame:
        """A table with a row for each element of each parameter, in the units of `posterior`.

        The columns are `median`, `lower` and `upper` (the central `interval`), `mean`, `sd`,
        `r_hat`, `ess_bulk` and `ess_tail`.

        Examples
        --------
        >>> noise = fit.summary(interval=0.9).loc["tau2_y"]
        >>> bool(0 < noise["lower"] < noise["median"] < noise["upper"])
        True
        """
        return summary_table(self.posterior, check_interval(interval))

    def to_datatree(self) -> xr.DataTree:
        """A copy of the fit in ArviZ's groups.

        ArviZ 1 takes it as it is: `arviz.summary(fit.to_datatree())`. ArviZ 0.23 takes no DataTree
        until it is converted: `arviz.summary(arviz.from_datatree(fit.to_datatree()))`. Both take
        `fit.posterior`. For `arviz.plot_trace`, choose a few parameters with `var_names`.

        Returns
        -------
        xarray.DataTree
            `posterior`, as `Fit.posterior`; `sample_stats` (chain, draw); `observed_data`, the
            response (space) and the signal (space, height) in the cube's units; and
            `constant_data`, the covariates' `design` (space, term) and u's `scale` (height).
            A predictive process adds `u_knots` and `v_knots` there: (knot, axis), x and y. A
            slash in a name, which a DataTree cannot have, becomes an underscore.

        Examples
        --------
        >>> sorted(fit.to_datatree().children)
        ['constant_data', 'observed_data', 'posterior', 'sample_stats']
        """
        return to_datatree(self._data)

    @takes_accept
    def predict(
        self,
        target: xr.Dataset,
        *,
        draws: int = 100,
        interval: float = 0.95,
        chunks: Any = None,
        signal: bool | ArrayLike = False,
        latent: bool = False,
        support: bool = False,
        accept: Accept = (),
    ) -> xr.Dataset:
        """Summarise the predictive distribution at points, or lazily on a grid.

        Each place is conditioned on the fitted data and on its own profile, if it has one. No
        random numbers are used, so a value does not depend on chunks or on the other places.

        Parameters
        ----------
        target
            Points (`x` and `y` over `space`) or a grid (`y`, `x`), with the fit's covariates. It
            may hold a boolean `mask` and a signal. Another CRS, other units, percent or counts
            and narrower bins are converted to the fit's where that is exact, or else refused.
        draws
            How many posterior draws to average over. The factor model pools all, at no cost.
        interval
            The probability between the lower and the upper bound.
        chunks
            Pixels along a tile's side, or sizes by dimension. None follows a memory budget.
        signal
            Predict the signal too (`<signal>_*` over `height`): at the cube's heights, or at those
            listed, in metres.
        latent
            Predict the factors (`k_*` over `factor`) or the joint model's u (`u_*` over `knot`)
            and, if the model has it, v (`v_*`).
        support
            Also give `novelty`, above 1 where profile or covariates are unlike anything fitted,
            and `lidar_distance` and `plot_distance`, in ground metres to the nearest fitted one.
            A place with its own profile is at no distance from LiDAR. A fit with no profiles, or
            with no coordinates, lacks that distance.
        accept
            The name that a refusal gave, or a list of them, for input that is right as it is.

        Returns
        -------
        xarray.Dataset
            On the target's coordinates: `<response>_mean`, `_sd`, `_median`, `_lower` and `_upper`
            of a new plot, noise included, in the response's units. They are NaN where the target
            is masked or lacks a covariate. Grids are single precision. Classes have instead
            `<response>_probability` over `category`, and the most probable, `<response>_class`:
            the class itself at points, and on a grid its place along `category`.

        Warns
        -----
        XlidarWarning
            Once, with the share affected, if many places are novel. A grid warns when computed.

        Examples
        --------
        >>> maps = fit.predict(grid)
        >>> sorted(maps)
        ['agb_lower', 'agb_mean', 'agb_median', 'agb_sd', 'agb_upper']
        >>> maps["agb_median"].compute().shape
        (10, 20)
        """
        options = {"draws": draws, "interval": interval, "chunks": chunks}
        return predict(self._data, target, **options, signal=signal, latent=latent, support=support)

    @takes_accept
    def sample(
        self,
        target: xr.Dataset,
        *,
        draws: int = 100,
        seed: int | None = None,
        signal: bool | ArrayLike = False,
        accept: Accept = (),
    ) -> xr.Dataset:
        """Draw the response jointly over points or a grid, parameter uncertainty included.

        An error that all plots share, such as that of NASA's model, is not in these draws. It is in
        those of `aggregate`.

        Parameters
        ----------
        target
            As for `predict`. The fitted cube itself gives replicated data. In the joint model, the
            target's profiles also inform the places around them.
        draws
            How many.
        seed
            The same seed and target give the same draws, whatever the chunks or the scheduler.
        signal
            At points, draw profiles too, at the cube's heights or at those listed, in metres.
            These are joint over height, but not between places.
        accept
            As for `predict`.

        Returns
        -------
        xarray.Dataset
            The response, in its own units, over `draw` and the target's dimensions. A grid's is
            lazy, except for a coarse first pass. Several responses are drawn together. Classes are
            as `predict` gives them.

        Examples
        --------
        >>> agb = fit.sample(grid, draws=50, seed=0)["agb"]
        >>> (agb > 100).mean(["y", "x"]).shape  # each draw's share of the area above 100 Mg/ha
        (50,)
        """
        return sample(self._data, target, draws=draws, seed=seed, signal=signal)

    @takes_accept
    def aggregate(
        self,
        target: xr.Dataset,
        polygons: Any,
        *,
        id: str | None = None,
        estimator: str = "model",
        strata: str | None = None,
        clusters: str | None = None,
        shared_error: float = 0.0,
        draws: int = 500,
        seed: int | None = None,
        interval: float = 0.95,
        accept: Accept = (),
    ) -> xr.Dataset:
        """Estimate the mean and the total of each polygon or zone.

        The factor model's intervals allow for how the areas differ beyond what their LiDAR shows,
        whether or not they were the fit's `groups`.

        Parameters
        ----------
        target
            As for `predict`. Pixels count by the area of them that a polygon covers, with a
            correction at sharp edges. Points count equally, and give means only.
        polygons
            A GeoDataFrame, a GeoSeries or a path, in any CRS; they may overlap. Or the name of a
            variable of the target, whose values are the zones.
        id
            The polygons' column that labels `area`. None takes their index.
        estimator
            "model" uses joint draws. The others need plots that are a probability sample:
            "assisted" corrects the map by its errors at the plots, each left out in turn, and
            "plots" uses them alone.
        strata, clusters
            For "assisted" and "plots", variables of the fitted cube that say how the plots were
            sampled. The strata's areas come from the target's variable of the same name. Plots
            that evidently lie in clusters are refused until `clusters` names them, and so are
            plots whose response is blank. A satellite's tracks are clusters unasked.
        shared_error
            The relative standard deviation of an error common to all plots, as from an allometry.
        draws, seed
            As for `sample`.
        interval
            The probability between the lower and the upper bound.
        accept
            As for `predict`.

        Returns
        -------
        xarray.Dataset
            Over `area`, in the polygons' order with their columns, or by sorted zone:
            `<response>_mean`, `_sd`, `_median`, `_lower` and `_upper` of each mean, in the
            response's units; the same as `<response>_total_*` if those are an amount per area;
            `hectares`, the part that is on the grid and not masked, or the number of `points`;
            `polygon_hectares`; `plots`, the number fitted in it; `lidar_share`, the part that has
            LiDAR; `novel_share`, the part that is unlike anything fitted; and
            `<response>_<source>_share` for each source of the variance. "model" adds `_draws`,
            over `draw` too. The others count only the `plots` that the estimate rests on, and add
            the `reason` where there is no estimate.
            For classes the mean is each `category`'s share of the area, and the total its hectares.
            `.lidarbhm.to_table` writes it, with a row for all the areas together, which it works
            out from the coordinate `xlidar_record_<response>`.

        Examples
        --------
        >>> zoned = grid.assign(owner=xr.where(grid["x"] < 528_150, "Town", "State"))
        >>> owners = fit.aggregate(zoned, "owner", seed=0)
        >>> owners["hectares"].to_series().round(2).to_dict()
        {'State': 2.25, 'Town': 2.25}
        """
        options = AreaOptions(id, estimator, strata, clusters, shared_error, draws, seed, interval)
        return aggregate(self._data, target, polygons, options)

    @takes_accept
    def change(
        self,
        before: xr.Dataset,
        after: xr.Dataset,
        polygons: Any = None,
        *,
        id: str | None = None,
        shared_error: float = 0.0,
        draws: int = 500,
        seed: int | None = None,
        interval: float = 0.95,
        chunks: Any = None,
        accept: Accept = (),
    ) -> xr.Dataset:
        """Estimate the gain or loss between two dates, by place or by area.

        Errors that are common to both dates cancel, as they would not between two separate maps.

        Parameters
        ----------
        before, after
            Targets, as for `predict`, of the same points or grid. Each has the fit's `time`, as a
            scalar or by site, and any signals of that date.
        polygons
            As for `aggregate`; zones are a variable of `after`. None gives each place's change.
        id, shared_error, draws, seed
            With polygons, as for `aggregate`.
        interval
            The probability between the lower and the upper bound.
        chunks
            Without polygons, as for `predict`.
        accept
            As for `predict`.

        Returns
        -------
        xarray.Dataset
            What `predict` or `aggregate` gives, for a response named `<response>_change`: its value
            after, less that before, in its own units.

        Examples
        --------
        >>> later = ds.assign(agb=ds["agb"] + 20, signal=np.nan * ds["signal"], year=2025)
        >>> twice = xr.concat([ds.assign(year=2020), later], "space", data_vars="all")
        >>> timed = twice.lidarbhm.fit(time="year", method="laplace", seed=0)
        >>> flown = ds.dropna("space", how="all", subset=["signal"])
        >>> gain = timed.change(flown.assign(year=2020), flown.assign(year=2025))
        >>> int(gain["agb_change_mean"].mean().round(-1))
        20
        """
        change = Change.of(self._data, before)
        if polygons is None:
            if id is not None or shared_error:
                raise InputError("id and shared_error belong to the change of polygons or zones.")
            return Fit(change).predict(after, interval=interval, chunks=chunks)
        return Fit(change).aggregate(
            after,
            polygons,
            id=id,
            shared_error=shared_error,
            draws=draws,
            seed=seed,
            interval=interval,
        )

    @takes_accept
    def score(
        self,
        holdout: xr.Dataset,
        *,
        draws: int = DRAWS,
        interval: float = 0.95,
        accept: Accept = (),
    ) -> xr.Dataset:
        """Score the predictions of plots and profiles that the fit has not seen.

        Parameters
        ----------
        holdout
            A target, as for `predict`, with the response, the signal or both; NaN where not
            measured. If it has the fit's `response_sd`, that error widens the predictions.
        draws, interval
            As for `predict`.
        accept
            As for `predict`.

        Returns
        -------
        xarray.Dataset
            `rmspe`, `crps`, `grs`, `coverage` (0 to 1) and `width`, each from a mean over `n`
            values on their original scale, and NaN where `n` is zero. They lie over `target`:
            "signal", "response" and the two pooled, "joint", all without the holdout's LiDAR; and
            "response_given_signal", where each plot has its own profile if there is one. Likewise
            `bias`, the mean of predicted less observed; `relative_rmse`, `rmspe` as a fraction of
            the observed mean; and `r2`, one less the mean squared error over the observed variance.
            Classes have `brier`, `log_loss`, `accuracy` and `n`. With several responses, each
            score starts with its response's name, as do the results of `residuals` and `criteria`.

        Examples
        --------
        >>> held = ds["stand"] % 5 == 0
        >>> rest = ds.isel(space=~held).lidarbhm.fit(method="laplace", seed=0)
        >>> error = rest.score(ds.isel(space=held))["rmspe"]
        >>> bool(error.sel(target="response_given_signal") < error.sel(target="response"))
        True
        """
        return score(self._data, holdout, draws=draws, interval=interval)

    @takes_accept
    def validate(
        self,
        target: xr.Dataset | None = None,
        *,
        interval: float = 0.95,
        seed: int | None = None,
        progress: bool = True,
        accept: Accept = (),
    ) -> xr.Dataset:
        """Foretell the error of a map, and test the intervals of its areas, on the fitted data.

        Plots and profiles are left out in whole squares and clusters, as far from the rest as the
        target's places are from the data. It takes about as long as two fits.

        Parameters
        ----------
        target
            The map's grid or points, as for `predict`; a large one is sampled. None is the ground
            that the data span.
        interval
            The probability of the intervals that are tested.
        seed
            Fixes the folds and the draws.
        progress
            Show a progress bar.
        accept
            As for `predict`.

        Returns
        -------
        xarray.Dataset
            The variables of `score`, over `check`. "plots" is the map against the response, with
            LiDAR on its `lidar_share`. "lidar" is the map without LiDAR against the map with it.
            Over `ground`, "with LiDAR" and "without LiDAR": `map_rmspe`, `map_r2`, `map_coverage`
            and `map_n`, against the response. Over `hectares`: `area_coverage`, how often the
            intervals of left-out squares held their means; `areas`, their number; and `too_narrow`,
            where the shortfall is beyond chance. What cannot be told is NaN. `map_distance` and
            `left_out_distance` show how well the distances were matched. With several responses,
            each score starts with its response's name.

        Warns
        -----
        XlidarWarning
            If the map lies much farther from the data than any of them can be left out.

        Examples
        --------
        >>> error = fit.validate(grid, seed=0, progress=False)["map_rmspe"]
        >>> bool(error.sel(ground="with LiDAR") < error.sel(ground="without LiDAR"))
        True
        """
        return validate(self._data, target, interval=interval, seed=seed, progress=progress)

    def residuals(self, *, draws: int = DRAWS) -> xr.Dataset:
        """Compare each fitted plot with its prediction from its own profile and all other data.

        The parameters are those of the whole fit, so it takes no refitting. In a fit with a time,
        all the visits to a plot are left out together.

        Parameters
        ----------
        draws
            As for `predict`.

        Returns
        -------
        xarray.Dataset
            Over `space`, in the cube's order: `observed`, `predicted` and `residual`, the first
            less the second, in the response's units; and `standardised`, the residual over its
            predictive standard deviation. The cube's other variables are coordinates. If the cube
            has no index, `space` is each plot's position in it. Classes have `observed`,
            `predicted` and `probability`.

        Examples
        --------
        >>> plots = fit.residuals()
        >>> plots.sizes["space"]
        150
        >>> worst = plots.isel(space=abs(plots["standardised"]).argmax("space"))
        """
        return residuals(self._data, draws=draws)

    @takes_accept
    def plan(
        self,
        candidates: xr.Dataset,
        n: int,
        measure: str = "plot",
        *,
        draws: int = 500,
        accept: Accept = (),
    ) -> xr.Dataset:
        """Choose where to measure next.

        Each site in turn is the one that most reduces the candidates' own predictive variances and
        that of their mean, with equal weight. The same call gives the same plan.

        Parameters
        ----------
        candidates
            A target, as for `predict`: the places that matter, and that can be visited. Of many
            thousands, a sample stands for the rest.
        n
            How many sites, up to 2,000. None is at a place that has that measurement already,
            or in a fit with a time, that has it within nine months of the candidate's date.
        measure
            "plot" for field plots, or "lidar" for footprints.
        draws
            How many posterior draws stand for the parameters' uncertainty.
        accept
            As for `predict`.

        Returns
        -------
        xarray.Dataset
            The sites over `space`, best first, with the candidates' CRS and their variables other
            than profiles. `order` counts from one. `expected_sd` is the standard deviation of the
            candidates' mean once that site and those before it are fitted too, in the response's
            units; its attribute `before` is that with none. If points have no index, `space` is
            each one's position among them.

        Examples
        --------
        >>> sites = fit.plan(grid, 3)
        >>> sites["order"].values.tolist()
        [1, 2, 3]
        """
        return plan(self._data.of_numbers("plan"), candidates, n, measure, draws=draws)

    def criteria(self, *, draws: int = DEVIANCE_DRAWS) -> dict[str, float]:
        """Criteria for choosing among fits of the same data. Smaller `dic` and `d` are better.

        Parameters
        ----------
        draws
            How many posterior draws the deviance is averaged over. `g` and `p` use 100 at most.

        Returns
        -------
        dict
            `dic` and its effective number of parameters `p_d`, with u and v integrated out; `g`,
            the summed squared error of replicated data's means, `p`, their summed variance, and
            `d = g + p`, in the data's units squared.

        Examples
        --------
        >>> sorted(fit.criteria(draws=20))
        ['d', 'dic', 'g', 'p', 'p_d']
        """
        return criteria(self._data, draws=draws)

    @takes_accept
    def report(
        self,
        path: str | os.PathLike[str],
        maps: xr.Dataset | None = None,
        areas: xr.Dataset | None = None,
        holdout: xr.Dataset | None = None,
        *,
        validation: xr.Dataset | Literal[False] | str | None = None,
        by_design: xr.Dataset | str | None = None,
        title: str | None = None,
        biomass: bool | str | list[str] | None = None,
        carbon_fraction: float = 0.47,
        inputs: Mapping[str, Any] | None = None,
        warnings: Iterable[Any] = (),
        overwrite: bool = False,
        progress: bool = True,
        accept: Accept = (),
    ) -> None:
        """Write one HTML file, for readers with no statistical training, that needs nothing else.

        It opens with the estimate, its interval, and how far the map's own test says to trust it.
        Then come the maps, the table of areas, the notes, and what is needed to repeat the work.

        Parameters
        ----------
        path
            A local `.html` file.
        maps
            This fit's `predict` on a grid, best with `support=True`. It is never held whole, but a
            lazy one is predicted again: write a large map first, and pass the opened store.
        areas
            This fit's `aggregate`. Without it there is no total. Either may be its `change`.
        holdout
            Further plots to score, as for `score`.
        validation
            This fit's `validate` for the map's target. None runs it here, for the ground that the
            data span. False leaves the map untested, and the page says so; text also says why.
        by_design
            This fit's `aggregate` of the same areas by the estimator "assisted" or "plots", whose
            estimate for the whole then stands beside the model's. Or text on why there is none.
        title
            The page's heading.
        biomass
            Whether the response is dry biomass, whose carbon and CO₂ are then given. None goes by
            its name, such as `agb`. Of several responses, name those that are. Either way, the
            units must be a mass by area.
        carbon_fraction
            The share of dry biomass that is carbon.
        inputs
            More to list under "How to repeat this", by name: files, readers' options, a command.
        warnings
            More to list, such as the readers': text, or what `warnings.catch_warnings` recorded.
            Those of the fit, the maps and the areas are listed anyway.
        overwrite
            Replace a file that is there.
        progress
            Show a progress bar while it validates.
        accept
            As for `predict`.

        Examples
        --------
        >>> areas = fit.aggregate(grid.assign(estate=1), "estate", seed=0)
        >>> fit.report("report.html", areas=areas)
        """
        write_report(
            self._data,
            path,
            maps,
            areas,
            holdout,
            validation=validation,
            by_design=by_design,
            title=title,
            biomass=biomass,
            carbon_fraction=carbon_fraction,
            inputs=inputs,
            warnings=warnings,
            overwrite=overwrite,
            progress=progress,
        )

    def save(self, path: Any, *, overwrite: bool = False) -> None:
        """Write a Zarr store that `xlidar.load` opens, in this release and in every later one.

        Parameters
        ----------
        path
            A folder, an fsspec URL or a Zarr store. A folder appears whole or not at all.
        overwrite
            Replace a Zarr store that is there. Anything else there is never replaced.

        Examples
        --------
        >>> fit.save("fit.zarr")
        >>> fit.save("fit.zarr", overwrite=True)
        """
        saved_fits.save(self._data, path, overwrite=overwrite)


@takes_accept
def compare(
    fits: Mapping[str, Fit], holdout: xr.Dataset | None = None, *, accept: Accept = ()
) -> pd.DataFrame:
    """A table with a column for each of some named fits of the same data.

    The rows are the keys of `Fit.criteria`; with a `holdout`, each of `Fit.score` for each target,
    such as `response_given_signal_rmspe`; and the `seconds` that the fit took. Each is in the units
    of the method that it comes from. `accept` is as for `Fit.predict`.

    Examples
    --------
    >>> ds = xlidar.datasets.forest()  # synthetic
    >>> quick = {"method": "laplace", "seed": 0}
    >>> fits = {"one": ds.lidarbhm.fit(factors=1, **quick), "auto": ds.lidarbhm.fit(**quick)}
    >>> xlidar.compare(fits).loc["dic"].index.tolist()
    ['one', 'auto']
    """
    given = list(fits.values()) if isinstance(fits, Mapping) else []
    if not given or not all(isinstance(fit, Fit) for fit in given):
        raise InputError(f"fits must map names to fits, as in {{'name': fit}}; got {fits!r:.80}.")
    return comparison_table({name: fit._data for name, fit in fits.items()}, holdout)


def load(path: Any) -> Fit:
    """Open a fit that `Fit.save` wrote to a folder, an fsspec URL or a Zarr store.

    It has the saved fit's draws, shapes and units, and needs no cube to predict.

    Examples
    --------
    >>> ds = xlidar.datasets.forest()  # synthetic
    >>> fit = ds.lidarbhm.fit(method="laplace", seed=0)
    >>> fit.save("fit.zarr")
    >>> xlidar.load("fit.zarr").posterior.equals(fit.posterior)
    True
    """
    return Fit(saved_fits.load(path))
