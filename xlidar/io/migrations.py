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
from xlidar.cube.fit_data import FitData, hash_of
from xlidar.models.joint.joint_model import JointModel
from xlidar.models.joint.shares import trade_off
from xlidar.predict.all_areas import over_areas
from xlidar.predict.area_records import write_records
from xlidar.predict.area_sums import AreaSums
from xlidar.predict.estimators import PlotSample

Attributes = dict[str, Any]
Groups = dict[str, xr.Dataset]

_EVERYWHERE = [-1e30, -1e30, 1e30, 1e30]  # the bounds of a target that was not recorded
_PLAIN_LAYOUT: list[Any] = [[], 0, [], False]  # no list of responses, classes, bands or time
_RENAMED = {
    "Features": "features",
    "GapFiller": "gap_filler",
    "CovariateBasis": "covariates",
    "Factors": "factors",
    "Spectrum": "spectrum{}",
    "Unseen": "equation{}",
    "Choice": "equation{}",
}
# The factor model's arrays, in the order in which format 3 hashed them.
_FIRST_ORDER = """heights Features.edges Features.measured Features.total Features.is_energy
    GapFiller.mean GapFiller.precision Features.limits Features.centre Features.rotation
    Features.group Features.slopes CovariateBasis.centre CovariateBasis.spread CovariateBasis.curved
    CovariateBasis.quantiles CovariateBasis.timed Factors.axes Factors.leftover Factors.beta
    Factors.beta_covariance Factors.nugget Factors.sigma2 Factors.phi Factors.to_profile
    Factors.profile_covariance Factors.in_time"""
_OF_A_SPECTRUM = ("centre", "weights", "loadings", "limits", "gamma")
_OF_AN_EQUATION = """Unseen{0}.loadings Unseen{0}.nugget Unseen{0}.gap_sensitivity
    Unseen{0}.trend_root Unseen{0}.products Choice{0}.order Choice{0}.stand_ins"""


def open_fit(
    attrs: Attributes, groups: Groups, assemble: Callable[[Attributes, Groups], FitData]
) -> FitData:
    """A fit of any format. `assemble` makes one from today's layout."""
    version = attrs["format_version"]
    if version > 3:
        return assemble(attrs, groups)
    for migrate in (_from_format_1, _from_format_2)[version - 1 :]:
        attrs, groups = migrate(attrs, groups)
    fit = assemble(*_from_format_3(attrs, groups))
    if version == 1:
        fit = _with_variance_matching(fit)
    return _with_first_fingerprints(fit, attrs["settings"], groups["model"])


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
    """The time was only the design's last term, and the factor model had other names."""
    attrs = attrs | {"known_as": {}}
    model = groups["model"]
    if attrs["schema"]["time"] is not None:
        model = model.assign(time=model["design"][:, -1])
    if attrs["model"] == "factors":
        attrs = attrs | {"settings": _factor_settings(attrs, model)}
        model = _factor_arrays(model, attrs["schema"]["time"] is not None)
    return attrs, groups | {"model": model}


def _factor_settings(attrs: Attributes, model: xr.Dataset) -> Attributes:
    old, schema = attrs["settings"], attrs["schema"]
    names, classes, bands, is_dated = old.get("layout", _PLAIN_LAYOUT)
    transforms = old.get("transforms", [old["transform"]])
    amounts = len(transforms) - max(classes - 1, 0)
    responses: list[Attributes] = []
    prefixes: list[str] = []
    for at, transform in enumerate(transforms[:amounts]):
        prefix = names[at].replace("/", "_") + "_" if names else ""
        while prefix in prefixes:
            prefix += "_"
        prefixes.append(prefix)
        keys = ("power", "shift") if transform == "power" else ()
        learned = {key: attrs["learned"][prefix + key] for key in keys}
        responses.append({"kind": "amount", "transform": transform, **learned})
    if classes:
        stops = model[f"Choice{len(transforms) - 1 or ''}.order"].values.tolist()
        responses.append({"kind": "classes", "order": [*stops, *set(range(classes)) - set(stops)]})
    labels = schema["further"][-1][2] if schema["further"] else schema["categories"]
    return {
        "layout": {"names": names, "classes": list(map(str, labels)), "bands": bands},
        "responses": responses,
        "terms": ["exponential"] if old["residual_process"] else [],
        "neighbours": 32 if is_dated else 16,
    }


def _factor_arrays(model: xr.Dataset, is_dated: bool) -> xr.Dataset:
    """Under today's names, and with those that it left out where they were not used."""
    response = model["response"].values
    has_classes = ~np.isnan(response.reshape(len(response), -1)[:, -1])
    arrays: dict[str, Any] = {"covariates.ends_in_time": np.array(is_dated)}
    arrays["factors.in_time"] = np.zeros((2, model["Factors.phi"].size))
    old_names = [str(name) for name in model.variables if "." in str(name)]
    for name in old_names:
        part, field = name.split(".")
        kind = part.rstrip("0123456789")
        prefix = _RENAMED[kind].format(part.removeprefix(kind) or 0)
        values = model[name].values
        if kind == "Unseen":
            arrays.setdefault(f"{prefix}.products", np.empty((0, 0)))
        if field not in ("timed", "order") and (values.size or field != "in_time"):
            arrays[f"{prefix}.{field}"] = values[:, has_classes] if field == "stand_ins" else values
    renamed = {
        name: ([f"{name}.{axis}" for axis in range(each.ndim)], each)
        for name, each in arrays.items()
    }
    return model.drop_vars(old_names).assign(renamed)


def _with_first_fingerprints(fit: FitData, settings: Attributes, model: xr.Dataset) -> FitData:
    """The fit's stored maps and totals know it, and each of its responses, by the hash of format 3.

    `settings` and `model` are as that format has them.
    """
    known_as = {}
    wholes = [(fit, None), *((part, at) for at, part in enumerate(fit.parts) if part is not fit)]
    for each, at in wholes:
        if isinstance(each.model, JointModel):
            own, stored = each.model.stored()
            arrays = [values for _, values in stored.values()]
        else:
            own, arrays = _as_hashed(settings, model, at)
        by_site = [values for name, values in each.model.sites.stored().items() if name != "time"]
        draws = [each.draws[name] for name in _in_first_order(list(each.model.parameters))]
        known_as[each.fingerprint()] = hash_of(own, [*arrays, *by_site, *draws])
    return replace(fit, known_as=known_as)


def _as_hashed(
    settings: Attributes, model: xr.Dataset, response: int | None
) -> tuple[Attributes, list[np.ndarray]]:
    """A factor model's settings and arrays, in their order then; or those of one response."""
    names, classes, bands, is_dated = settings.get("layout", _PLAIN_LAYOUT)
    transforms = settings.get("transforms", [settings["transform"]])
    equations = range(len(transforms))
    if response is not None:
        classes = classes if response == len(names) - 1 else 0
        equations = equations[response : None if classes else response + 1]
        names = []
    own = {"transform": transforms[equations[0]], "residual_process": settings["residual_process"]}
    if (layout := [names, classes, bands, is_dated]) != _PLAIN_LAYOUT:
        own |= {"layout": layout, "transforms": [transforms[at] for at in equations]}
    order = [*_FIRST_ORDER.split()]
    order += [f"Spectrum{at or ''}.{field}" for at in range(len(bands)) for field in _OF_A_SPECTRUM]
    order += [each.format(at or "") for at in equations for each in _OF_AN_EQUATION.split()]
    unused = () if is_dated else ("CovariateBasis.timed",)
    return own, [model[name].values for name in order if name in model and name not in unused]


def _in_first_order(parameters: list[str]) -> list[str]:
    """Each equation's two parameters of time came last before its scales."""
    ordered: list[str] = []
    of_time: list[str] = []
    for name in parameters:
        if name.endswith(("psi_v", "kept_odds")):
            of_time.insert(0, name)
            continue
        if name.endswith("scale"):
            ordered += of_time
            of_time = []
        ordered.append(name)
    return ordered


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


def _as_sample(stored: dict[str, np.ndarray]) -> PlotSample:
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
    return PlotSample(plots, names, str(stored["unit"]), [0.0] * values.shape[1])
