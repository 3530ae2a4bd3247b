"""What one run of a command was asked to do: its checked options, and its inputs.

A `Job` is made from the options that click has parsed, and both steps of the run share it
(`fit_step.py` and `map_step.py`). For `predict`, whatever was not given is inherited from the saved
fit's recipe, the record of how its inputs were read (see `recipe.py`). Here `recipe` is None
whenever the command makes a new fit. A granule is a file of GEDI's footprints, which can stand in
for field plots.
"""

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
from xlidar.cli.model_abilities import model_needs_profiles, model_takes, model_takes_any_variables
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
from xlidar.lidar.sources.footprint_choice import WIDTH, FootprintChoice, choose_crs
from xlidar.lidar.sources.imagery import Imagery
from xlidar.lidar.sources.mask import ForestMask
from xlidar.lidar.sources.metrics import Metrics, metric_labels
from xlidar.lidar.sources.plot_metrics import with_own_metrics


class Job:
    """One run of a command. Making it checks the options and the files' names, and writes nothing.

    Attributes
    ----------
    options
        Those that have a value, with the defaults and anything inherited.
    saved
        The fit that `predict` has loaded. It is None for `fit` and `map`.
    inherited
        The names that the saved fit was given with `--accept`, and that still apply.
    area
        The polygons of `--area`, as a GeoDataFrame, or None.
    sensing
        The LiDAR, imagery, covariates and mask, which it can read at plots or on a grid.
    command
        The command line that would repeat the job.
    fingerprints
        A hash of each input file, by its path.
    names, results
        The names of the files that the job writes, and the folder that gets them.
    """

    def __init__(self, command: str, options: dict[str, Any], messages: Messages) -> None:
        self.messages = messages
        self.out = Path(options["out"])
        self.options = {key: value for key, value in options.items() if value not in (None, ())}
        self.covariates = dict(each.split("=", 1) for each in options["covariate"])
        if len(self.covariates) < len(options["covariate"]):
            raise ClickException("Each --covariate needs a name of its own.")
        self.saved = self._open_fit() if command == "predict" else None
        recipe = recipe_of(self.saved) if self.saved else None
        self.inherited = inherit_accepted(recipe, options) if recipe else []
        with accepting(self.inherited):
            self._prepare(command, options, recipe)

    def _prepare(self, command: str, options: dict[str, Any], recipe: Any) -> None:
        """Find and check the inputs, and then check that the folder of results can be written."""
        self.granules = granules_in(options["plots"]) if recipe is None else []
        self.has_footprints = recipe is None and bool(
            self.granules or is_table_of_footprints(self.options)
        )
        settled = self._defaults(recipe)
        if command == "fit" and "imagery" not in self.options:
            del settled["resolution"]  # Only imagery is read at a resolution during a fit.
        self.options |= settled
        options = options | {key: value for key, value in settled.items() if key in options}
        metrics = self._find_metrics(recipe)
        imagery = self._find_imagery(recipe)
        bands = recipe["bands"] if recipe else {}
        flights = find_flights(self._lidar_options(), cache_in(self.out), bands)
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
            self._check_against_recipe(recipe)
        if self.options.get("strata") in self.covariates:
            raise ClickException("--strata and a --covariate cannot have the same name.")
        self.is_mapping = command != "fit"

        path_options = "area", "fit", "holdout", "terrain", "metrics", "mask"
        paths: list[Any] = [*self.granules] or [self.options.get("plots")]
        paths += map(self.options.get, path_options)
        paths += imagery.paths if imagery else []
        files = [*map(Path, filter(None, [*paths, *self.covariates.values()]))]
        files += [file for flight in flights for file in flight.files]
        recorded_options = {
            flag(key): value for key, value in self.options.items() if key not in OF_THE_RUN
        }
        recorded_options.pop(
            "--accept", None
        )  # which changes no value, so a refused job can go on with it
        self.command = command_line(command, options)
        self.fingerprints = {str(file): fingerprint(file) for file in files}
        self.names = [FIT] if self.saved is None else []
        if self.is_mapping:
            self.names += MAPS
            if len(self.sensing.mapped) > 1:  # Two dates are mapped.
                self.names += [*CHANGES, CHANGE_REPORT]
        self.names.append(REPORT)
        self.results = Results(
            self.out,
            self.names,
            {
                "the command": command,
                "xlidar": xlidar.__version__,
                **recorded_options,
                **self.fingerprints,
            },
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

    def _lidar_options(self) -> dict[str, Any]:
        """Return the options for reading `--lidar`.

        If `--plots` is granules, `--quality-filter` is meant for those, and is left out.
        """
        if not self.granules:
            return self.options
        return {key: value for key, value in self.options.items() if key != "quality_filter"}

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
        fit_in_out = self.out / FIT
        if fit_in_out.exists() and fingerprint(fit_in_out) != fingerprint(path):
            raise ClickException(
                f"{fit_in_out} is another fit, which these maps would seem to be of. Pass another "
                "--out."
            )
        self.options = inherit_options(recipe, self.options) | {"fit": str(path)}
        self.covariates = inherit_covariates(recipe, self.covariates)
        return fit

    def _find_metrics(self, recipe: Any) -> Metrics | None:
        """Return the raster of LiDAR metrics, such as height percentiles, if the job has one."""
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
        """Keep only the metrics that the fit kept, under its names, as `predict` would."""
        metrics = inherit_metrics(recipe, fit._data.schema, self.options)
        covariates = replace(self.sensing.covariates, metrics=metrics)
        self.sensing = replace(self.sensing, covariates=covariates)

    def _check_against_recipe(self, recipe: dict[str, Any]) -> None:
        """Refuse LiDAR and signals that are unlike the saved fit's, and warn of missing signals."""
        for flight in self.sensing.flights:
            check_flight(recipe, flight, self.options)
        for name in recipe["bands"]:
            if name not in self.sensing.signals:
                self.messages.warn(f"The map is made without the fit's {name}. Pass --signal.")

    def _check_model(self) -> None:
        """Refuse what the chosen model cannot fit, and two variables with one name."""
        options = self.options
        names = list(map(in_cube, responses(self.options)))
        has_more_variables = len(names) > 1 or bool(self.sensing.signals)
        if (has_more_variables and not model_takes_any_variables(options)) or (
            "time" in options and not model_takes(options, "time")
        ):
            raise ClickException("Several responses, --time and --signal need --model factors.")
        for key in ("groups", "plot_area"):
            if key in options and not model_takes(options, key):
                raise ClickException(f"{flag(key)} needs --model factors.")
        if "lidar" not in options:
            if model_needs_profiles(options):
                raise ClickException(
                    "--model joint needs --lidar. Metrics or imagery alone need the default."
                )
            for key in ("signal", "bins", *READER_OPTIONS):
                if key in self._lidar_options():
                    raise ClickException(f"{flag(key)} goes with --lidar. Leave it out.")
        names_by_option: dict[str, Any] = {
            "response": names,
            "time": self.given("time").values(),
            "covariate": self.covariates,
            "signal": self.sensing.signals,
            "groups": dict.fromkeys(map(in_cube, options.get("groups", ()))),
        }
        taken = {"signal", "mask", "height", *(self.imagery.names if self.imagery else ())}
        for option, option_names in names_by_option.items():
            if clashes := [
                name for name in option_names if name in taken or [*option_names].count(name) > 1
            ]:
                raise ClickException(
                    f"A {flag(option)} cannot be named {clashes[0]}, which is taken."
                )
            taken.update(option_names)

    def read_plots(self, path: str, options: dict[str, Any], groups: Sequence[str]) -> xr.Dataset:
        """Read a table of plots, with any columns that it has for these groups and the metrics."""
        return read_table(path, options, [*groups, *(self.metrics.labels if self.metrics else ())])

    def footprint_choice(self) -> FootprintChoice:
        """Return a new filter of footprints, which counts those that it drops for each reason."""
        return FootprintChoice(self.area, self.imagery, self.sensing.mask)

    def read_fitted(self, choice: FootprintChoice) -> xr.Dataset:
        """Read `--plots`: a table in its own CRS, or granules in the CRS of the map."""
        options = self.options
        if not self.granules:
            labels = FOOTPRINT_LABELS if self.has_footprints else []
            return self.read_plots(options["plots"], options, [*options.get("groups", ()), *labels])
        crs = parse_crs(options["crs"]) if "crs" in options else None
        if crs is None or crs.is_geographic:
            crs = choose_crs(self.granules, self.area, self.imagery)
        return read_granules("plots", self.granules, choice, crs, options)

    def with_comparable_years(self, plots: xr.Dataset) -> xr.Dataset:
        """Return the plots with dates that suit the imagery's, unless LiDAR sets the dates."""
        if self.imagery is None or self.sensing.lidars:
            return plots
        return self.imagery.with_comparable_years(plots)

    def with_sizes_and_metrics(self, plots: xr.Dataset, path: str) -> xr.Dataset:
        """Add the plots' sizes, and any LiDAR metrics among the columns of their file, `path`."""
        if self.metrics:
            names = list(map(in_cube, responses(self.options)))
            plots = with_own_metrics(plots, self.metrics, columns_of(plots), names, path)
        return self.sensing.with_sizes(plots)

    def pixels(self, crs: Any) -> xr.Dataset:
        """Return the grid over the area, narrowed to the forest of any `--mask`."""
        pixels = xlidar.grid(self.area, resolution=self.options["resolution"], crs=crs)
        check_pixels(pixels, self.area, self.options["resolution"])
        return self.sensing.mask.narrow(pixels) if self.sensing.mask else pixels

    def held_out(
        self, crs: Any, groups: Sequence[str] = (), *, is_fit_located: bool = True
    ) -> xr.Dataset:
        """Read and check the plots of `--holdout`, which validate the fit, in `crs`."""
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
        """Return the grids to map, with their remote sensing: one, or the first and last dates'.

        The command `fit` has none.
        """
        return self.sensing.grids(self.pixels(crs), bins) if self.is_mapping else []

    def given(self, *keys: str) -> dict[str, Any]:
        """Return those of these options that have a value, to pass on as keywords."""
        return {key: self.options[key] for key in keys if key in self.options}
