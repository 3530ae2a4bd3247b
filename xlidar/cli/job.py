"""What a command was asked to do: its checked options, and the inputs that its steps share."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr
from click import ClickException

import xlidar
from xlidar.cli.inputs import (
    check_pixels,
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
from xlidar.cli.spelling import responses
from xlidar.cube.unlocated import is_located
from xlidar.doubts import accepting
from xlidar.geo.crs import crs_of
from xlidar.geo.georeference import write_crs
from xlidar.lidar.files import READER_OPTIONS
from xlidar.lidar.flights import Covariates, RemoteSensing
from xlidar.lidar.metrics import Metrics, metric_labels
from xlidar.lidar.plot_metrics import with_own_metrics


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

    def keep_fitted_metrics(self, fit: xlidar.Fit, recipe: dict[str, Any]) -> None:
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
            "time": self.given("time").values(),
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

    def read_plots(self, path: str, options: dict[str, Any], groups: Sequence[str]) -> xr.Dataset:
        """With any columns that they have of these groups and of the metrics."""
        return read_table(path, options, [*groups, *(self.metrics.labels if self.metrics else ())])

    def with_sizes_and_metrics(self, plots: xr.Dataset, path: str) -> xr.Dataset:
        if self.metrics:
            names = list(map(in_cube, responses(self.options)))
            plots = with_own_metrics(plots, self.metrics, columns_of(plots), names, path)
        return self.sensing.with_sizes(plots)

    def pixels(self, crs: Any) -> xr.Dataset:
        pixels = xlidar.grid(self.area, resolution=self.options["resolution"], crs=crs)
        check_pixels(pixels, self.area, self.options["resolution"])
        return pixels

    def held_out(
        self, crs: Any, groups: Sequence[str] = (), *, is_fit_located: bool = True
    ) -> xr.Dataset:
        path = self.options["holdout"]
        plots = self.read_plots(path, self.options | {"clusters": None}, groups)
        if is_located(plots):
            plots = write_crs(plots, crs_of(plots) or crs).lidarbhm.to_crs(crs)
        elif is_fit_located:
            raise ClickException(
                f"The fitted plots have coordinates, so those of {path} need them too."
            )
        check_table(plots, self.options, path)
        return self.with_sizes_and_metrics(plots, path)

    def grids(self, crs: Any, bins: Any) -> list[xr.Dataset]:
        """Those to map: of the first date, if there are several, and of the last."""
        return self.sensing.grids(self.pixels(crs), bins) if self.is_mapping else []

    def given(self, *keys: str) -> dict[str, Any]:
        return {key: self.options[key] for key in keys if key in self.options}
