"""What a command was asked to do: its checked options, and the inputs that its steps share."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr
from click import ClickException

import xlidar
from xlidar.cli.footprint_options import (
    PLOTS_PIXEL,
    defaults,
    granules_in,
    is_table_of_footprints,
    read_granules,
)
from xlidar.cli.inputs import (
    check_pixels,
    check_table,
    columns_of,
    find_flights,
    find_imagery,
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
    inherit_imagery,
    inherit_mask,
    inherit_metrics,
    inherit_options,
    inherit_resolution,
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
from xlidar.cube.variables import FOOTPRINT_LABELS
from xlidar.doubts import accepting
from xlidar.geo.crs import crs_of, parse_crs
from xlidar.geo.georeference import write_crs
from xlidar.lidar.sources.files import READER_OPTIONS
from xlidar.lidar.sources.flights import CovariateFiles, RemoteSensing
from xlidar.lidar.sources.footprints import WIDTH, FootprintChoice, choose_crs
from xlidar.lidar.sources.imagery import Imagery
from xlidar.lidar.sources.mask import ForestMask
from xlidar.lidar.sources.metrics import Metrics, metric_labels
from xlidar.lidar.sources.plot_metrics import with_own_metrics


class Job:
    """Making one checks the options and the names of the files, and writes nothing."""

    def __init__(self, command: str, options: dict[str, Any], messages: Messages) -> None:
        self.messages, self.out = messages, Path(options["out"])
        self.options = {key: each for key, each in options.items() if each not in (None, ())}
        self.covariates = dict(each.split("=", 1) for each in options["covariate"])
        if len(self.covariates) < len(options["covariate"]):
            raise ClickException("Each --covariate needs a name of its own.")
        self.saved = self._open_fit() if command == "predict" else None
        recipe = recipe_of(self.saved) if self.saved else None
        self.inherited = inherit_accepted(recipe, options) if recipe else []
        with accepting(self.inherited):
            self._prepare(command, options, recipe)

    def _prepare(self, command: str, options: dict[str, Any], recipe: Any) -> None:
        self.granules = granules_in(options["plots"]) if recipe is None else []
        self.has_footprints = recipe is None and bool(
            self.granules or is_table_of_footprints(self.options)
        )
        settled = self._defaults(recipe)
        if command == "fit" and "imagery" not in self.options:
            del settled["resolution"]  # Nothing is read at it.
        self.options |= settled
        options = options | {key: each for key, each in settled.items() if key in options}
        metrics = self._find_metrics(recipe)
        imagery = self._find_imagery(recipe)
        bands = recipe["bands"] if recipe else {}
        flights = find_flights(self._of_lidar(), cache_in(self.out), bands)
        self.area = read_area(options) if options["area"] else None
        time = self.options.get("time")
        radius = radius_of(self.options)
        classes, missing = (self.options.get(key, ()) for key in ("classes", "covariate_missing"))
        covariates = CovariateFiles(self.covariates, classes, missing, metrics, imagery)
        # Where `predict` is given other LiDAR, the fit's own imagery adds no dates to it.
        has_own_dates = imagery is not None and (options["imagery"] or not options["lidar"])
        image_years = imagery.years if imagery and has_own_dates else []
        self.sensing = RemoteSensing(
            flights, time, covariates, radius, self.area, self._find_mask(), image_years
        )
        if recipe is None:
            self._check_model()
        else:
            self._check_against(recipe)
        if self.options.get("strata") in self.covariates:
            raise ClickException("--strata and a --covariate cannot have the same name.")
        self.is_mapping = command != "fit"

        keys = "area", "fit", "holdout", "terrain", "metrics", "mask"
        named: list[Any] = [*self.granules] or [self.options.get("plots")]
        named += map(self.options.get, keys)
        named += imagery.paths if imagery else []
        files = [*map(Path, filter(None, [*named, *self.covariates.values()]))]
        files += [file for each in flights for file in each.files]
        asked = {flag(key): each for key, each in self.options.items() if key not in OF_THE_RUN}
        asked.pop("--accept", None)  # which changes no value, so a refused job can go on with it
        self.command = command_line(command, options)
        self.prints = {str(file): fingerprint(file) for file in files}
        mapped = [*MAPS, *(*CHANGES, CHANGE_REPORT) * (len(self.sensing.mapped) > 1)]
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

    @property
    def imagery(self) -> Imagery | None:
        return self.sensing.covariates.imagery

    def _defaults(self, recipe: Any) -> dict[str, Any]:
        """The options that depend on the kind of plots, or on the saved fit."""
        if self.saved is None:
            kinds = {"are_granules": bool(self.granules), "are_footprints": self.has_footprints}
            return defaults(self.options, **kinds)
        usual = inherit_resolution(recipe, self.saved._data.schema) or PLOTS_PIXEL
        resolution = self.options.get("resolution", usual)
        return {"resolution": resolution} | inherit_mask(recipe, self.options)

    def _of_lidar(self) -> dict[str, Any]:
        """The options for the readers of `--lidar`. Beside granules, the filter is theirs."""
        if not self.granules:
            return self.options
        return {key: each for key, each in self.options.items() if key != "quality_filter"}

    def _find_imagery(self, recipe: Any) -> Imagery | None:
        if self.saved:
            return inherit_imagery(recipe, self.saved._data.schema, self.options)
        if "imagery" not in self.options:
            return None
        # A footprint's biomass is that of its whole width, and its position is some metres off.
        least = WIDTH if self.has_footprints else 0.0
        return find_imagery(self.options, max(self.options["resolution"], least))

    def _find_mask(self) -> ForestMask | None:
        if "mask" in self.options:
            return ForestMask(self.options["mask"], self.options.get("mask_missing", ()))
        if "mask_missing" in self.options:
            raise ClickException("--mask-missing goes with --mask. Leave it out.")
        return None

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
                raise ClickException(
                    "--model joint needs --lidar. Metrics or imagery alone need the default."
                )
            for key in ("signal", "bins", *READER_OPTIONS):
                if key in self._of_lidar():
                    raise ClickException(f"{flag(key)} goes with --lidar. Leave it out.")
        named: dict[str, Any] = {
            "response": names,
            "time": self.given("time").values(),
            "covariate": self.covariates,
            "signal": self.sensing.signals,
            "groups": dict.fromkeys(map(in_cube, options.get("groups", ()))),
        }
        taken = {"signal", "mask", "height", *(self.imagery.names if self.imagery else ())}
        for option, own in named.items():
            if twice := [name for name in own if name in taken or [*own].count(name) > 1]:
                raise ClickException(
                    f"A {flag(option)} cannot be named {twice[0]}, which is taken."
                )
            taken.update(own)

    def read_plots(self, path: str, options: dict[str, Any], groups: Sequence[str]) -> xr.Dataset:
        """With any columns that they have of these groups and of the metrics."""
        return read_table(path, options, [*groups, *(self.metrics.labels if self.metrics else ())])

    def footprint_choice(self) -> FootprintChoice:
        """A new one, which has counted nothing yet."""
        return FootprintChoice(self.area, self.imagery, self.sensing.mask)

    def read_fitted(self, choice: FootprintChoice) -> xr.Dataset:
        """What `--plots` names: a table in its own CRS, or granules in that of the map."""
        options = self.options
        if not self.granules:
            labels = FOOTPRINT_LABELS if self.has_footprints else []
            return self.read_plots(options["plots"], options, [*options.get("groups", ()), *labels])
        crs = parse_crs(options["crs"]) if "crs" in options else None
        if crs is None or crs.is_geographic:
            crs = choose_crs(self.granules, self.area, self.imagery)
        return read_granules("plots", self.granules, choice, crs, options)

    def with_comparable_years(self, plots: xr.Dataset) -> xr.Dataset:
        """With dates that suit the imagery's. Where there is LiDAR, the flights set them."""
        if self.imagery is None or self.sensing.lidars:
            return plots
        return self.imagery.with_comparable_years(plots)

    def with_sizes_and_metrics(self, plots: xr.Dataset, path: str) -> xr.Dataset:
        if self.metrics:
            names = list(map(in_cube, responses(self.options)))
            plots = with_own_metrics(plots, self.metrics, columns_of(plots), names, path)
        return self.sensing.with_sizes(plots)

    def pixels(self, crs: Any) -> xr.Dataset:
        pixels = xlidar.grid(self.area, resolution=self.options["resolution"], crs=crs)
        check_pixels(pixels, self.area, self.options["resolution"])
        return self.sensing.mask.narrow(pixels) if self.sensing.mask else pixels

    def held_out(
        self, crs: Any, groups: Sequence[str] = (), *, is_fit_located: bool = True
    ) -> xr.Dataset:
        path = self.options["holdout"]
        if granules := granules_in(path):
            choice = self.footprint_choice()
            plots = choice.around_area(
                read_granules("holdout", granules, choice, parse_crs(crs), self.options)
            )
        else:
            plots = self.read_plots(path, self.options | {"clusters": None, "strata": None}, groups)
        if is_located(plots):
            plots = write_crs(plots, crs_of(plots) or crs).lidarbhm.to_crs(crs)
        elif is_fit_located:
            raise ClickException(
                f"The fitted plots have coordinates, so those of {path} need them too."
            )
        check_table(plots, self.options, path)
        return self.with_sizes_and_metrics(self.with_comparable_years(plots), path)

    def grids(self, crs: Any, bins: Any) -> list[xr.Dataset]:
        """Those to map: of the first date, if there are several, and of the last."""
        return self.sensing.grids(self.pixels(crs), bins) if self.is_mapping else []

    def given(self, *keys: str) -> dict[str, Any]:
        return {key: self.options[key] for key in keys if key in self.options}
