"""One run of a command: check what is quick to check, then fit, map and report.

A fit carries a recipe, which says how its inputs were read. `map` saves its fit and goes on from
the saved one, so it gives what `fit` and then `predict` do, whether or not it was resumed.
"""

import json
import shlex
import warnings
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from click import ClickException
from tqdm.dask import TqdmCallback

import xlidar
from xlidar_command.inputs import TABLE_OPTIONS, on_a_plane, read_area, read_table
from xlidar_command.lidar_files import Lidar
from xlidar_command.messages import Messages, flag, unheard
from xlidar_command.results_folder import FIT, MAPS, REPORT, Results, cache_in, fingerprint

_RECIPE = "command"  # an attribute of the posterior
_OF_THE_RUN = ("out", "overwrite", "resume", "scheduler", "quiet")  # which change no result
_OF_THE_FILES = ("lidar", "lidar_crs", "z_unit", "terrain")  # which other LiDAR does not inherit
_INHERITED = ("response", "response_sd", "units", "radius", "drop_classes", "min_returns")
_HELD_BYTES = 2**29  # of profiles, which the map and the totals then read once between them
_WELL_COVERED = 0.5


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
        paths = () if options.get("no_lidar") else self.options.get("lidar")
        self.lidar = Lidar.find(paths, self.options, cache_in(self.out)) if paths else None
        if self.saved is not None:
            self._check_against(_recipe(self.saved))
        self.area = read_area(options) if options["area"] else None
        self.is_mapping = command != "fit"

        named = [self.options.get(key) for key in ("plots", "area", "fit", "holdout", "terrain")]
        files = [*map(Path, filter(None, [*named, *self.covariates.values()]))]
        files += self.lidar.files if self.lidar else []
        asked = {flag(key): each for key, each in self.options.items() if key not in _OF_THE_RUN}
        self.command = _command_line(command, options)
        self.prints = {str(file): fingerprint(file) for file in files}
        self.names = [FIT] * (self.saved is None) + [*MAPS] * self.is_mapping + [REPORT]
        self.results = Results(
            self.out,
            self.names,
            {"the command": command, "xlidar": xlidar.__version__, **asked, **self.prints},
            files,
            overwrite=options["overwrite"],
            resume=options["resume"],
        )

    def run(self) -> None:
        with self._scheduler():
            if self.saved is None and not self.results.has(FIT):
                self._fit()
            fit = self.saved or xlidar.load(self.results.folder / FIT)
            recipe = _recipe(fit)
            for line in recipe["warnings"]:
                self.messages.warn(line)
            grid = self._grid(recipe["crs"], recipe["bins"]) if self.is_mapping else None
            holdout = self._holdout(recipe)
            self.results.begin()
            if not all(map(self.results.has, self.names)):
                maps, areas = (None, None) if grid is None else self._map(fit, grid)
                self._report(fit, maps, areas, holdout)
        self.results.finish()
        if not self.is_mapping and (self.out / MAPS[0]).exists():
            self.messages.warn(f"The maps and tables in {self.out} are not of this fit.")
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
        recipe = _recipe(fit := xlidar.load(path))
        inherited = [*_INHERITED, *TABLE_OPTIONS, *_OF_THE_FILES * ("lidar" not in self.options)]
        kept = {key: each for key, each in recipe["options"].items() if key in inherited}
        self.options = kept | self.options | {"fit": str(path)}
        if unknown := [name for name in self.covariates if name not in recipe["covariates"]]:
            known = ", ".join(recipe["covariates"]) or "none"
            raise ClickException(f"The fit has no covariate {unknown[0]}. It has {known}.")
        for name, (file, mark) in recipe["covariates"].items():
            if name not in self.covariates and not (
                Path(file).is_file() and fingerprint(Path(file)) == mark
            ):
                lost = f", and {file} has moved or changed since" if file else ""
                raise ClickException(f"The fit used {name}{lost}. Pass --covariate {name}=PATH.")
            self.covariates.setdefault(name, file)
        return fit

    def _check_against(self, recipe: dict[str, Any]) -> None:
        """The LiDAR of `predict` must be measured as the fit's was."""
        if self.lidar is None:
            if not self.options["no_lidar"] and recipe["kind"] is None:
                raise ClickException("The fit does not name its LiDAR. Pass --lidar or --no-lidar.")
        elif recipe["kind"] not in (None, self.lidar.kind):
            raise ClickException(
                f"The fit is of {recipe['kind']}, and --lidar has {self.lidar.kind}, whose "
                "profiles differ. Fit again on these."
            )
        elif self.lidar.is_satellite and [*self.options["lidar"]] != recipe["options"].get("lidar"):
            raise ClickException(
                f"{self.lidar.kind} inform a map through its fit. Fit again, or pass --no-lidar."
            )

    def _fit(self) -> None:
        options, lidar, say = self.options, self.lidar, self.messages.say
        assert lidar is not None
        plots = on_a_plane(read_table(options["plots"], options), lidar, self.area)
        crs, radius = plots.rio.crs, options["radius"]
        with unheard():  # Mistakes in what comes later are met now.
            plots.lidarbhm.with_covariates(**self.covariates)
            if self.is_mapping:
                self._grid(crs, options.get("bins", [0, 1, 2]))
            others = [self._pixels(crs)] if self.is_mapping else []
            others += [self._held_out(crs)] if "holdout" in options else []
        say(f"Reading {lidar.kind} from {len(lidar.files):,} file(s) at {plots['x'].size:,} plots")
        lidar.read_ahead(plots, others, options.get("bins"), radius)
        bins = options.get("bins") or lidar.choose_bins(plots, radius, self.area)
        cube = self._with_covariates(lidar.cube(plots, bins, radius, self.area))

        self.results.begin()
        say(f"Fitting {options['response']} on {len(bins) - 1} bins up to {bins[-1]:g} m")
        named = ("model", "response", "response_sd", "method", "draws", "seed")
        fit = cube.lidarbhm.fit(
            **{key: options[key] for key in named if key in options},
            covariates=list(self.covariates),
            progress=not self.messages.quiet,
        )
        recipe = {
            "command": self.command,
            "options": {key: each for key, each in options.items() if key not in _OF_THE_RUN},
            "kind": lidar.kind,
            "bins": bins,
            "covariates": {key: (file, self.prints[file]) for key, file in self.covariates.items()},
            "warnings": self.messages.warnings,
        }
        fit.posterior = fit.posterior.assign_attrs({_RECIPE: json.dumps(recipe)})
        fit.save(self.results.folder / FIT)

    def _with_covariates(self, cube: xr.Dataset) -> xr.Dataset:
        """LiDAR beyond the rasters is left out. A plot there is for the fit to refuse."""
        if taken := {self.options["response"], "signal", "mask"}.intersection(self.covariates):
            raise ClickException(f"A --covariate cannot be named {taken.pop()}.")
        cube = cube.lidarbhm.with_covariates(**self.covariates)
        kept = cube[self.options["response"]].notnull().to_numpy()
        kept |= np.all([cube[name].notnull() for name in self.covariates], axis=0)
        if not kept.all():
            self.messages.warn(f"{(~kept).sum():,} profile(s) lack a covariate, and are left out.")
        return cube.isel(space=kept)

    def _pixels(self, crs: Any) -> xr.Dataset:
        return xlidar.grid(self.area, resolution=self.options["resolution"], crs=crs)

    def _held_out(self, crs: Any) -> xr.Dataset:
        plots = read_table(self.options["holdout"], self.options | {"clusters": None})
        return plots.rio.write_crs(plots.rio.crs or crs).lidarbhm.to_crs(crs)

    def _grid(self, crs: Any, bins: Any) -> xr.Dataset:
        grid = self._pixels(crs)
        if self.lidar is not None and not self.lidar.is_satellite:
            grid = self.lidar.read(grid, bins)
        return grid.lidarbhm.with_covariates(**self.covariates)

    def _holdout(self, recipe: dict[str, Any]) -> xr.Dataset | None:
        if "holdout" not in self.options:
            return None
        plots = self._held_out(recipe["crs"])
        if self.lidar is not None and not self.lidar.is_satellite:
            if "radius" not in self.options:
                raise ClickException("--holdout needs a fit of this command, which has a --radius.")
            plots = self.lidar.read(plots, recipe["bins"], radius=self.options["radius"])
        return plots.lidarbhm.with_covariates(**self.covariates)

    def _map(self, fit: xlidar.Fit, grid: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
        options, messages, folder = self.options, self.messages, self.results.folder
        if "signal" in grid and grid.nbytes < _HELD_BYTES and "scheduler" not in options:
            with self._progress("Reading the area's LiDAR"):
                grid = grid.persist()

        messages.say(f"Mapping {grid.sizes['x']:,} by {grid.sizes['y']:,} pixels")
        # A resumed map warns only of its last tiles. The totals see them all, so they speak first.
        with warnings.catch_warnings(record=True) as of_map:
            lazy = fit.predict(grid, support=True)
            lazy.lidarbhm.to_zarr(folder / "map.zarr", resume=True, progress=not messages.quiet)
        maps = xr.open_zarr(folder / "map.zarr")
        if not self.results.has("map.tif"):
            maps.lidarbhm.to_geotiff(folder / "map.tif", progress=False)
        self._warn_of_gaps(maps, _recipe(fit))

        named = ("id", "estimator", "clusters", "shared_error", "seed")
        with self._progress("Totalling the polygons"):
            areas = fit.aggregate(grid, self.area, **{k: options[k] for k in named if k in options})
        for each in of_map:
            messages.warn_if_new(each.message)
        for name in ("stands.csv", "stands.gpkg"):
            if not self.results.has(name):
                areas.lidarbhm.to_table(folder / name)
        return maps, areas

    def _warn_of_gaps(self, maps: xr.Dataset, recipe: dict[str, Any]) -> None:
        if self.lidar is None or self.lidar.is_satellite:
            return
        distance = maps["lidar_distance"]
        share = float(((distance == 0).sum() / distance.count().clip(min=1)).compute())
        if share < _WELL_COVERED:
            advice = (
                "" if "spacing" in recipe["options"] else " If it is in strips, fit with --spacing."
            )
            self.messages.warn(
                f"The LiDAR covers only {share:.1%} of the area. Elsewhere the map rests on the "
                f"nearest plots and profiles, and far from them it is just their mean.{advice}"
            )

    def _progress(self, step: str) -> AbstractContextManager[Any]:
        self.messages.say(step)
        return TqdmCallback(unit="task", leave=False, disable=self.messages.quiet or None)

    def _report(self, fit: xlidar.Fit, maps: Any, areas: Any, holdout: Any) -> None:
        self.messages.say("Writing the report")
        recipe = _recipe(fit)
        inputs = {
            "Command": self.command,
            "Command of the fit": recipe["command"] if self.saved else None,
            "LiDAR": self.lidar and f"{self.lidar.kind}, in {len(self.lidar.files):,} file(s)",
            "Edges of the bins (m)": ", ".join(f"{edge:g}" for edge in recipe["bins"]),
        }
        fit.report(
            self.results.folder / REPORT,
            maps,
            areas,
            holdout,
            title=self.options.get("title"),
            inputs={name: each for name, each in inputs.items() if each},
            warnings=self.messages.warnings,
            overwrite=self.results.has(REPORT),
        )


def _recipe(fit: xlidar.Fit) -> dict[str, Any]:
    """How a fit's inputs were read. Of one from Python, only what its data show is known."""
    observed = fit.to_datatree()["observed_data"].to_dataset()
    if _RECIPE in fit.posterior.attrs:
        return json.loads(fit.posterior.attrs[_RECIPE]) | {"crs": observed.rio.crs}
    centres = np.sort(observed["height"].to_numpy())
    widths = np.diff(centres)
    if not widths.size or not np.allclose(widths, widths[0]) or "signal" not in observed:
        raise ClickException(
            "This fit was made in Python, and its profiles are not a `signal` in even bins, so "
            "LiDAR cannot be read to match. Predict from it in Python."
        )
    terms = fit.posterior["term"].to_numpy()[1:]
    return {
        "command": None,
        "options": {},
        "kind": None,
        "bins": np.append(centres - widths[0] / 2, centres[-1] + widths[0] / 2).tolist(),
        "covariates": {str(term).partition("[")[0]: ("", "") for term in terms},
        "warnings": [],
        "crs": observed.rio.crs,
    }


def _command_line(command: str, options: dict[str, Any]) -> str:
    """The command that repeats a job, with its defaults spelt out."""
    words = ["xlidar", command]
    for name, value in options.items():
        if name == "bins" and value:
            value = ",".join(map(str, value))
        for each in value if isinstance(value, tuple) else [value]:
            if name not in _OF_THE_RUN and each is not None and each is not False:
                words += [flag(name)] if each is True else [flag(name), str(each)]
    return shlex.join([*words, "--out", "results"])
