"""What earlier releases stored, brought to today's layout. No other file knows of them.

docs/formats.md describes each format. A stored fit is its root's attributes and its groups.
"""

import base64
import io
import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar import extras
from xlidar.cube.fit_data import FitData
from xlidar.models.joint.joint_model import JointModel
from xlidar.models.joint.shares import trade_off
from xlidar.models.sites import Layout
from xlidar.predict.all_areas import over_areas
from xlidar.predict.area_records import write_records
from xlidar.predict.area_sums import AreaSums
from xlidar.predict.estimators import Sample

Attributes = dict[str, Any]
Groups = dict[str, xr.Dataset]

_EVERYWHERE = [-1e30, -1e30, 1e30, 1e30]  # the bounds of a target that was not recorded


def open_fit(
    attrs: Attributes, groups: Groups, assemble: Callable[[Attributes, Groups], FitData]
) -> FitData:
    """A fit of any format. `assemble` makes one from today's layout."""
    if "known_as" in attrs:
        return assemble(attrs, groups)
    version = attrs["format_version"]
    for migrate in (_from_format_1, _from_format_2, _from_format_3)[version - 1 :]:
        attrs, groups = migrate(attrs, groups)
    fit = assemble(attrs, groups)
    return _with_first_fingerprints(_with_variance_matching(fit) if version == 1 else fit)


def _from_format_1(attrs: Attributes, groups: Groups) -> tuple[Attributes, Groups]:
    """It had only the joint model, and kept neither the covariates' units nor the plots' labels."""
    covariates = [{"units": None} | each for each in attrs["schema"]["covariates"]]
    schema = attrs["schema"] | {"covariates": covariates}
    attrs = attrs | {"model": "joint", "learned": {"variance_matching": 0.0}, "schema": schema}
    positions = np.arange(int(groups["model"]["response"].count()))
    return attrs, groups | {"plots": xr.Dataset({"position": ("plot", positions)})}


def _with_variance_matching(fit: FitData) -> FitData:
    """Format 1 stored no weight: its fits match the variance fully or not at all."""
    assert isinstance(fit.model, JointModel)
    weight = float(trade_off(fit.model.equations) < 0.5)
    return replace(fit, model=replace(fit.model, variance_matching=weight))


def _from_format_2(attrs: Attributes, groups: Groups) -> tuple[Attributes, Groups]:
    """It had one response of numbers, one signal and no time."""
    schema = {"categories": [], "further": [], "spectra": [], "time": None} | attrs["schema"]
    return attrs | {"schema": schema}, groups


def _from_format_3(attrs: Attributes, groups: Groups) -> tuple[Attributes, Groups]:
    """As it was first written, the factor model left out the settings and arrays it did not use."""
    attrs = attrs | {"known_as": {}}
    if attrs["model"] != "factors":
        return attrs, groups
    settings = {"layout": Layout(), "transforms": [attrs["settings"]["transform"]]}
    settings |= attrs["settings"]
    empty = ("unused row", "unused column"), np.empty((0, 0))
    unused: dict[str, Any] = {"CovariateBasis.timed": False, "Factors.in_time": empty}
    for number in range(len(settings["transforms"])):
        unused[f"Unseen{number or ''}.products"] = empty
    model = groups["model"].assign({k: v for k, v in unused.items() if k not in groups["model"]})
    return attrs | {"settings": settings}, groups | {"model": model}


def _with_first_fingerprints(fit: FitData) -> FitData:
    """The fit's stored maps and totals know it by a hash that left out what it did not use."""
    known_as = {}
    for each in (fit, *fit.parts):
        settings, arrays = each.model.stored()
        if each.model.layout == Layout():
            settings = {k: v for k, v in settings.items() if k not in ("layout", "transforms")}
        if not each.model.layout.timed:
            arrays.pop("CovariateBasis.timed", None)
        known_as[each.fingerprint()] = each.hash_with(settings, arrays)
    return replace(fit, known_as=known_as)


def upgraded_areas(areas: xr.Dataset) -> xr.Dataset:
    """A result of `aggregate` with records, if it has an archive of its sums in `position`.

    That archive was only the first result's after a join. Such areas, and those that have lost
    their draws, get no records.
    """
    position = areas.variables.get("position")
    if position is None or "xlidar_ledger" not in position.attrs:
        return areas
    rows = np.ravel(position.values)
    settings = json.loads(position.attrs["xlidar_settings"]) | {"bounds": _EVERYWHERE}
    settings["fit"] = areas.attrs.get("xlidar_fit")
    if "response" in settings:  # format 2 had only one
        settings["responses"] = [(settings.pop("response"), settings.pop("units"), ())]
    count = settings.pop("areas")
    archive = dict(np.load(io.BytesIO(base64.b64decode(position.attrs["xlidar_ledger"]))))
    sums, means, sample = (
        {key.removeprefix(group): each for key, each in archive.items() if key.startswith(group)}
        for group in ("sums.", "means.", "sample.")
    )
    areas = areas.drop_vars("position")
    if not np.isin(rows, np.arange(count)).all() or len(set(rows)) < len(rows):
        return areas
    rows = rows.astype(int)
    size = areas.get("hectares" if settings["on_grid"] else "points")
    if size is None or not np.allclose(size, sums["size"][rows]):
        return areas

    if not sample:  # The areas' own draws were left out of the archive.
        names = [f"{name}_draws" for name, *_ in settings["responses"]]
        if not all(name in areas for name in names):
            return areas
        given = over_areas(areas[names])
        draws = [given[name].transpose("area", ..., "draw").values for name in names]
        own = np.hstack([each.reshape(len(rows), -1) for each in draws])
        if own.shape[1] != means["draws"].shape[1]:
            return areas
        means["draws"] = np.vstack([np.zeros((count, own.shape[1])), means["draws"]])
        means["draws"][rows] = own
    plots = _as_sample(sample) if sample else None
    wkb = None
    if archive["wkb"].size:
        shapely = extras.require("shapely", extra="vector")
        wkb = shapely.to_wkb(shapely.get_parts(shapely.from_wkb(archive["wkb"].tobytes()))).tolist()
    records = write_records(AreaSums(settings, count, sums, means, archive["holders"], plots), wkb)
    chosen = rows if position.ndim else rows[0]
    return areas.assign_coords({name: each[chosen] for name, each in records.items()})


def _as_sample(stored: dict[str, np.ndarray]) -> Sample:
    """It kept only the residuals, which serve as the observed values of a map that is zero."""
    area, number = stored["members"]
    values = stored["values"].reshape(len(stored["values"]), -1)[number]
    plots = {
        "area": area,
        "number": number,
        "stratum": stored["strata"][number],
        "cluster": stored["clusters"][number],
        "observed": values,
        "predicted": np.zeros_like(values),
    }
    names = stored["stratum_names"].tolist()
    return Sample(plots, names, str(stored["unit"]), [0.0] * values.shape[1])
