"""Match a target's imagery to the fit's: the same bands, in the same order, and on the same scale.

A target is the Dataset of points, or the grid, at which a fit predicts. `with_imagery` gave it, and
the fitted sites, each band's mean over squares of several sizes. A `Label` names one such mean: its
band, any class whose share it is, any date, and the `multiple` of the narrowest square's side.
`FittedImagery.read` picks out the means that the fit uses, and `FittedImagery.check` compares a
sample of them with the fitted values. `doubt` raises an error that the user can override with
`accept=`.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import dask.array as da
import numpy as np
import pyproj
import xarray as xr
from scipy.spatial import KDTree

from xlidar.cube.imagery.checks import SCALE_ADVICE, clouded_columns
from xlidar.cube.imagery.comparison import FEWEST_PAIRS, disagreement
from xlidar.cube.imagery.dating import check_not_redated
from xlidar.cube.imagery.names import Label
from xlidar.cube.schema import Covariate, Schema
from xlidar.cube.target_checks import run_when_known
from xlidar.cube.variables import RESOLUTION, arrange, check_numeric, site_sizes
from xlidar.doubts import doubt
from xlidar.errors import InputError, Option
from xlidar.geo.crs import crs_of, ground_metres, move_points, transformer_if_needed
from xlidar.geo.georeference import is_grid
from xlidar.models.sites import Sites

_OTHER_RESOLUTION = 1.5  # the ratio to the fit's resolution, either way, that is refused
# The least share of a square that must be in classes that the fit knows.
_KNOWN_CLASSES = 0.5
_CHUNKS = 4  # chunks of a lazy grid that are read for the check
_ALONG_A_CHUNK = 16  # pixels that are sampled along each side of one
_MOST_PLACES = 1000  # that are compared
# Sampled pixels that must all be blank, for a target to be called all cloud.
_FEWEST_CLOUDED = 30


def is_imagery(covariate: Covariate) -> bool:
    """Whether it is a band that `with_imagery` made."""
    band = covariate.band
    return covariate.resolution is not None and band is not None and len(band.labels) == 1


@dataclass(frozen=True)
class FittedImagery:
    """The bands of one variable of imagery that a fit uses."""

    name: str
    covariates: Sequence[Covariate]
    labels: Sequence[Label]
    time: str | None  # the name of the fit's variable of dates

    @classmethod
    def all_in(cls, schema: Schema) -> list[Self]:
        """Return one for each variable of imagery among a fit's covariates."""
        by_variable: dict[str, tuple[list[Covariate], list[Label]]] = {}
        for covariate in filter(is_imagery, schema.covariates):
            assert covariate.band is not None
            covariates, labels = by_variable.setdefault(covariate.band.variable, ([], []))
            covariates.append(covariate)
            labels.append(Label.parse(covariate.band.labels[0]))
        return [cls(name, *bands, schema.time) for name, bands in by_variable.items()]

    def read(self, ds: xr.Dataset) -> xr.Variable:
        """Return a target's imagery with just the fitted bands, along a last dimension.

        It stays lazy.
        """
        if self.name not in ds.variables:
            raise InputError(
                f"The fit uses the imagery {self.name!r}, which the target lacks. Add it with "
                f"target.lidarbhm.with_imagery(source, resolution={self._resolution:g}"
                f"{'' if self.name == 'imagery' else f', name={self.name!r}'})."
            )
        variable = ds.variables[self.name]
        check_numeric(variable, self.name)
        self._check_resolution(variable)
        check_not_redated(ds, self.name, self.time)
        dim = self._band_dim(ds)
        target_labels = [Label.parse(str(each)) for each in ds[dim].values.tolist()]
        taken, absent = self._positions(target_labels)
        families: dict[Label, list[int]] = {}
        for index, label in enumerate(self.labels):
            if label.category is not None:
                families.setdefault(label._replace(category=None), []).append(index)
        return xr.apply_ufunc(
            _in_fitted_order,
            variable.chunk({dim: -1}) if variable.chunks else variable,
            kwargs={"taken": taken, "absent": absent, "families": [*families.values()]},
            input_core_dims=[[dim]],
            output_core_dims=[[f"fitted {self.name}"]],
            dask="parallelized",
            output_dtypes=[np.result_type(variable.dtype, np.float32)],
            dask_gufunc_kwargs={"output_sizes": {f"fitted {self.name}": len(taken)}},
            keep_attrs=True,
        )

    def check(self, ds: xr.Dataset, bands: xr.Variable, schema: Schema, sites: Sites) -> Any:
        """Compare the target's `bands`, from `read`, with the fit's, on the narrowest squares.

        Returns a Dask task that will make the check if the bands are lazy, and otherwise None.
        """
        narrowest = [index for index, each in enumerate(self.labels) if each.multiple == 1]
        if not narrowest:
            return None
        terms = [schema.terms.index(self.covariates[index].name) for index in narrowest]
        fitted = sites.design[:, terms]
        sizes = site_sizes(ds)
        bands = arrange(bands, self.name, {**sizes, bands.dims[-1]: bands.shape[-1]})
        xy = _in_crs(sites.xy, schema.crs, crs_of(ds)) if schema.is_located else sites.xy[:0]
        if is_grid(ds):
            mask = ds.variables.get("mask", xr.Variable((), True))
            paired, samples = _sample_grid(ds, bands, mask, xy)
        else:
            paired, samples = _sample_points(ds, bands, xy, self._resolution)
        labels = [self.labels[index] for index in narrowest]
        thinned = fitted[:: len(fitted) // _MOST_PLACES + 1]
        check = _ImageryCheck(self.name, labels, narrowest, fitted[paired], thinned)
        return run_when_known(check, *map(_sharing_its_chunks, samples))

    @property
    def _resolution(self) -> float:
        return self.covariates[0].resolution or np.nan

    def _check_resolution(self, variable: xr.Variable) -> None:
        resolution = float(variable.attrs.get(RESOLUTION, self._resolution))
        if max(resolution / self._resolution, self._resolution / resolution) > _OTHER_RESOLUTION:
            doubt(
                "imagery-resolution",
                f"The target's {self.name} is averaged over squares of {resolution:g} m, and the "
                f"fit's over {self._resolution:g} m, so their bands mean different things. "
                "Whatever the size of the target's pixels, give with_imagery ",
                Option("resolution", float(f"{self._resolution:g}")),
                ".",
            )

    def _band_dim(self, ds: xr.Dataset) -> Hashable:
        dims = [dim for dim in ds[self.name].dims if dim not in site_sizes(ds)]
        if len(dims) > 1:
            raise InputError(
                f"The target's {self.name} lies along {tuple(dims)} beside its places, but a "
                f"result is for one date at each place. Choose one: target.isel({dims[0]}=0)."
            )
        if not dims:
            raise InputError(f"The target's {self.name} has no bands. Make it with with_imagery.")
        return dims[0]

    def _positions(self, target_labels: Sequence[Label]) -> tuple[list[int], list[int]]:
        """Return each fitted band's index in `target_labels`, and the classes that are absent.

        A class that it lacks gets the index of another class of the same band. That is later
        multiplied by zero, which gives a share of 0 where the classes are known, and NaN elsewhere.
        """
        positions = {label.key: index for index, label in enumerate(target_labels)}
        if len(positions) < len(target_labels):
            raise InputError(f"The bands of the target's {self.name} have duplicate labels.")
        any_class = {
            key._replace(category=None): index
            for key, index in positions.items()
            if key.category is not None
        }
        taken = []
        absent = []
        lacking = []
        for index, label in enumerate(self.labels):
            family = label.key._replace(category=None)
            if label.key in positions:
                taken.append(positions[label.key])
            elif label.category is not None and family in any_class:
                taken.append(any_class[family])
                absent.append(index)
            else:
                lacking.append(label)
        if lacking:
            raise self._lacks(lacking, target_labels)
        return taken, absent

    def _lacks(self, lacking: Sequence[Label], target_labels: Sequence[Label]) -> InputError:
        """Return the error for fitted bands that the target lacks, with the likeliest cure."""
        cure = "Give imagery with the same bands, or fit without those."
        target_bands = {each.key.band for each in target_labels}
        if lacking[0].key.band in target_bands and any(
            each.date for each in (lacking[0], *target_labels)
        ):
            cure = "Dates are part of a label. For change, give with_imagery a time."
        elif lacking[0].key.band in target_bands and lacking[0].multiple == 1:
            cure = (
                f"{lacking[0].band} was read as classes in only one of the two. List its classes "
                "as flag_values, in the attrs or the file's tags of both."
            )
        return InputError(
            f"The target's {self.name} lacks {_listed(lacking)}, which the fit uses. It has "
            f"{_listed(target_labels)}. {cure}"
        )


def _listed(labels: Sequence[Label]) -> str:
    """List labels for a message, without the wider squares of any band whose narrowest is there."""
    names = [
        str(each)
        for each in labels
        if each.multiple == 1 or each._replace(multiple=1) not in labels
    ]
    return ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")


def _in_fitted_order(
    values: np.ndarray, taken: list[int], absent: list[int], families: list[list[int]]
) -> np.ndarray:
    """Select the bands `taken` from values (..., band), and zero the classes that are `absent`.

    Each of the `families` lists the shares of one band's classes in one square. They become NaN
    where most of the square is in classes that the fit does not know.
    """
    values = values.take(taken, axis=-1).astype(np.result_type(values, np.float32), copy=False)
    values[..., absent] *= 0
    for family in families:
        shares = values[..., family]
        is_known = shares.sum(axis=-1, keepdims=True) >= _KNOWN_CLASSES
        values[..., family] = np.where(is_known, shares, np.nan)
    return values


@dataclass(frozen=True)
class _ImageryCheck:
    """Refuses imagery that is all cloud, or has another offset or scale than the fit's."""

    name: str
    labels: Sequence[Label]
    # Where the `labels` are among the bands that `FittedImagery.read` gives.
    columns: Sequence[int]
    paired: np.ndarray  # (site, label): the fitted values at the sites that lie on the target
    fitted: np.ndarray  # (site, label), at any sites

    def __call__(self, at_sites: np.ndarray, elsewhere: np.ndarray, mask: np.ndarray) -> None:
        """Judge the target's bands at the `paired` sites, and at a sample of places `elsewhere`.

        `mask` is not zero at those of the sampled places that are to be mapped.
        """
        at_sites, elsewhere = at_sites[:, self.columns], elsewhere[:, self.columns]
        clouded = clouded_columns(self.labels)
        is_clear = ~np.isnan(at_sites + self.paired)[:, clouded].all(axis=1)
        mapped = np.nan_to_num(mask) != 0
        is_blank = np.isnan(elsewhere[mapped][:, clouded]).all() and not is_clear.any()
        if is_blank and mapped.sum() >= _FEWEST_CLOUDED:
            doubt(
                "imagery-clouds",
                f"The target's {self.name} is all cloud or no data, at {mapped.sum():,} pixels "
                "that were sampled. Give a clearer scene or a composite.",
            )
        if is_clear.sum() >= FEWEST_PAIRS:
            finding = disagreement(self.labels, self.paired, at_sites, are_paired=True)
        else:
            finding = disagreement(self.labels, self.fitted, elsewhere, are_paired=False)
        if finding:
            doubt(
                "imagery-units",
                f"The target's {self.name} seems to have another offset or scale than the fit's: "
                f"{finding} {SCALE_ADVICE}",
            )


def _sharing_its_chunks(sample: Any) -> Any:
    """Wrap a lazy sample so that it shares the map's chunks.

    Dask would fuse them, and read them twice.
    """
    if not isinstance(sample, da.Array):
        return sample
    return sample.rechunk(-1).to_delayed(optimize_graph=False).item()


def _in_crs(xy: np.ndarray, source: pyproj.CRS | None, target: pyproj.CRS | None) -> np.ndarray:
    return move_points(transformer_if_needed(source, target, "Check the target's CRS."), xy)


def _sample_points(
    ds: xr.Dataset, bands: xr.Variable, xy: np.ndarray, resolution: float
) -> tuple[np.ndarray, list[Any]]:
    """Sample a target of points, to compare it with the fitted sites at `xy`.

    Returns the indices of the sites that have a point within `resolution` metres, and the three
    arguments for `_ImageryCheck`.
    """
    sizes = site_sizes(ds)
    points = np.column_stack(
        [arrange(ds.variables[axis], axis, sizes).values.ravel() for axis in "xy"]
    )
    values = bands.data.reshape(len(points), -1)
    candidates = np.flatnonzero(np.isfinite(points).all(axis=1))
    candidates = candidates[:: len(candidates) // (20 * _MOST_PLACES) + 1]
    sites = np.flatnonzero(np.isfinite(xy).all(axis=1))
    paired = near_points = sites[:0]
    crs = crs_of(ds)
    if len(sites) and len(candidates) and not (crs and crs.is_geographic):
        reach = resolution / ground_metres(crs, *points[candidates].T)
        distances, nearest = KDTree(xy[sites]).query(points[candidates], distance_upper_bound=reach)
        is_near = np.isfinite(distances)
        paired, near_points = sites[nearest[is_near]], candidates[is_near]
    step = len(paired) // _MOST_PLACES + 1
    elsewhere = values[candidates[:: len(candidates) // _MOST_PLACES + 1]]
    # Points under cloud are predicted all the same, so none counts as mapped.
    return paired[::step], [values[near_points[::step]], elsewhere, np.zeros(len(elsewhere))]


def _sample_grid(
    ds: xr.Dataset, bands: xr.Variable, mask: xr.Variable, xy: np.ndarray
) -> tuple[np.ndarray, list[Any]]:
    """Sample a grid, to compare it with the fitted sites at `xy`.

    Returns the indices of some sites that lie on the grid, and the three arguments for
    `_ImageryCheck`. They come from a few chunks: half of those hold the most sites, and the others
    are spread out.
    """
    pixels = np.array([_nearest(ds["y"].values, xy[:, 1]), _nearest(ds["x"].values, xy[:, 0])])
    sites = np.flatnonzero((pixels >= 0).all(axis=0))
    edges = [np.cumsum([0, *bands.chunksizes.get(dim, [bands.sizes[dim]])]) for dim in "yx"]
    site_chunks = np.array(  # (2, site): the row and the column of each site's chunk
        [
            np.searchsorted(bounds, indices[sites], "right") - 1
            for bounds, indices in zip(edges, pixels, strict=True)
        ]
    )
    busiest = [chunk for chunk, _ in Counter(map(tuple, site_chunks.T)).most_common(_CHUNKS // 2)]
    shape = np.array([len(each) - 1 for each in edges])
    spread = [tuple(shape * quarters // 4) for quarters in ([1, 1], [3, 3], [1, 3], [3, 1])]
    chunks = [*dict.fromkeys(busiest + spread)][:_CHUNKS]
    sites = sites[np.array([chunk in chunks for chunk in map(tuple, site_chunks.T)], bool)]
    sites = sites[:: len(sites) // _MOST_PLACES + 1]
    count = _ALONG_A_CHUNK * (2 if len(chunks) == 1 else 1)
    sampled = []
    for chunk in chunks:
        spans = [
            np.linspace(bounds[index], bounds[index + 1] - 1, count)
            for bounds, index in zip(edges, chunk, strict=True)
        ]
        axes = (np.unique(span.round().astype(int)) for span in spans)
        sampled.append(np.reshape(np.meshgrid(*axes), (2, -1)))
    elsewhere = np.hstack(sampled)
    at_sites = _at_pixels(bands, pixels[:, sites]) if len(sites) else np.empty((0, bands.shape[-1]))
    is_mapped = (
        _at_pixels(mask, elsewhere) if {"y", "x"} == set(mask.dims) else np.ones(elsewhere.shape[1])
    )
    return sites, [at_sites, _at_pixels(bands, elsewhere), is_mapped]


def _nearest(axis: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """The nearest pixel along an axis to each coordinate, or -1 beyond its outermost centres."""
    order = np.argsort(axis)
    places = np.interp(coordinates, axis[order], np.arange(len(axis)), left=np.nan, right=np.nan)
    return np.where(np.isnan(places), -1, order[np.nan_to_num(places).round().astype(int)])


def _at_pixels(variable: xr.Variable, pixels: np.ndarray) -> Any:
    """Return the values (pixel, ...) at rows and columns (2, pixel), in NumPy or in Dask."""
    chosen = {dim: xr.Variable("pixel", indices) for dim, indices in zip("yx", pixels, strict=True)}
    return variable.isel(chosen).transpose("pixel", ...).data
