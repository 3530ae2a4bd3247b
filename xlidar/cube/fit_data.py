"""What a `Fit` holds: a model, its draws, and the cube's labels."""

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
    model: Model
    schema: Schema
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    plots: pd.DataFrame  # the cube's other variables, at the model's plots
    # Likewise at plots that the model leaves out, because another at that place has their values.
    repeats: pd.DataFrame | None = None
    # For a fit from an earlier release: from today's fingerprint to the one that its maps record.
    known_as: Mapping[str, str] = field(default_factory=dict)
    # By response, the relative slopes of `cube/model_errors.py`: (plot, parameter).
    model_errors: Mapping[str, np.ndarray] = field(default_factory=dict, kw_only=True)

    is_change: ClassVar[bool] = False

    @cached_property
    def parts(self) -> list["FitData"]:
        """A fit of each response alone."""
        if not self.schema.further:
            return [self]
        found = []
        for (model, names), outcome in zip(self.model.parts(), self.schema.outcomes, strict=True):
            others = [name for name in self.posterior if name not in names]
            posterior = self.posterior.drop_vars([*others, "pair"], errors="ignore").rename(names)
            attrs = {k: v for k, v in posterior.attrs.items() if k not in self.model.learned}
            posterior.attrs = attrs | model.learned
            plots = self.plots[model.sites.has_plot[self.model.sites.has_plot]]
            schema = self.schema.with_outcomes([outcome])
            found.append(
                FitData(
                    model, schema, posterior, self.sample_stats, plots, self.repeats, self.known_as
                )
            )
        return found

    def of_numbers(self, what: str) -> "FitData":
        """The first of the `parts`, for something that takes one response and no classes."""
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
        return pool_posterior(self.posterior, self.model)

    @cached_property
    def support(self) -> Support:
        return Support.of(self.model.sites, self.model.heights, self.schema)

    @property
    def length_unit(self) -> LengthUnit:
        """What distances are shown in: under a CRS, metres on the ground among the sites."""
        return length_unit(self.schema.crs, self.schema.units.get("x"), *self.model.sites.xy.T)

    def plot_table(self) -> pd.DataFrame:
        """The cube's variables, with any x and y and the responses, in the model's order of plots.

        The index is each plot's position in the cube.
        """
        plots = self.model.sites[self.model.sites.has_plot]
        own = _coordinates(self.schema, plots) | _responses(self.schema, plots)
        return pd.concat([self.plots, pd.DataFrame(own, self.plots.index)], axis=1)

    def every_plot(self) -> tuple[pd.DataFrame, np.ndarray]:
        """`plot_table` with the `repeats` too; and for each row, the model's plot with its values.

        Subplots that share their cluster's coordinates can have the same values, as bare ones do.
        """
        table = self.plot_table()
        own = np.arange(len(table))
        if self.repeats is None:
            return table, own
        repeats = self.repeats[self.repeats[SAME_AS].isin(table.index)]
        firsts = table.index.get_indexer(repeats[SAME_AS])
        more = table.iloc[firsts].set_axis(repeats.index)
        more[self.plots.columns] = repeats[self.plots.columns]
        return pd.concat([table, more]), np.append(own, firsts)

    def target(self, ds: Any) -> Target:
        """Check a Dataset to predict at."""
        return self.lazy_target(ds).checked()

    def lazy_target(self, ds: Any) -> Target:
        """Likewise, but with nothing computed: some checks may be left pending."""
        return read_target(ds, self.schema, self.model.heights, self.model.sites, self.support)

    def predictor(
        self, draws: int, heights: np.ndarray | None = None, *, latent: bool = False
    ) -> Predictor:
        count = check_draws(draws)
        with serial_blas():
            return self.model.predictor(self.draws, count, heights, latent=latent)

    def simulator(self, draws: int, areas: np.ndarray | None = None) -> Simulator:
        """`areas` (site, set) are the codes of any that are to be totalled, and were not groups."""
        count = check_draws(draws)
        with serial_blas():
            if areas is None:
                return self.model.simulator(self.draws, count)
            assert isinstance(self.model, AllowsForAreas)
            return self.model.simulator_in_areas(self.draws, count, areas)

    def fingerprint(self) -> str:
        """A hash of all that predictions depend on."""
        settings, arrays = self.model.stored()
        own = (values for _, values in arrays.values())
        found = hash_of(settings, [*own, *self.model.sites.stored().values(), *self.draws.values()])
        return self.known_as.get(found, found)


def hash_of(settings: Mapping[str, Any], arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for array in arrays:
        digest.update(np.nan_to_num(np.asarray(array, dtype="<f8"), nan=np.inf).tobytes())
    return digest.hexdigest()[:32]


def to_datatree(fit: FitData) -> xr.DataTree:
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
    """Each site's labels, which are empty where it has none; and any known areas of the plots."""
    sites = fit.model.sites
    variables: dict[str, Any] = {
        f"group_{grouping.name}": ("space", np.array([*grouping.labels, ""])[codes])
        for grouping, codes in zip(fit.schema.groups, sites.groups.T, strict=True)
    }
    if not np.isnan(sites.area).all():
        variables["plot_area"] = "space", sites.area, {"units": "m2"}
    return variables


def _without_slashes(group: xr.Dataset) -> xr.Dataset:
    """A copy that a DataTree takes. There a slash in a name would be a step of a path."""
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
    each = zip(schema.outcomes, sites.by_response(), strict=True)
    return {outcome.name: outcome.decode(own.response) for outcome, own in each}
