"""What a `Fit` holds: a model, its posterior draws, and the labels of the data that were fitted.

`Fit` is the object that users touch. `FitData` is its content, which prediction, scoring, plotting
and saving all take. The fitted Dataset is called the cube, and its rows are sites: points with a
field plot, a LiDAR profile or both. The model holds those as plain arrays, and the `Schema` holds
their names, units and CRS. The functions at the end put the labels back, for export.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.cube.parameters import pool_posterior
from xlidar.cube.plot_tables import SAME_AS
from xlidar.cube.schema import Schema
from xlidar.cube.support import Support
from xlidar.cube.targets import Target, read_target
from xlidar.errors import InputError
from xlidar.geo.crs import LengthUnit, length_unit
from xlidar.geo.georeference import georeference
from xlidar.models.contract import AllowsForAreas, Draws, Model, Predictor, Simulator, constants
from xlidar.models.sites import Sites
from xlidar.options import check_draws
from xlidar.threads import serial_blas


@dataclass(frozen=True)
class FitData:
    """A fitted model, with all that is needed to predict from it and to label the results."""

    model: Model
    schema: Schema
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    plots: pd.DataFrame  # the cube's other variables, at the model's plots
    # The same columns for plots that the model leaves out, because another plot has the same
    # position and the same values.
    repeats: pd.DataFrame | None = None
    # For a fit saved by an earlier release: maps its `fingerprint` as computed now to the one that
    # its stored maps record.
    known_as: Mapping[str, str] = field(default_factory=dict)
    # For each response that is another model's estimate, as GEDI's biomass is: its relative slopes
    # on that model's parameters (plot, parameter). See `cube/model_errors.py`.
    model_errors: Mapping[str, np.ndarray] = field(default_factory=dict, kw_only=True)

    # True in the subclass that predicts change between two dates.
    is_change: ClassVar[bool] = False

    @cached_property
    def parts(self) -> list["FitData"]:
        """A fit of each response alone, with its share of the posterior."""
        if not self.schema.further:
            return [self]
        fits = []
        for (model, names), response in zip(self.model.parts(), self.schema.responses, strict=True):
            others = [name for name in self.posterior if name not in names]
            posterior = self.posterior.drop_vars([*others, "pair"], errors="ignore").rename(names)
            attrs = {
                key: value
                for key, value in posterior.attrs.items()
                if key not in self.model.learned
            }
            posterior.attrs = attrs | model.learned
            plots = self.plots[model.sites.has_plot[self.model.sites.has_plot]]
            schema = self.schema.with_responses([response])
            fits.append(
                FitData(
                    model, schema, posterior, self.sample_stats, plots, self.repeats, self.known_as
                )
            )
        return fits

    def of_numbers(self, what: str) -> "FitData":
        """Return the fit of the first response, for a task `what` that cannot take classes."""
        if self.schema.categories:
            raise InputError(
                f"{what} is for a response of numbers, but {self.schema.response} is classes. "
                "Judge those by score, residuals and cross_validate."
            )
        return self.parts[0]

    def require_profiles(self, what: str) -> None:
        if not self.schema.signal:
            raise InputError(
                f"{what} needs LiDAR profiles, but this fit has none: it was made with signal=None."
            )

    def require_coordinates(self, what: str, advice: str = "Fit with x and y.") -> None:
        if not self.schema.is_located:
            raise InputError(
                f"{what} needs the plots' coordinates, but the fitted cube had no x and y. {advice}"
            )

    @property
    def draws(self) -> Draws:
        """The posterior draws of all the chains together, by parameter."""
        return pool_posterior(self.posterior, self.model)

    @cached_property
    def support(self) -> Support:
        """The range of covariates and profiles that the plots cover."""
        return Support.of(self.model.sites, self.model.heights, self.schema)

    @property
    def length_unit(self) -> LengthUnit:
        """The unit in which distances are shown.

        With a CRS, it is metres on the ground at the sites.
        """
        return length_unit(self.schema.crs, self.schema.units.get("x"), *self.model.sites.xy.T)

    def plot_table(self) -> pd.DataFrame:
        """The cube's variables, with any x and y and the responses, in the model's order of plots.

        The index is each plot's position in the cube.
        """
        plots = self.model.sites[self.model.sites.has_plot]
        fitted_columns = _coordinates(self.schema, plots) | _responses(self.schema, plots)
        return pd.concat([self.plots, pd.DataFrame(fitted_columns, self.plots.index)], axis=1)

    def every_plot(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Return `plot_table` with the `repeats` added, and each row's index in the model's plots.

        A repeat has the index of the plot whose values it shares. Repeats arise where subplots
        share their cluster's coordinates and have the same values, as treeless ones do.
        """
        table = self.plot_table()
        rows = np.arange(len(table))
        if self.repeats is None:
            return table, rows
        repeats = self.repeats[self.repeats[SAME_AS].isin(table.index)]
        original_rows = table.index.get_indexer(repeats[SAME_AS])
        repeat_table = table.iloc[original_rows].set_axis(repeats.index)
        repeat_table[self.plots.columns] = repeats[self.plots.columns]
        return pd.concat([table, repeat_table]), np.append(rows, original_rows)

    def target(self, ds: Any) -> Target:
        """Check a Dataset to predict at."""
        return self.lazy_target(ds).checked()

    def lazy_target(self, ds: Any) -> Target:
        """Check a Dataset to predict at, but leave pending any checks on Dask arrays."""
        return read_target(ds, self.schema, self.model.heights, self.model.sites, self.support)

    def predictor(
        self, draws: int, heights: np.ndarray | None = None, *, latent: bool = False
    ) -> Predictor:
        """Return what predicts each place's distribution, from `draws` of the posterior's draws.

        It also predicts the profile at any `heights`. With `latent`, it also gives the model's
        unobserved quantities, such as the spatial residual.
        """
        count = check_draws(draws)
        with serial_blas():
            return self.model.predictor(self.draws, count, heights, latent=latent)

    def simulator(self, draws: int, areas: np.ndarray | None = None) -> Simulator:
        """Return what draws the response jointly over many places, as totals need.

        `areas` (site, set of areas) numbers the area that holds each fitted site, for areas that
        are to be totalled but were not fitted as groups.
        """
        count = check_draws(draws)
        with serial_blas():
            if areas is None:
                return self.model.simulator(self.draws, count)
            assert isinstance(self.model, AllowsForAreas)
            return self.model.simulator_in_areas(self.draws, count, areas)

    def fingerprint(self) -> str:
        """Return a hash of all that predictions depend on, by which a stored map names its fit."""
        settings, arrays = self.model.stored()
        model_arrays = (values for _, values in arrays.values())
        digest = hash_of(
            settings, [*model_arrays, *self.model.sites.stored().values(), *self.draws.values()]
        )
        return self.known_as.get(digest, digest)


def hash_of(settings: Mapping[str, Any], arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for array in arrays:
        digest.update(np.nan_to_num(np.asarray(array, dtype="<f8"), nan=np.inf).tobytes())
    return digest.hexdigest()[:32]


def to_datatree(fit: FitData) -> xr.DataTree:
    """Export a fit in ArviZ's groups: the posterior, the sampler's statistics and the data."""
    constant = xr.Dataset(
        _groups_and_areas(fit)
        | {"design": (("space", "term"), fit.model.sites.design), **constants(fit.model)},
        coords={"term": fit.schema.terms, "height": fit.model.heights},
    )
    if "axis" in constant.dims:
        constant["axis"] = ["x", "y"]
    heights = fit.posterior["height"]
    groups = {
        "posterior": fit.posterior,
        "sample_stats": fit.sample_stats,
        "observed_data": observed_cube(fit).sel(height=heights),
        "constant_data": constant.sel(height=heights),
    }
    if not fit.schema.signal:
        groups = {name: each.drop_dims("height", errors="ignore") for name, each in groups.items()}
    return xr.DataTree.from_dict({name: _without_slashes(each) for name, each in groups.items()})


def _groups_and_areas(fit: FitData) -> dict[str, Any]:
    """Return variables of each site's group labels, empty where it has none, and of plot areas."""
    sites = fit.model.sites
    variables: dict[str, Any] = {
        f"group_{grouping.name}": ("space", np.array([*grouping.labels, ""])[codes])
        for grouping, codes in zip(fit.schema.groups, sites.groups.T, strict=True)
    }
    if not np.isnan(sites.area).all():
        variables["plot_area"] = "space", sites.area, {"units": "m2"}
    return variables


def _without_slashes(group: xr.Dataset) -> xr.Dataset:
    """Return a copy with no slash in any name, since a DataTree would read that as a path."""
    group = group.copy(deep=True)
    for name in [str(name) for name in group.variables if "/" in str(name)]:
        free = name.replace("/", "_")
        while free in group.variables:
            free += "_"
        group.variables[name].attrs.setdefault("long_name", name)
        group = group.rename({name: free})
    return group


def observed_cube(fit: FitData) -> xr.Dataset:
    """The fitted plots and profiles, labelled again, with the heights ascending."""
    sites, schema = fit.model.sites, fit.schema
    variables: dict[str, Any] = {
        name: ("space", each) for name, each in _responses(schema, sites).items()
    }
    if schema.signal:
        variables[schema.signal] = ("space", "height"), sites.signal
    coords: dict[str, Any] = {
        axis: ("space", each) for axis, each in _coordinates(schema, sites).items()
    }
    coords["height"] = fit.model.heights
    for bands, values in zip(schema.spectra, schema.split_spectra(sites.spectra), strict=True):
        order = np.argsort(bands.labels) if bands.dim == "height" else slice(None)
        variables[bands.name] = ("space", bands.dim), values[:, order]
        coords.setdefault(bands.dim, bands.labels)
    if schema.time is not None:
        coords[schema.time] = "space", sites.time, {"units": "year"}
    cube = xr.Dataset(variables, coords)
    for name, units in schema.units.items():
        if name in cube.variables:
            cube[name].attrs["units"] = units
    return georeference(cube, schema.crs) if schema.is_located else cube


def _coordinates(schema: Schema, sites: Sites) -> dict[str, np.ndarray]:
    return dict(zip("xy", sites.xy.T, strict=True)) if schema.is_located else {}


def _responses(schema: Schema, sites: Sites) -> dict[str, np.ndarray]:
    """Return each response's values (site,), with classes as their labels."""
    return {
        response.name: response.decode(response_sites.response)
        for response, response_sites in zip(schema.responses, sites.by_response(), strict=True)
    }
