"""The "All areas" row of a table: one estimate for all the areas in a result of `aggregate`.

The user may have selected areas, joined several results, or multiplied the values (say, from
biomass to carbon). The row must follow. `together` first works it out from the areas' "records": a
coordinate that keeps each area's posterior draws or field plots, as `aggregate` made them (see
`area_records`). It then compares each variable with what the records give for the areas themselves.
If the user has multiplied it by some factor, the row is multiplied by the same.

A "pool" is a set of areas whose joint uncertainty is known exactly: they share their posterior
draws, by coming from one call of `aggregate`, or they share one design-based sample of plots.

A record names the `call` that made it, and has the area's `position` in that call. `sums_of` joins
records into `AreaSums`, which holds the areas' "size" (in hectares or points), their "novel" share
(unlike anything fitted) and what their estimates are made from. Several results, such as those of
two fits, may have been merged in one Dataset: `each_result` separates them.

A record's `region` holds its own area's sums, and its polygon may be `cropped` to the bounds of
what was predicted. The ground that overlapping areas share is stored piece by piece, unless there
are too many overlaps: then only the union of all of them is.
"""

import json
import re
from collections.abc import Hashable, Iterator
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xlidar import extras
from xlidar.errors import warn
from xlidar.models.mixtures import STATISTICS
from xlidar.predict.area_records import Record, each_result, polygons_of, read_records, sums_of
from xlidar.predict.area_sums import AreaSums, label_estimates
from xlidar.predict.estimators import Estimates

# The settings that areas must share in order to add up.
# "responses" are the predicted variables, and "interval" is the intervals' probability.
# "on_grid" is whether a grid was predicted, so that sizes are hectares and not counts of points.
# "time" is the date that was predicted, and "time_before" the earlier date of a change.
_ALIKE = ("responses", "interval", "on_grid", "time", "time_before")
# The settings that design-based estimates must share in order to be one pool. The last two are
# relative errors common to all plots: one that the user stated, and one that the Monte Carlo draws
# of the plots' values share.
_ONE_DESIGN = ("fit", "estimator", "strata", "clusters", "shared_error", "shared_errors_of_plots")
_SLIVER = 1e-4  # an overlap under this share of the smaller area is only a common boundary
# The end of an estimate's name. The `STATISTICS` are mean, sd, median, lower and upper.
_STATISTIC = re.compile(rf"(_total)?_({'|'.join(STATISTICS)})$")
_AT_ONCE = "Pass all of them to one call of aggregate."


class _NoRow(Exception):
    """Why the areas do not add up."""


class _Pools(NamedTuple):
    """A result's distinct areas, sorted into pools."""

    sums: list[AreaSums]  # one for each pool
    rows: np.ndarray  # (area,): each area's index in the result, pool after pool

    @classmethod
    def of(cls, records: list[Record], rows: np.ndarray) -> Self:
        groups: dict[str, list[int]] = {}
        for row in rows:
            groups.setdefault(_pool_key(records[row]), []).append(row)
        rebuilt = [sums_of([records[row] for row in pool_rows]) for pool_rows in groups.values()]
        sums = [each for each in rebuilt if each is not None]
        # `sums_of` gives None if only the union of all a call's polygons was stored.
        if len(sums) < len(rebuilt):
            raise _NoRow(
                "they overlap in too many ways for a selection to be joined. Call aggregate with "
                "just these polygons."
            )
        return cls(sums, np.concatenate(list(groups.values())))

    def table(self) -> xr.Dataset:
        """What `aggregate` gave for each area, without the draws."""
        tables = [each.table().drop_dims("draw", errors="ignore") for each in self.sums]
        common = [name for name in tables[0] if all(name in each for each in tables)]
        return xr.concat([each[common] for each in tables], "area", join="exact")

    def whole(self) -> xr.Dataset:
        """What `aggregate` would give for all the areas as one.

        How the errors of separate pools go together is unknown. So their sds and their bounds are
        added, which is right if they are perfectly correlated, and otherwise too wide.
        """
        parts = [each.as_one_area() for each in self.sums]
        parts = [each for each in parts if each.sums["size"] > 0] or parts[:1]
        if len(parts) == 1:
            return parts[0].table()
        keys = set.intersection(*(set(each.sums) for each in parts))
        sums = {key: np.sum([each.sums[key] for each in parts], axis=0) for key in keys}
        weights = np.ravel([each.sums["size"] for each in parts]) / sums["size"]
        novel = weights @ [each.means["novel"] for each in parts]
        # `estimates` has, for each response, a dict of its statistics. `label_estimates` makes the
        # Dataset of them, with names, units and totals.
        by_response = zip(*(each.estimates() for each in parts), strict=True)
        added = [_added(each, weights) for each in by_response]
        return label_estimates(parts[0].settings, sums, novel, added)

    def rescaled(self, factors: np.ndarray) -> Self:
        """The pools with each area's values multiplied by its factor, in the order of `rows`."""
        # `count` is the number of areas in a pool.
        pool_factors = np.split(factors, np.cumsum([each.count for each in self.sums])[:-1])
        return self._replace(sums=list(map(AreaSums.rescaled, self.sums, pool_factors)))


def together(areas: xr.Dataset) -> xr.Dataset | None:
    """The estimates for all of a result's areas as one, counting shared ground once.

    It is None, with a warning, if the areas do not add up.
    """
    areas = over_areas(areas)
    try:
        results = list(map(_pools, each_result(areas)))
    except _NoRow as reason:
        warn(f"There is no row for all the areas together: {reason}")
        return None
    if any(len(pools.sums) > 1 for pools in results):
        warn(
            "The areas come from separate calls of aggregate, so the row for all of them has the "
            f"widest interval that theirs allow. For the exact one: {_AT_ONCE}"
        )
    rows = [_row(pools, areas.isel(area=pools.rows)) for pools in results]
    variables = {name: each for row in rows[::-1] for name, each in row.items() if each is not None}
    if lacking := [name for row in rows for name in row if name not in variables]:
        warn(
            f"The row for all the areas has no {', '.join(dict.fromkeys(lacking))}, which were "
            "changed in a way that does not add up. Multiply an area's statistics by one factor."
        )
    blank = {name: np.nan * areas.variables[name].isel(area=[0]) for name in lacking}
    whole = xr.Dataset(variables | blank).transpose("area", ...)
    if "category" in areas.dims:  # the classes of a categorical response
        return whole.assign_coords(category=areas["category"].variable)
    return whole.squeeze(set(whole.dims) - {"area"})


def _row(pools: _Pools, given: xr.Dataset) -> dict[str, xr.DataArray | None]:
    """One result's row, over (area, ...), scaled as the user has scaled the areas in `given`.

    It has None for a variable that does not add up.
    """

    def selected(table: xr.Dataset) -> xr.Dataset:
        """The table without its draws, and with only the classes that `given` still has."""
        table = table.drop_dims("draw", errors="ignore")
        if "category" not in table.dims:
            return table
        return table.reindex(category=np.ravel(given.coords.get("category", [])))

    whole = selected(pools.whole())
    row: dict[str, xr.DataArray | None] = {}
    # Pairs of names: a variable of floats in `given`, and an original that it may be a multiple of.
    sources = []
    for name in map(str, given):
        if name in whole and whole[name].dtype.kind != "f":
            row[name] = whole[name]
        elif name in whole:
            row[name] = None
            sources.append((name, name))
        elif (
            _statistic_suffix(name) and given[name].dtype.kind == "f" and "area" in given[name].dims
        ):
            row[name] = None
            sources += [
                (name, str(each))
                for each in whole
                if _statistic_suffix(each) == _statistic_suffix(name)
            ]

    for candidate in _candidates(pools, given):
        table = selected(candidate.table())
        candidate_whole = whole if candidate is pools else selected(candidate.whole())
        for name, source in sources:
            values = given[name].transpose("area", ...).values
            if row[name] is None and source in table and values.size == table[source].size:
                factor = _common_factor(values.reshape(table[source].shape), table[source].values)
                if not np.isnan(factor).any():
                    row[name] = candidate_whole[source].copy(
                        data=factor * candidate_whole[source].values
                    )
        if all(each is not None for each in row.values()):
            break
    return row


def _statistic_suffix(name: Hashable) -> str:
    """The end of a statistic's name, such as "_mean" or "_total_sd"; or "" for another name."""
    match = _STATISTIC.search(str(name))
    return match[0] if match else ""


def further_dimensions(areas: xr.Dataset) -> list[Hashable]:
    """The estimates' dimensions other than area and category, as from a join of scenarios."""
    dims = {
        dim: None for name, each in areas.items() if _statistic_suffix(name) for dim in each.dims
    }
    return [dim for dim in dims if dim not in ("area", "category")]


def over_areas(areas: xr.Dataset) -> xr.Dataset:
    """The result with `area` as a dimension, which selecting a single area takes away."""
    return areas if "area" in areas.dims else areas.expand_dims("area")


def _pools(areas: xr.Dataset) -> _Pools:
    """Sort a result's areas into pools, without repeats. Raise `_NoRow` if they do not add up."""
    if (records := read_records(areas)) is None:
        raise _NoRow("it needs the coordinate xlidar_record_<response>, which they have lost.")
    if dims := further_dimensions(areas):
        raise _NoRow(f"they also lie along {dims[0]}. Select one.")
    firsts: dict[tuple[str, int], int] = {}
    for row in _not_blanked(areas):
        firsts.setdefault((records[row].call, records[row].position), row)
    rows = np.array(list(firsts.values()))  # the first of any copies of each area
    chosen = [records[row] for row in rows]
    if len({each.call for each in chosen}) > 1:
        for key in _ALIKE:
            if any(each.settings.get(key) != chosen[0].settings.get(key) for each in chosen):
                what = {"responses": "responses or units", "on_grid": "kind of target"}
                raise _NoRow(f"they differ in their {what.get(key, key)}.")
        _check_apart(chosen, areas["area"].values[rows])
    return _Pools.of(records, rows)


def _not_blanked(areas: xr.Dataset) -> list[int]:
    """The indices of the areas, without any that xarray's `where` has made NaN throughout."""
    present = np.zeros(areas.sizes["area"], bool)
    for variable in areas.data_vars.values():
        if "area" in variable.dims:
            present |= variable.notnull().any(set(variable.dims) - {"area"}).values
    # Without these, an area that merely has no estimate would be all NaN too, so none is dropped.
    has_size = "hectares" in areas or "points" in areas
    return np.flatnonzero(present | ~present.any() | (not has_size)).tolist()


def _pool_key(record: Record) -> str:
    """A key that the areas of one pool share.

    Areas share posterior draws only within one call. A sample of plots is the same in any call on
    its fit.
    """
    if record.plots is None:  # a model-based estimate
        return record.call
    # The names of the strata, and of the sums that the record holds, must match too.
    design = [record.settings.get(key) for key in _ONE_DESIGN]
    return json.dumps([design, record.plots["stratum_names"], sorted(record.region["sums"])])


def _check_apart(records: list[Record], labels: np.ndarray) -> None:
    """Raise `_NoRow` if areas from separate calls may share ground, which would count twice.

    A zone (the places with one value of a variable) has no polygon, so its grid's bounds stand in
    for it. Different zones of one variable never overlap.
    """
    shapely = extras.require("shapely", extra="vector")  # imports an optional dependency
    shapes = polygons_of(records, cropped=True).to_numpy()
    calls = np.array([each.call for each in records])
    # For a zone, the name of its variable. For a polygon, None.
    zoned_by = np.array([None if each.polygon else each.settings["label_name"] for each in records])
    one, other = shapely.STRtree(shapes).query(shapes, predicate="intersects")
    are_zones_of_one_variable = zoned_by[one].astype(bool) & (zoned_by[one] == zoned_by[other])
    suspect = (calls[one] < calls[other]) & ~(
        are_zones_of_one_variable & (labels[one] != labels[other])
    )
    one, other = one[suspect], other[suspect]
    common = shapely.area(shapely.intersection(shapes[one], shapes[other]))
    smaller = np.minimum(shapely.area(shapes[one]), shapely.area(shapes[other]))
    for pair in np.flatnonzero(common > _SLIVER * smaller):
        names = labels[[one[pair], other[pair]]].tolist()
        raise _NoRow(
            f"{names[0]!r} and {names[1]!r} come from separate calls, and may share ground. "
            + _AT_ONCE
        )


def _added(parts: tuple[Estimates, ...], weights: np.ndarray) -> Estimates:
    """The weighted mean of several pools' statistics, with their counts of plots added."""
    combined = {key: np.tensordot(weights, [each[key] for each in parts], 1) for key in STATISTICS}
    if all("plots" in each for each in parts):
        combined["plots"] = np.sum([each["plots"] for each in parts], axis=0)
        # A reason is text that says why there is no estimate, so any reason beats "".
        combined["reason"] = np.max([each["reason"] for each in parts], axis=0)
    return combined


def _candidates(pools: _Pools, given: xr.Dataset) -> Iterator[_Pools]:
    """Guesses at what the user has done to the areas, for `_row` to try in turn.

    The first is the areas as they were. Then, for each variable of means, each area is rescaled by
    a factor of its own to match that variable.
    """
    yield pools
    # Ground that two areas share could not take both their factors.
    if any(each.has_overlaps for each in pools.sums):
        return
    table = pools.table()
    has_ground = np.concatenate([each.sums["size"] for each in pools.sums]) > 0
    for name, original in table.items():
        if str(name).endswith("_mean") and name in given and original.ndim == 1:
            with np.errstate(divide="ignore", invalid="ignore"):
                factors = given[name].values / original.values
            # Skip the guess if an area has ground but no estimate: its plots count in the row, yet
            # its factor cannot be known.
            if not (original.isnull() & has_ground).any():
                yield pools.rescaled(np.where(np.isfinite(factors), factors, 1.0))


def _common_factor(given: np.ndarray, original: np.ndarray) -> np.ndarray:
    """The one factor that takes `original` to `given`, both (area, ...), or NaN if none does.

    It is found by least squares. The user may also have rounded the values, to up to six decimals.
    """
    same_gaps = (np.isnan(given) == np.isnan(original)).all(axis=0)
    given, original = np.nan_to_num(given.astype(float)), np.nan_to_num(original)
    rounding_steps = (10.0**-digits for digits in range(7) if (given == given.round(digits)).all())
    tolerance = next(rounding_steps, 0.0) + 1e-6 * np.abs(given).max(axis=0)
    with np.errstate(invalid="ignore"):
        fitted = (given * original).sum(axis=0) / (original**2).sum(axis=0)
    is_unchanged = (np.abs(given - original) <= tolerance / 2).all(axis=0)
    is_scaled = (np.abs(given - fitted * original) <= tolerance).all(axis=0)
    return np.select([same_gaps & is_unchanged, same_gaps & is_scaled], [1.0, fitted], np.nan)
