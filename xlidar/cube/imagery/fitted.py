"""A target's imagery beside the fit's: the same bands in the same order, and stored alike."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import dask.array as da
import numpy as np
import pyproj
import xarray as xr
from scipy.spatial import KDTree

from xlidar.cube.imagery.checks import CURE, clouded_columns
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

_OTHER_RESOLUTION = 1.5  # times the fit's, either way
_KNOWN_CLASSES = 0.5  # of a square, at least, must be of classes that the fit knows
_CHUNKS = 4  # of a lazy grid, that are read for the check
_ALONG_A_CHUNK = 16  # pixels that are sampled
_MOST_PLACES = 1000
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
    time: str | None  # the fit's

    @classmethod
    def all_in(cls, schema: Schema) -> list[Self]:
        found: dict[str, tuple[list[Covariate], list[Label]]] = {}
        for each in filter(is_imagery, schema.covariates):
            assert each.band is not None
            covariates, labels = found.setdefault(each.band.variable, ([], []))
            covariates.append(each)
            labels.append(Label.parse(each.band.labels[0]))
        return [cls(name, *own, schema.time) for name, own in found.items()]

    def read(self, ds: xr.Dataset) -> xr.Variable:
        """A target's imagery with just these bands, along a last dimension. It stays lazy."""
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
        own = [Label.parse(str(each)) for each in ds[dim].values.tolist()]
        taken, absent = self._positions(own)
        families: dict[Label, list[int]] = {}
        for at, label in enumerate(self.labels):
            if label.category is not None:
                families.setdefault(label._replace(category=None), []).append(at)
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
        """Compare the target's `bands`, from `read`, with the fit's; as `run_when_known` does."""
        narrowest = [at for at, each in enumerate(self.labels) if each.multiple == 1]
        if not narrowest:
            return None
        terms = [schema.terms.index(self.covariates[at].name) for at in narrowest]
        fitted = sites.design[:, terms]
        sizes = site_sizes(ds)
        bands = arrange(bands, self.name, {**sizes, bands.dims[-1]: bands.shape[-1]})
        xy = _in_crs(sites.xy, schema.crs, crs_of(ds)) if schema.is_located else sites.xy[:0]
        if is_grid(ds):
            mask = ds.variables.get("mask", xr.Variable((), True))
            paired, samples = _sample_grid(ds, bands, mask, xy)
        else:
            paired, samples = _sample_points(ds, bands, xy, self._resolution)
        labels = [self.labels[at] for at in narrowest]
        thinned = fitted[:: len(fitted) // _MOST_PLACES + 1]
        check = _Check(self.name, labels, narrowest, fitted[paired], thinned)
        return run_when_known(check, *map(_sharing_its_chunks, samples))

    @property
    def _resolution(self) -> float:
        return self.covariates[0].resolution or np.nan

    def _check_resolution(self, variable: xr.Variable) -> None:
        own = float(variable.attrs.get(RESOLUTION, self._resolution))
        if max(own / self._resolution, self._resolution / own) > _OTHER_RESOLUTION:
            doubt(
                "imagery-resolution",
                f"The target's {self.name} is averaged over squares of {own:g} m, and the fit's "
                f"over {self._resolution:g} m, so their bands mean different things. Whatever the "
                "size of the target's pixels, give with_imagery ",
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

    def _positions(self, own: Sequence[Label]) -> tuple[list[int], list[int]]:
        """Where each fitted band is among the target's `own`; and which are classes that it lacks.

        Such a class takes the position of another one, which shows where the classes are known.
        """
        found = {label.key: at for at, label in enumerate(own)}
        if len(found) < len(own):
            raise InputError(f"The bands of the target's {self.name} have duplicate labels.")
        any_class = {
            key._replace(category=None): at for key, at in found.items() if key.category is not None
        }
        taken, absent, lacking = [], [], []
        for at, label in enumerate(self.labels):
            family = label.key._replace(category=None)
            if label.key in found:
                taken.append(found[label.key])
            elif label.category is not None and family in any_class:
                taken.append(any_class[family])
                absent.append(at)
            else:
                lacking.append(label)
        if lacking:
            raise self._lacks(lacking, own)
        return taken, absent

    def _lacks(self, lacking: Sequence[Label], own: Sequence[Label]) -> InputError:
        cure = "Give imagery with the same bands, or fit without those."
        held = {each.key.band for each in own}
        if lacking[0].key.band in held and any(each.date for each in (lacking[0], *own)):
            cure = "Dates are part of a label. For change, give with_imagery a time."
        elif lacking[0].key.band in held and lacking[0].multiple == 1:
            cure = (
                f"{lacking[0].band} was read as classes in only one of the two. List its classes "
                "as flag_values, in the attrs or the file's tags of both."
            )
        return InputError(
            f"The target's {self.name} lacks {_listed(lacking)}, which the fit uses. It has "
            f"{_listed(own)}. {cure}"
        )


def _listed(labels: Sequence[Label]) -> str:
    """Without the wider squares of any band whose narrowest is among them."""
    names = [
        str(each)
        for each in labels
        if each.multiple == 1 or each._replace(multiple=1) not in labels
    ]
    return ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")


def _in_fitted_order(
    values: np.ndarray, taken: list[int], absent: list[int], families: list[list[int]]
) -> np.ndarray:
    """(..., band). Each of the `families` is the shares of one band's classes in one square."""
    values = values.take(taken, axis=-1).astype(np.result_type(values, np.float32), copy=False)
    values[..., absent] *= 0
    for family in families:
        shares = values[..., family]
        is_known = shares.sum(axis=-1, keepdims=True) >= _KNOWN_CLASSES
        values[..., family] = np.where(is_known, shares, np.nan)
    return values


@dataclass(frozen=True)
class _Check:
    """Refuses imagery that is all cloud, or has another offset or scale than the fit's."""

    name: str
    labels: Sequence[Label]
    columns: Sequence[int]  # which of the target's bands those are
    paired: np.ndarray  # (site, label): the fitted values at the sites that lie on the target
    fitted: np.ndarray  # (site, label), at any sites

    def __call__(self, at_sites: np.ndarray, elsewhere: np.ndarray, mask: np.ndarray) -> None:
        """The target's bands at the `paired` sites and at a sample of its places, and any mask."""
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
                f"{finding} {CURE}",
            )


def _sharing_its_chunks(sample: Any) -> Any:
    """Dask would fuse a lazy sample with the chunks that it is from, and read them again for it."""
    if not isinstance(sample, da.Array):
        return sample
    return sample.rechunk(-1).to_delayed(optimize_graph=False).item()


def _in_crs(xy: np.ndarray, own: pyproj.CRS | None, other: pyproj.CRS | None) -> np.ndarray:
    return move_points(transformer_if_needed(own, other, "Check the target's CRS."), xy)


def _sample_points(
    ds: xr.Dataset, bands: xr.Variable, xy: np.ndarray, resolution: float
) -> tuple[np.ndarray, list[Any]]:
    """The sites `xy` that have a point of the target beside them, and the values for `_Check`."""
    sizes = site_sizes(ds)
    points = np.column_stack([arrange(ds.variables[k], k, sizes).values.ravel() for k in "xy"])
    values = bands.data.reshape(len(points), -1)
    some = np.flatnonzero(np.isfinite(points).all(axis=1))
    some = some[:: len(some) // (20 * _MOST_PLACES) + 1]
    sites = np.flatnonzero(np.isfinite(xy).all(axis=1))
    paired = beside = sites[:0]
    crs = crs_of(ds)
    if len(sites) and len(some) and not (crs and crs.is_geographic):
        reach = resolution / ground_metres(crs, *points[some].T)
        distances, nearest = KDTree(xy[sites]).query(points[some], distance_upper_bound=reach)
        is_near = np.isfinite(distances)
        paired, beside = sites[nearest[is_near]], some[is_near]
    step = len(paired) // _MOST_PLACES + 1
    elsewhere = values[some[:: len(some) // _MOST_PLACES + 1]]
    # Points under cloud are predicted all the same, so none counts as mapped.
    return paired[::step], [values[beside[::step]], elsewhere, np.zeros(len(elsewhere))]


def _sample_grid(
    ds: xr.Dataset, bands: xr.Variable, mask: xr.Variable, xy: np.ndarray
) -> tuple[np.ndarray, list[Any]]:
    """Some of the sites `xy` that lie on the grid, and the values for `_Check`.

    They come from a few chunks: half of them with the most sites, and the others spread out.
    """
    pixels = np.array([_nearest(ds[axis].values, xy[:, at]) for axis, at in (("y", 1), ("x", 0))])
    sites = np.flatnonzero((pixels >= 0).all(axis=0))
    edges = [np.cumsum([0, *bands.chunksizes.get(dim, [bands.sizes[dim]])]) for dim in "yx"]
    holder = np.array(
        [np.searchsorted(e, at[sites], "right") - 1 for e, at in zip(edges, pixels, strict=True)]
    )
    busiest = [chunk for chunk, _ in Counter(map(tuple, holder.T)).most_common(_CHUNKS // 2)]
    shape = np.array([len(each) - 1 for each in edges])
    spread = [tuple(shape * at // 4) for at in ([1, 1], [3, 3], [1, 3], [3, 1])]
    chunks = [*dict.fromkeys(busiest + spread)][:_CHUNKS]
    sites = sites[np.array([chunk in chunks for chunk in map(tuple, holder.T)], bool)]
    sites = sites[:: len(sites) // _MOST_PLACES + 1]
    count = _ALONG_A_CHUNK * (2 if len(chunks) == 1 else 1)
    sampled = []
    for chunk in chunks:
        spans = [np.linspace(e[k], e[k + 1] - 1, count) for e, k in zip(edges, chunk, strict=True)]
        axes = (np.unique(span.round().astype(int)) for span in spans)
        sampled.append(np.reshape(np.meshgrid(*axes), (2, -1)))
    elsewhere = np.hstack(sampled)
    at_sites = _at(bands, pixels[:, sites]) if len(sites) else np.empty((0, bands.shape[-1]))
    is_mapped = (
        _at(mask, elsewhere) if {"y", "x"} == set(mask.dims) else np.ones(elsewhere.shape[1])
    )
    return sites, [at_sites, _at(bands, elsewhere), is_mapped]


def _nearest(axis: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """The nearest pixel along an axis to each coordinate, or -1 beyond its outermost centres."""
    order = np.argsort(axis)
    places = np.interp(coordinates, axis[order], np.arange(len(axis)), left=np.nan, right=np.nan)
    return np.where(np.isnan(places), -1, order[np.nan_to_num(places).round().astype(int)])


def _at(variable: xr.Variable, pixels: np.ndarray) -> Any:
    """Its values (pixel, ...) at some rows and columns (2, pixel), in NumPy or in Dask."""
    chosen = {dim: xr.Variable("pixel", at) for dim, at in zip("yx", pixels, strict=True)}
    return variable.isel(chosen).transpose("pixel", ...).data
