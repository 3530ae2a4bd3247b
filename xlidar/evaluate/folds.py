"""Divide a Dataset's sites into folds for `cross_validate`, by place and never by measured value.

A site is a point or a pixel with a plot, a LiDAR profile or both. Folds are made of units that stay
whole: a spot with all its visits, a cluster of close plots, or a square of `SpatialBlocks`. The
units are dealt out at random. Alternatively, the user's own groups are the folds.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.cube.responses import read_numbers
from xlidar.cube.unlocated import is_located
from xlidar.cube.variables import arrange, find
from xlidar.errors import InputError
from xlidar.evaluate.close_plots import close_plots, spots_of
from xlidar.options import check_count, check_positive

_NEVER = -1  # the fold of a site that is never held out


@dataclass(frozen=True)
class SpatialBlocks:
    """Folds made of whole squares, which test prediction away from the data.

    Parameters
    ----------
    size
        The side of a square, in the units of `x` and `y`.
    folds
        The number of folds that the squares are dealt into at random.

    Examples
    --------
    >>> ds = xlidar.datasets.forest()  # synthetic
    >>> blocks = xlidar.SpatialBlocks(600, folds=2)
    >>> ds.lidarbhm.cross_validate(blocks, method="laplace", seed=0).sizes["fold"]
    2
    """

    size: float
    folds: int = 5

    def __post_init__(self) -> None:
        check_positive("size", self.size, "length in x's units")
        check_count("folds", self.folds, least=2)


class Folds(NamedTuple):
    """A division of the sites into folds."""

    labels: np.ndarray  # (fold,)
    number: np.ndarray  # each site's index in `labels`; negative if it is never held out
    of_site: np.ndarray  # each site's label


def make_folds(
    ds: xr.Dataset,
    sizes: dict[Hashable, int],
    folds: Any,
    has_plot: np.ndarray,
    measured: np.ndarray,
    seed: int,
) -> Folds:
    """Divide the `measured` sites as the option `folds` asks.

    Arrays over sites have these `sizes`.
    """
    if isinstance(folds, str | xr.DataArray):
        return _folds_from_groups(ds, sizes, folds, measured)
    if is_located(ds):
        xy = np.column_stack([read_numbers(ds, name, sizes)[measured] for name in "xy"])
    elif isinstance(folds, SpatialBlocks):
        raise InputError(
            "SpatialBlocks needs the plots' coordinates, but the dataset has no x and y. Give "
            "folds a count, or the name of a variable of groups."
        )
    else:
        xy = np.argwhere(measured)  # Each row is a place of its own.
    if isinstance(folds, SpatialBlocks):
        count = folds.folds
        unit_keys = np.floor((xy - xy.min(axis=0)) / folds.size)
        unit_name = f"block(s) of size {folds.size:g}"
        advice = "Use smaller blocks or fewer folds."
    elif isinstance(folds, Integral):
        count = check_count("folds", folds, least=2)
        unit_keys = _with_clusters_joined(xy, has_plot[measured], count) if is_located(ds) else xy
        unit_name = "place(s)"
        advice = "Use fewer folds."
    else:
        raise InputError(
            "folds must be a count, the name of a variable of groups, or xlidar.SpatialBlocks("
            f"size); got {folds!r:.80}."
        )
    unit = np.unique(unit_keys, axis=0, return_inverse=True)[1].ravel()
    plot_counts = np.bincount(unit, has_plot[measured])
    if (units_with_plots := np.count_nonzero(plot_counts)) < count:
        raise InputError(
            f"The plots lie in {units_with_plots} {unit_name}, too few for {count} folds. {advice}"
        )
    index = np.full(measured.shape, _NEVER)
    index[measured] = _deal(plot_counts, count, np.random.default_rng(seed))[unit]
    return Folds(np.arange(count), index, index)


def _with_clusters_joined(xy: np.ndarray, has_plot: np.ndarray, folds: int) -> np.ndarray:
    """The sites' places, but with each cluster of close plots moved to one place: (site, 2)."""
    places, spot = spots_of(xy)
    plot_spots = spot[has_plot]
    cluster = close_plots(places[plot_spots], folds)
    first_spot = np.full(cluster.max() + 1, len(places))
    np.minimum.at(first_spot, cluster, plot_spots)
    places[plot_spots] = places[first_spot[cluster]]
    return places[spot]


def _deal(plot_counts: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Deal units into `count` folds, like cards, and return each unit's fold.

    `plot_counts` is (unit,). The units with the most plots go first, so the folds get like shares.
    """
    order = np.lexsort([rng.random(len(plot_counts)), -plot_counts])
    rounds = np.tile(np.arange(count), (math.ceil(len(plot_counts) / count), 1))
    return rng.permuted(rounds, axis=1).ravel()[np.argsort(order)]


def _folds_from_groups(
    ds: xr.Dataset, sizes: dict[Hashable, int], groups: str | xr.DataArray, measured: np.ndarray
) -> Folds:
    """Make each of the user's groups a fold. A site with a blank label is never held out."""
    if isinstance(groups, str):
        variable = find(ds, groups, "folds names the variable with each site's group.")
    else:
        try:
            variable = xr.align(groups, ds, join="exact")[0].variable
        except ValueError as error:
            raise InputError(f"folds must lie on the dataset's own sites, {sizes}.") from error
    values = arrange(variable, "folds", sizes).values
    known = measured & ~pd.isna(values)
    known[known] = values[known].astype(object) != ""
    index = np.full(measured.shape, _NEVER)
    index[known], labels = pd.factorize(values[known], sort=True)
    if len(labels) < 2:
        raise InputError(f"folds has {len(labels)} group(s) with data; at least 2 are needed.")
    return Folds(labels, index, values.copy())
