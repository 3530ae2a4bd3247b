"""One run of a command: check what is quick to check, then fit, map and report.

`map` saves its fit and goes on from the saved one, so it gives what `fit` and then `predict` do,
whether or not it was resumed.
"""

import json
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from click import ClickException
from tqdm.dask import TqdmCallback

import xlidar
from xlidar.cli.fitted_groups import FittedGroups, fitted_groups
from xlidar.cli.groups import choose_groups, with_labels
from xlidar.cli.inputs import (
    area_variable,
    check_pixels,
    check_responses,
    check_table,
    columns_of,
    find_flights,
    in_cube,
    radius_of,
    read_area,
    read_table,
)
from xlidar.cli.messages import Messages, flag
from xlidar.cli.recipe import (
    OF_THE_RUN,
    RECIPE,
    check_flight,
    command_line,
    inherit_accepted,
    inherit_covariates,
    inherit_metrics,
    inherit_options,
    recipe_of,
)
from xlidar.cli.results_folder import (
    CHANGE_REPORT,
    CHANGES,
    FIT,
    MAPS,
    REPORT,
    Results,
    cache_in,
    fingerprint,
)
from xlidar.cli.spelling import by_response, responses
from xlidar.cube.unlocated import is_located
from xlidar.doubts import accepting
from xlidar.errors import without_warnings
from xlidar.evaluate.measurements import read_holdout
from xlidar.geo.crs import crs_of
from xlidar.geo.georeference import write_crs
from xlidar.io.sites_and_cells import ADDED
from xlidar.lidar.files import READER_OPTIONS
from xlidar.lidar.flights import Covariates, RemoteSensing
from xlidar.lidar.gaps import AreaSample
from xlidar.lidar.metrics import Metrics, metric_labels
from xlidar.lidar.plot_metrics import with_own_metrics

_HELD_BYTES = 2**29  # of profiles, which the map and the totals then read once between them
_OF_A_CUBE = (*ADDED, "mask", "match_distance", "footprint_area")  # names that are not free


class Job:
    """Making one checks the options and the names of the files, and writes nothing."""

    def __init__(self, command: str, options: dict[str, Any], messages: Messages) -> None:
        self.messages, self.out = messages, Path(options["out"])
        self.options = {key: each for key, each in options.items() if each not in (None, ())}
        self.covariates = dict(each.split("=", 1) for each in options["covariate"])
        if len(self.covariates) < len(options["covariate"]):
            raise ClickException("Each --covariate needs a name of its own.")
        if options.get("clusters") and options["estimator"] == "model":
            raise ClickException("--clusters belongs to --estimator assisted and plots.")
        self.saved = self._open_fit() if command == "predict" else None
        recipe = recipe_of(self.saved) if self.saved else None
        self.inherited = inherit_accepted(recipe, options) if recipe else []
        with accepting(self.inherited):
            self._prepare(command, options, recipe)

    def _prepare(self, command: str, options: dict[str, Any], recipe: Any) -> None:
        metrics = self._find_metrics(recipe)
        flights = find_flights(self.options, cache_in(self.out), recipe["bands"] if recipe else {})
        self.area = read_area(options) if options["area"] else None
        time = self.options.get("time")
        radius = radius_of(self.options)
        classes, missing = (self.options.get(key, ()) for key in ("classes", "covariate_missing"))
        covariates = Covariates(self.covariates, classes, missing, metrics)
        self.sensing = RemoteSensing(flights, time, covariates, radius, self.area)
        if recipe is None:
            self._check_model()
        else:
            self._check_against(recipe)
        self.is_mapping = command != "fit"

        named = [self.options.get(key) for key in ("plots", "area", "fit", "holdout", "terrain")]
        named.append(self.options.get("metrics"))
        files = [*map(Path, filter(None, [*named, *self.covariates.values()]))]
        files += [file for each in flights for file in each.files]
        asked = {flag(key): each for key, each in self.options.items() if key not in OF_THE_RUN}
        asked.pop("--accept", None)  # which changes no value, so a refused job can go on with it
        self.command = command_line(command, options)
        self.prints = {str(file): fingerprint(file) for file in files}
        mapped = [*MAPS, *(*CHANGES, CHANGE_REPORT) * (len(flights) > 1)]
        self.names = [FIT] * (self.saved is None) + mapped * self.is_mapping + [REPORT]
        self.results = Results(
            self.out,
            self.names,
            {"the command": command, "xlidar": xlidar.__version__, **asked, **self.prints},
            files,
            overwrite=options["overwrite"],
            resume=options["resume"],
        )

    @property
    def metrics(self) -> Metrics | None:
        return self.sensing.covariates.metrics

    def run(self) -> None:
        with accepting(self.inherited), self.results.noting_refusal(), self._scheduler():
            if self.saved is None and not self.results.has(FIT):
                self._fit()
            fit = self.saved or xlidar.load(self.results.folder / FIT)
            recipe = recipe_of(fit)
            for line in recipe["warnings"]:
                self.messages.warn(line)
            crs = recipe["crs"] or self.sensing.crs_without_plots()
            if self.saved is None and self.metrics:
                self._keep_fitted_metrics(fit, recipe)
            groups = self._fitted_groups(fit, recipe, crs)
            grids = self._grids(crs, recipe["bins"])
            for each in groups:
                grids = list(map(each.add_to_grid, grids))
            holdout = self._holdout(fit, recipe, crs, groups)
            self.results.begin()
            if holdout is not None:  # Refuse it now, and not after the map.
                with without_warnings():
                    read_holdout(fit._data, holdout)
            if not all(map(self.results.has, self.names)):
                grids = list(map(self._held, grids))
                reports = {REPORT: self._map(fit, grids[-1]) if grids else (None, None)}
                if len(grids) > 1:
                    reports[CHANGE_REPORT] = self._change(fit, *grids)
                for name, (maps, areas) in reports.items():
                    self._report(name, fit, maps, areas, holdout)
        self.results.finish()
        self.messages.say(f"{self.out} has {', '.join(self.names)}.")

    def _scheduler(self) -> AbstractContextManager[Any]:
        if "scheduler" not in self.options:
            return nullcontext()
        from distributed import Client

        try:
            return Client(self.options["scheduler"])
        except (OSError, ValueError) as error:
            raise ClickException(f"--scheduler cannot be reached: {error}") from error

    def _open_fit(self) -> xlidar.Fit:
        """Load the fit of `predict`, and fill in the options from its recipe."""
        path = Path(self.options.get("fit", self.out))
        path = path / FIT if (path / FIT).exists() else path
        if path == self.out and "fit" not in self.options:
            raise ClickException(f"{self.out} has no {FIT}. Name a saved fit with --fit.")
        recipe = recipe_of(fit := xlidar.load(path))
        there = self.out / FIT
        if there.exists() and fingerprint(there) != fingerprint(path):
            raise ClickException(
                f"{there} is another fit, which these maps would seem to be of. Pass another --out."
            )
        self.options = inherit_options(recipe, self.options) | {"fit": str(path)}
        self.covariates = inherit_covariates(recipe, self.covariates)
        return fit

    def _find_metrics(self, recipe: Any) -> Metrics | None:
        options = self.options
        if self.saved:
            if metrics := inherit_metrics(recipe, self.saved._data.schema, options):
                options["metrics"] = metrics.path
            return metrics
        if "metrics" not in options:
            return None
        if "time" in options:
            raise ClickException(
                "--metrics are of one date, so they cannot show change. Leave out --time, or give "
                "dated --lidar in their place."
            )
        path = options["metrics"]
        return Metrics(path, metric_labels(path), options.get("covariate_missing", ()))

    def _keep_fitted_metrics(self, fit: xlidar.Fit, recipe: dict[str, Any]) -> None:
        """Read only the bands that the fit kept, under its names, as `predict` would."""
        metrics = inherit_metrics(recipe, fit._data.schema, self.options)
        covariates = replace(self.sensing.covariates, metrics=metrics)
        self.sensing = replace(self.sensing, covariates=covariates)

    def _check_against(self, recipe: dict[str, Any]) -> None:
        for flight in self.sensing.flights:
            check_flight(recipe, flight, self.options)
        for name in recipe["bands"]:
            if name not in self.sensing.signals:
                self.messages.warn(f"The map is made without the fit's {name}. Pass --signal.")

    def _check_model(self) -> None:
        options, names = self.options, list(map(in_cube, responses(self.options)))
        if options["model"] != "factors" and (
            names[1:] or self.sensing.signals or "time" in options
        ):
            raise ClickException("Several responses, --time and --signal need --model factors.")
        for key in ("groups", "plot_area") if options["model"] != "factors" else ():
            if key in options:
                raise ClickException(f"{flag(key)} needs --model factors.")
        if "lidar" not in options:
            if options["model"] != "factors":
                raise ClickException("--model joint needs --lidar. Metrics alone need the default.")
            for key in ("signal", "bins", *READER_OPTIONS):
                if key in options:
                    raise ClickException(f"{flag(key)} goes with --lidar. Leave it out.")
        named: dict[str, Any] = {
            "response": names,
            "time": self._given("time").values(),
            "covariate": self.covariates,
            "signal": self.sensing.signals,
            "groups": dict.fromkeys(map(in_cube, options.get("groups", ()))),
        }
        taken = {"signal", "mask", "height"}
        for option, own in named.items():
            if twice := [name for name in own if name in taken or [*own].count(name) > 1]:
                raise ClickException(
                    f"A {flag(option)} cannot be named {twice[0]}, which is taken."
                )
            taken.update(own)

    def _fit(self) -> None:
        options, sensing = self.options, self.sensing
        names = list(map(in_cube, responses(options)))
        plots = self._read_plots(options["plots"], options, options.get("groups", ()))
        check_responses(plots, options)
        plots = sensing.on_a_plane(plots)
        check_table(plots, options)
        if not is_located(plots) and options.get("estimator", "model") != "model":
            raise ClickException(
                f"--estimator {options['estimator']} needs the plots' coordinates, to find those "
                "in each polygon. Give them, or leave it out."
            )
        plots = self._with_sizes_and_metrics(plots, options["plots"])
        taken = [*_OF_A_CUBE, *self.covariates, *sensing.signals]
        groups, plots = choose_groups(plots, self.area, options, taken)
        cube, bins = self._cube(plots, names)
        groups, cube = with_labels(cube, groups)
        covariates = sensing.covariates.names
        if self.metrics:
            self.metrics.check_varied(cube)
            cube, covariates[-1] = self.metrics.plainly_named(cube)

        self.results.begin()
        inputs = [f"{len(bins) - 1} bins up to {bins[-1]:g} m"] if bins else []
        inputs += [f"{len(self.metrics.labels)} metric(s)"] if self.metrics else []
        self.messages.say(f"Fitting {', '.join(names)} on {' and '.join(inputs)}")
        for each in groups:
            self.messages.say(f"Groups: {each.describe()}")
        of_factors: dict[str, Any] = {}
        if options["model"] == "factors":
            of_factors["groups"] = [each.variable for each in groups]
            of_factors["plot_area"] = area_variable(options)
        signal = ["signal", *sensing.signals] if sensing.signals else "signal"
        errors = list(map(by_response(options, "response_sd").get, responses(options)))
        fit = cube.lidarbhm.fit(
            **self._given("model", "time", "method", "draws", "seed"),
            response=names if names[1:] else names[0],
            response_sd=errors if names[1:] else errors[0],
            signal=signal if bins else None,
            covariates=covariates,
            progress=not self.messages.quiet,
            **of_factors,
        )
        fitted = {each.name: each.labels for each in fit._data.schema.groups}
        recipe: dict[str, Any] = {
            "command": self.command,
            "options": {key: each for key, each in options.items() if key not in OF_THE_RUN},
            "kind": sensing.lidars[0].kind if bins else None,
            "bins": bins,
            "covariates": {key: (file, self.prints[file]) for key, file in self.covariates.items()},
            "groups": [each.stored(fitted[each.variable]) for each in groups],
            "warnings": self.messages.warnings,
        }
        if self.metrics:
            recipe["metrics"] = {
                "file": self.metrics.path,
                "fingerprint": self.prints[self.metrics.path],
                "labels": self.metrics.labels,
            }
        fit.posterior = fit.posterior.assign_attrs({RECIPE: json.dumps(recipe)})
        fit.save(self.results.folder / FIT)

    def _read_plots(self, path: str, options: dict[str, Any], groups: Sequence[str]) -> xr.Dataset:
        """With any columns that they have of these groups and of the metrics."""
        return read_table(path, options, [*groups, *(self.metrics.labels if self.metrics else ())])

    def _with_sizes_and_metrics(self, plots: xr.Dataset, path: str) -> xr.Dataset:
        if self.metrics:
            names = list(map(in_cube, responses(self.options)))
            plots = with_own_metrics(plots, self.metrics, columns_of(plots), names, path)
        return self.sensing.with_sizes(plots)

    def _cube(self, plots: xr.Dataset, names: list[str]) -> tuple[xr.Dataset, list[float]]:
        """What is fitted, and the edges of any bins."""
        sensing = self.sensing
        if not is_located(plots):
            with without_warnings():
                self._grids(sensing.crs_without_plots(), [])
            return plots, []
        area_sample = sensing.sample_area(plots)
        self._read_ahead(plots, area_sample)
        if not sensing.lidars:
            return sensing.without_profiles(plots), []
        bins = self.options.get("bins") or sensing.choose_bins(plots)
        return sensing.cube(plots, bins, names, area_sample), bins

    def _read_ahead(self, plots: xr.Dataset, area_sample: AreaSample) -> None:
        """Check the later steps' inputs now. Then read the clouds once for all the steps."""
        crs, bins, lidars = plots.rio.crs, self.options.get("bins"), self.sensing.lidars
        self.sensing.check_rasters(plots, area_sample)
        with without_warnings():
            self._grids(crs, bins or [0, 1, 2])
            pixels = [self._pixels(crs)] if self.is_mapping else []
            held = [self._held_out(crs)] if "holdout" in self.options else []
        probes = self.sensing.probes(area_sample)
        for lidar in lidars:
            files = f"{len(lidar.files):,} file(s)"
            self.messages.say(f"Reading {lidar.kind} from {files} at {plots['x'].size:,} plots")
            others = pixels * (lidar in (lidars[0], lidars[-1])) + held
            lidar.read_ahead(plots, others + probes, bins, self.sensing.radius)

    def _pixels(self, crs: Any) -> xr.Dataset:
        pixels = xlidar.grid(self.area, resolution=self.options["resolution"], crs=crs)
        check_pixels(pixels, self.area, self.options["resolution"])
        return pixels

    def _held_out(
        self, crs: Any, groups: Sequence[str] = (), *, is_fit_located: bool = True
    ) -> xr.Dataset:
        path = self.options["holdout"]
        plots = self._read_plots(path, self.options | {"clusters": None}, groups)
        if is_located(plots):
            plots = write_crs(plots, crs_of(plots) or crs).lidarbhm.to_crs(crs)
        elif is_fit_located:
            raise ClickException(
                f"The fitted plots have coordinates, so those of {path} need them too."
            )
        check_table(plots, self.options, path)
        return self._with_sizes_and_metrics(plots, path)

    def _fitted_groups(
        self, fit: xlidar.Fit, recipe: dict[str, Any], crs: Any
    ) -> list[FittedGroups]:
        named = self.options.get("groups", ()) if self.saved else ()
        stored = recipe.get("groups", [])
        return fitted_groups(fit._data.schema.groups, stored, self.area, named, crs)

    def _grids(self, crs: Any, bins: Any) -> list[xr.Dataset]:
        """Those to map: of the first date, if there are several, and of the last."""
        return self.sensing.grids(self._pixels(crs), bins) if self.is_mapping else []

    def _holdout(
        self, fit: xlidar.Fit, recipe: dict[str, Any], crs: Any, groups: list[FittedGroups]
    ) -> xr.Dataset | None:
        if "holdout" not in self.options:
            return None
        if self.sensing.is_airborne and recipe["command"] is None:
            raise ClickException("--holdout needs a fit of this command, which has a --radius.")
        columns = [str(each.groups.column) for each in groups if each.groups.is_of_plots]
        plots = self._held_out(crs, columns, is_fit_located=fit._data.schema.is_located)
        for each in groups:
            plots = each.add_to_plots(plots)
        return self.sensing.holdout(plots, recipe["bins"])

    def _held(self, grid: xr.Dataset) -> xr.Dataset:
        if "signal" not in grid or grid.nbytes >= _HELD_BYTES or "scheduler" in self.options:
            return grid
        with self._progress("Reading the area's LiDAR"):
            return grid.persist()

    def _map(self, fit: xlidar.Fit, grid: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
        self.messages.say(f"Mapping {grid.sizes['x']:,} by {grid.sizes['y']:,} pixels")
        return self._write(
            MAPS,
            partial(fit.predict, grid, support=True),
            partial(fit.aggregate, grid, **self._given("estimator", "clusters")),
        )

    def _change(self, fit: xlidar.Fit, *grids: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
        self.messages.say("Mapping the change")
        change = partial(fit.change, *self.sensing.comparable(grids))
        return self._write(CHANGES, change, change)

    def _given(self, *keys: str) -> dict[str, Any]:
        return {key: self.options[key] for key in keys if key in self.options}

    def _write(
        self, names: Sequence[str], by_pixel: Any, by_area: Any
    ) -> tuple[xr.Dataset, xr.Dataset]:
        """Write or finish a store. Write its GeoTIFF and tables anew, to agree with the report."""
        (store, raster, *tables), messages, folder = names, self.messages, self.results.folder
        # A resumed map warns only of its last tiles. The totals see them all, so they speak first.
        with warnings.catch_warnings(record=True) as of_map:
            by_pixel().lidarbhm.to_zarr(folder / store, resume=True, progress=not messages.quiet)
        maps = xr.open_zarr(folder / store)
        maps.lidarbhm.to_geotiff(
            folder / raster, overwrite=self.results.has(raster), progress=False
        )
        self.sensing.warn_of_gaps(maps)

        with self._progress("Totalling the polygons"):
            areas = by_area(self.area, **self._given("id", "shared_error", "seed"))
        for each in of_map:
            messages.warn_if_new(each.message)
        for name in tables:
            areas.lidarbhm.to_table(folder / name, overwrite=self.results.has(name))
        return maps, areas

    def _progress(self, step: str) -> AbstractContextManager[Any]:
        self.messages.say(step)
        return TqdmCallback(unit="task", leave=False, disable=self.messages.quiet or None)

    def _report(self, name: str, fit: xlidar.Fit, maps: Any, areas: Any, holdout: Any) -> None:
        self.messages.say(f"Writing {name}")
        recipe = recipe_of(fit)
        lidars = self.sensing.lidars
        files = sum(len(each.files) for each in lidars)
        inputs = {
            "Command": self.command,
            "Command of the fit": recipe["command"] if self.saved else None,
            "LiDAR": lidars and f"{lidars[0].kind}, in {files:,} file(s)",
            "Edges of the bins (m)": ", ".join(f"{edge:g}" for edge in recipe["bins"]),
            "Metrics": self.metrics and ", ".join(sorted(self.metrics.labels)),
        }
        fit.report(
            self.results.folder / name,
            maps,
            areas,
            holdout,
            title=self.options.get("title"),
            inputs={key: each for key, each in inputs.items() if each},
            warnings=self.messages.warnings,
            overwrite=self.results.has(name),
        )
