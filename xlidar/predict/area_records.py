"""A record for each area of a result of `aggregate`, from which a total over areas can be rebuilt.

`aggregate` estimates means and totals over areas. An area is a polygon, or a "zone": the ground
where some variable has one value. A table of the result ends with a row for all its areas together,
whose uncertainty cannot be had from the areas' own intervals. It needs their posterior draws or
their field plots, and the "pieces" of ground that several of them share. `AreaSums` holds all that
for each "region": first the `count` areas, and then the pieces. `write_records` splits it by area,
and `sums_of` joins any selection of the records again.

The records are kept in a coordinate such as `xlidar_record_agb`, since a coordinate follows its
area through a selection, a join, arithmetic, Zarr and netCDF. A record is JSON text, because an
area's polygon, overlaps and plots have no fixed size. The coordinate is named after the response,
so that the results of several fits can be merged.
"""

import base64
import hashlib
import json
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlidar import extras
from xlidar.doubts import accepting
from xlidar.geo.crs import parse_crs
from xlidar.geo.polygons import read_polygons
from xlidar.predict.area_sums import AreaSums
from xlidar.predict.estimators import PlotSample

_PREFIX = "xlidar_record_"
# Where polygons overlap in too many ways to be cut into pieces, their union is stored as one piece
# of this name.
_UNION = "union"
_ANYWHERE = (-1e9, -1e9, 1e9, 1e9)  # the bounds of points that have no coordinates


class Record(NamedTuple):
    """One area's record. The names of the fields are stored, as the keys of the JSON."""

    call: str  # a hash that is the same for all the areas of one call of `aggregate`
    position: int  # the area's index in that call
    areas: int  # how many areas that call had
    settings: dict[str, Any]  # `aggregate`'s options, and the responses' names and units
    # The area's row of `AreaSums`: its "sums", such as its size, and its "means", such as the
    # response's mean in each posterior draw.
    region: dict[str, Any]
    # The same for each piece that it shares, by the piece's name. The value is None if only the
    # other areas that hold the piece store it.
    pieces: dict[str, Any]
    plots: dict[str, Any] | None  # its field plots; None for a model-based estimate
    polygon: str | None  # well-known binary in base64, in the CRS of the settings; None for a zone


def write_records(sums: AreaSums, wkb: Sequence[bytes] | None) -> dict[str, xr.Variable]:
    """The coordinate of records, as {name: variable over area}.

    `wkb` has the areas' polygons as well-known binary, or is None if they are zones.
    """

    def region(row: int) -> dict[str, Any]:
        return {
            "sums": {key: float(by_region[row]) for key, by_region in sums.sums.items()},
            "means": {key: _encode(by_region[row]) for key, by_region in sums.means.items()},
        }

    pieces: list[dict[str, Any]] = [{} for _ in range(sums.count)]
    # `holders` (2, pair) has a column for each piece and area that holds it: (piece, area).
    if sums.has_overlaps and not sums.holders.size:
        pieces[0][_UNION] = region(sums.count)
        for area_pieces in pieces[1:]:
            area_pieces[_UNION] = None
    piece_counts = np.bincount(sums.holders[1])
    for piece in np.unique(sums.holders[0]).tolist():
        holders = sums.holders[1, sums.holders[0] == piece]
        # Shared ground matters only if two of the areas that hold it are selected. So one of them
        # need not store it. That is the one with the most pieces, such as an estate around stands.
        busiest = holders[piece_counts[holders].argmax()]
        for holder in holders:
            pieces[holder][str(piece)] = None if holder == busiest else region(sums.count + piece)

    digest = hashlib.sha256(json.dumps(sums.settings).encode() + b"".join(wkb or ()))
    for values in (*sums.sums.values(), *sums.means.values()):
        digest.update(np.ascontiguousarray(values).tobytes())
    plots = [None] * sums.count if sums.sample is None else _split_sample(sums.sample, sums.count)
    texts = np.empty(sums.count, object)
    for row in range(sums.count):
        polygon = None if wkb is None else base64.b64encode(wkb[row]).decode()
        origin = digest.hexdigest()[:16], row, sums.count, sums.settings
        record = Record(*origin, region(row), pieces[row], plots[row], polygon)
        texts[row] = json.dumps(record._asdict(), separators=(",", ":"))
    # It is named after the first response. Each is listed as (name, units, its classes if it is
    # categorical).
    name = _PREFIX + re.sub(r"\W", "_", sums.settings["responses"][0][0])
    attrs = {"long_name": "what joins the area to others in a table"}
    return {name: xr.Variable("area", texts, attrs)}


def record_names(areas: xr.Dataset) -> list[str]:
    """One for each result that has been merged into these areas."""
    return [name for name in map(str, areas.variables) if name.startswith(_PREFIX)]


def each_result(areas: xr.Dataset) -> list[xr.Dataset]:
    """A copy of the Dataset for each merged result, with only that result's records."""
    names = record_names(areas)
    return [areas.drop_vars(set(names) - {name}) for name in names] or [areas]


def read_records(areas: xr.Dataset) -> list[Record] | None:
    """The first result's record of each area, or None if any area has lost its record."""
    try:
        texts = np.ravel(areas[record_names(areas)[0]]).tolist()
        return [Record(**json.loads(text)) for text in texts]
    except (IndexError, TypeError, ValueError):
        return None


def sums_of(records: Sequence[Record]) -> AreaSums | None:
    """Rebuild the `AreaSums` of some distinct areas, whose estimates the caller knows can be
    pooled.

    It is None if they are only some of a call's areas, and that call stored just their union.
    """
    stored_pieces = {
        (each.call, name): region
        for each in records
        for name, region in each.pieces.items()
        if region is not None
    }
    holder_counts = Counter((each.call, name) for each in records for name in each.pieces)
    # Only the pieces that two or more of these areas hold are still overlaps. Number those.
    overlaps = [piece for piece in holder_counts if holder_counts[piece] > 1]
    shared = {piece: number for number, piece in enumerate(overlaps)}
    holders = [
        (shared[each.call, name], row)
        for row, each in enumerate(records)
        for name in each.pieces
        if (each.call, name) in shared and name != _UNION
    ]
    is_whole_call = len({each.call for each in records}) == 1 and len(records) == records[0].areas
    if any(name == _UNION for _, name in shared) and not is_whole_call:
        return None
    regions = [*(each.region for each in records), *(stored_pieces[piece] for piece in shared)]
    sums = {key: np.array([each["sums"][key] for each in regions]) for key in regions[0]["sums"]}
    means = {
        key: np.array([_decode(each["means"][key]) for each in regions])
        for key in regions[0]["means"]
    }
    # One number a region: the share of it that is unlike any of the fit's plots.
    means["novel"] = means["novel"].ravel()
    sample = None if records[0].plots is None else _joined_sample([each.plots for each in records])
    pairs = np.array(holders, int).reshape(-1, 2).T
    return AreaSums(records[0].settings, len(records), sums, means, pairs, sample)


def polygons_of(records: Sequence[Record], *, cropped: bool = False) -> Any:
    """The areas' polygons as a GeoSeries, in the first area's CRS.

    A zone has none. If `cropped`, each polygon is cut to the bounds of the grid or points that it
    was totalled on, and a zone gets those bounds.
    """
    geopandas = extras.require("geopandas", extra="vector")
    shapely = extras.require("shapely", extra="vector")
    shapes = shapely.from_wkb([each.polygon and base64.b64decode(each.polygon) for each in records])
    if cropped:
        boxes = shapely.box(
            *np.transpose([each.settings["bounds"] or _ANYWHERE for each in records])
        )
        shapes = np.where(shapely.is_missing(shapes), boxes, shapely.intersection(shapes, boxes))
    systems = np.array([each.settings["crs"] for each in records], object)
    first = systems[0]
    for other in set(systems) - {first, None} if first else ():
        in_other_crs = (systems == other) & (shapely.area(shapes) > 0)
        # Skip the check for long, thin spikes in outlines, which was made when they were totalled.
        with accepting("spikes"):
            moved = read_polygons(
                geopandas.GeoSeries(shapes[in_other_crs], crs=other), parse_crs(first)
            )
        shapes[in_other_crs] = moved.geometry.to_numpy()
    return geopandas.GeoSeries(shapes, crs=first)


def _split_sample(sample: PlotSample, count: int) -> list[Any]:
    """Each area's part of the sample, in JSON's types.

    `sample.plots` has a row for each plot in each area, where "number" identifies the plot. The
    sample's other fields describe the whole design, so every area gets a copy. Of those, `unit` is
    the sampling unit, such as "cluster", and `usual` has each predicted number's mean over the
    plots where it is positive. That sets the upper limit of an area whose plots are all zero.
    """
    order = np.argsort(sample.plots["area"], kind="stable")
    ends = np.searchsorted(sample.plots["area"][order], np.arange(1, count))
    design = {"stratum_names": sample.stratum_names, "unit": sample.unit, "usual": sample.usual}
    return [
        design | {key: each[rows].tolist() for key, each in sample.plots.items() if key != "area"}
        for rows in np.split(order, ends)
    ]


def _joined_sample(parts: list[Any]) -> PlotSample:
    """The sample of some areas, from the parts that `_split_sample` made."""
    first = parts[0]
    counts = [len(each["number"]) for each in parts]
    plots: dict[str, np.ndarray] = {"area": np.repeat(np.arange(len(parts)), counts)}
    for key in "number", "stratum", "cluster":
        plots[key] = np.array([value for each in parts for value in each[key]], int)
    for key in "observed", "predicted":
        rows = [row for each in parts for row in each[key]]
        plots[key] = np.array(rows, float).reshape(-1, len(first["usual"]))
    return PlotSample(plots, first["stratum_names"], first["unit"], first["usual"])


def _encode(values: np.ndarray) -> str:
    """An array as text that loses nothing: little-endian doubles in base64."""
    return base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()


def _decode(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<f8")
