"""Bringing what earlier releases stored up to today's layout. No other file knows the old ones.

`open_fit` upgrades a saved fit, one format at a time. A saved fit is the attributes of a Zarr
store's root, and its groups of arrays. `upgraded_areas` upgrades a saved result of `Fit.aggregate`.
docs/formats.md describes each format.

A fit is of one of two models. The "joint" model takes the LiDAR profiles (the signal by height) and
the response as one Gaussian process. The "factor" model reduces the profiles to a few spatial
factors. It has an "equation" (a regression on those) for each numeric response, and for each class
but the last. Capitalised names such as `Unseen` and `Choice` are only the prefixes under which
format 3 stored the factor model's arrays. The first of each kind had no number. The arrays' own
names are only keys here: `models/factors/` defines them. "Spectra" are further signals, such as the
bands of an optical sensor, and an equation's "scales" are the prior sds of its coefficients.

A fit's "fingerprint" is a hash that its stored maps and totals carry, to show which fit made them.
An upgrade changes that hash, so the old one is worked out again and kept in `known_as`.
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

# Stands in for the bounds of a grid, which were not recorded.
_EVERYWHERE = [-1e30, -1e30, 1e30, 1e30]
# Format 3's default for [the responses' names, the number of classes, the bands of any spectra,
# whether it has dates].
_PLAIN_LAYOUT: list[Any] = [[], 0, [], False]
# From format 3's prefix of an array's name to today's. A number takes the place of {}.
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
_FORMAT_3_ORDER = """heights Features.edges Features.measured Features.total Features.is_energy
    GapFiller.mean GapFiller.precision Features.limits Features.centre Features.rotation
    Features.group Features.slopes CovariateBasis.centre CovariateBasis.spread CovariateBasis.curved
    CovariateBasis.quantiles CovariateBasis.timed Factors.axes Factors.leftover Factors.beta
    Factors.beta_covariance Factors.nugget Factors.sigma2 Factors.phi Factors.to_profile
    Factors.profile_covariance Factors.in_time"""
_SPECTRUM_ARRAYS = ("centre", "weights", "loadings", "limits", "gamma")
_EQUATION_ARRAYS = """Unseen{0}.loadings Unseen{0}.nugget Unseen{0}.gap_sensitivity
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
    return _with_old_fingerprints(fit, attrs["settings"], groups["model"])


def _from_format_1(attrs: Attributes, groups: Groups) -> tuple[Attributes, Groups]:
    """Format 1 had only the joint model, and kept neither covariates' units nor plots' labels."""
    covariates = [{"units": None} | each for each in attrs["schema"]["covariates"]]
    schema = attrs["schema"] | {"covariates": covariates}
    # "learned" has the numbers that were estimated once and then held. The zero is a placeholder:
    # see `_with_variance_matching`.
    attrs = attrs | {"model": "joint", "learned": {"variance_matching": 0.0}, "schema": schema}
    # A position is a plot's index in the Dataset that was fitted. The true ones were not kept, so
    # the plots are just numbered in order.
    positions = np.arange(int(groups["model"]["response"].count()))
    return attrs, groups | {"plots": xr.Dataset({"position": ("plot", positions)})}


def _with_variance_matching(fit: FitData) -> FitData:
    """Restore the joint model's `variance_matching` weight, which format 1 did not store.

    The weight says how far the variance of the prediction from LiDAR is rescaled to that which the
    fitted profiles show. Its fits had a weight of 1 or 0, by the rule that is repeated here.
    """
    assert isinstance(fit.model, JointModel)
    # `trade_off` is the variance of the profiles' totals over the sum of their bins' variances.
    # It is 0 for profiles that all sum to one. `equations` holds the joint model's data.
    weight = float(trade_off(fit.model.equations) < 0.5)
    return replace(fit, model=replace(fit.model, variance_matching=weight))


def _from_format_2(attrs: Attributes, groups: Groups) -> tuple[Attributes, Groups]:
    """Format 2 had one numeric response, no signal but the LiDAR profiles, and no dates."""
    # The schema describes the fitted variables. "categories" are the first response's classes,
    # "further" the other responses, and "spectra" the other signals.
    schema = {"categories": [], "further": [], "spectra": [], "time": None} | attrs["schema"]
    return attrs | {"schema": schema}, groups


def _from_format_3(attrs: Attributes, groups: Groups) -> tuple[Attributes, Groups]:
    """Format 3 kept dates only in the design matrix, and had other names in the factor model."""
    attrs = attrs | {"known_as": {}}
    model = groups["model"]
    if attrs["schema"]["time"] is not None:
        model = model.assign(time=model["design"][:, -1])
    if attrs["model"] == "factors":
        attrs = attrs | {"settings": _factor_settings(attrs, model)}
        model = _factor_arrays(model, attrs["schema"]["time"] is not None)
    return attrs, groups | {"model": model}


def _factor_settings(attrs: Attributes, model: xr.Dataset) -> Attributes:
    """The factor model's settings in today's form, from those of format 3."""
    old, schema = attrs["settings"], attrs["schema"]
    names, classes, bands, is_dated = old.get("layout", _PLAIN_LAYOUT)
    transforms = old.get("transforms", [old["transform"]])
    numeric_count = len(transforms) - max(classes - 1, 0)
    responses: list[Attributes] = []
    prefixes: list[str] = []
    for number, transform in enumerate(transforms[:numeric_count]):
        prefix = names[number].replace("/", "_") + "_" if names else ""
        while prefix in prefixes:
            prefix += "_"
        prefixes.append(prefix)
        keys = ("power", "shift") if transform == "power" else ()  # of (y + shift)^power
        learned = {key: attrs["learned"][prefix + key] for key in keys}
        # An "amount" is a numeric response.
        responses.append({"kind": "amount", "transform": transform, **learned})
    if classes:
        # The order in which the equations take the classes. The class that has none goes last.
        class_order = model[f"Choice{len(transforms) - 1 or ''}.order"].values.tolist()
        responses.append(
            {"kind": "classes", "order": [*class_order, *set(range(classes)) - set(class_order)]}
        )
    # The classes are those of the last response. Each further one is a list of its name, the name
    # of the variable with its plots' sds of measurement error, and its classes.
    labels = schema["further"][-1][2] if schema["further"] else schema["categories"]
    return {
        "layout": {"names": names, "classes": list(map(str, labels)), "bands": bands},
        "responses": responses,
        "terms": ["exponential"] if old["residual_process"] else [],  # of the spatial residual
        "neighbours": 32 if is_dated else 16,  # how many plots a place is kriged from
    }


def _factor_arrays(model: xr.Dataset, is_dated: bool) -> xr.Dataset:
    """The factor model's arrays under today's names, with defaults for any that were left out."""
    response = model["response"].values
    has_classes = ~np.isnan(response.reshape(len(response), -1)[:, -1])  # by site (fitted place)
    arrays: dict[str, Any] = {"covariates.ends_in_time": np.array(is_dated)}
    # Each factor's rate of decay over time, and the share of its nugget that a spot keeps between
    # visits. `phi`, the rate of decay over distance, has one value for each factor.
    arrays["factors.in_time"] = np.zeros((2, model["Factors.phi"].size))
    old_names = [str(name) for name in model.variables if "." in str(name)]
    for name in old_names:
        part, field = name.split(".")
        kind = part.rstrip("0123456789")
        prefix = _RENAMED[kind].format(part.removeprefix(kind) or 0)
        values = model[name].values
        if kind == "Unseen":
            arrays.setdefault(f"{prefix}.products", np.empty((0, 0)))
        # "timed" is now `ends_in_time`, and "order" a setting. "stand_ins", the normal values
        # that approximate a class's probit likelihood, are now kept only for the sites that have a
        # class.
        if field not in ("timed", "order") and (values.size or field != "in_time"):
            arrays[f"{prefix}.{field}"] = values[:, has_classes] if field == "stand_ins" else values
    renamed = {
        name: ([f"{name}.{axis}" for axis in range(each.ndim)], each)
        for name, each in arrays.items()
    }
    return model.drop_vars(old_names).assign(renamed)


def _with_old_fingerprints(fit: FitData, settings: Attributes, model: xr.Dataset) -> FitData:
    """Record the hashes by which format 3 knew the fit, and the fit of each single response.

    Its stored maps and totals carry those. `settings` and `model` are as that format has them.
    """
    known_as = {}
    # `parts` has a fit of each response alone, or only the fit itself if it has one response.
    fits = [
        (fit, None),
        *((part, response) for response, part in enumerate(fit.parts) if part is not fit),
    ]
    for one_fit, response in fits:
        if isinstance(one_fit.model, JointModel):
            # Its settings, and its arrays as {name: (dimensions, values)}.
            hashed_settings, stored = one_fit.model.stored()
            arrays = [values for _, values in stored.values()]
        else:
            hashed_settings, arrays = _as_hashed(settings, model, response)
        # The data that were fitted: coordinates, profiles, responses and so on.
        by_site = [
            values for name, values in one_fit.model.sites.stored().items() if name != "time"
        ]
        draws = [one_fit.draws[name] for name in _in_format_3_order(list(one_fit.model.parameters))]
        known_as[one_fit.fingerprint()] = hash_of(hashed_settings, [*arrays, *by_site, *draws])
    return replace(fit, known_as=known_as)


def _as_hashed(
    settings: Attributes, model: xr.Dataset, response: int | None
) -> tuple[Attributes, list[np.ndarray]]:
    """A factor model's settings and arrays, exactly as format 3 hashed them.

    They are those of the whole fit if `response` is None, and otherwise of the response of that
    number.
    """
    names, classes, bands, is_dated = settings.get("layout", _PLAIN_LAYOUT)
    transforms = settings.get("transforms", [settings["transform"]])
    equations = range(len(transforms))
    if response is not None:
        classes = classes if response == len(names) - 1 else 0
        equations = equations[response : None if classes else response + 1]
        names = []
    hashed_settings = {
        "transform": transforms[equations[0]],
        "residual_process": settings["residual_process"],
    }
    if (layout := [names, classes, bands, is_dated]) != _PLAIN_LAYOUT:
        hashed_settings |= {
            "layout": layout,
            "transforms": [transforms[number] for number in equations],
        }
    order = [*_FORMAT_3_ORDER.split()]
    order += [
        f"Spectrum{number or ''}.{field}"
        for number in range(len(bands))
        for field in _SPECTRUM_ARRAYS
    ]
    order += [
        each.format(number or "") for number in equations for each in _EQUATION_ARRAYS.split()
    ]
    unused = () if is_dated else ("CovariateBasis.timed",)
    return hashed_settings, [
        model[name].values for name in order if name in model and name not in unused
    ]


def _in_format_3_order(parameters: list[str]) -> list[str]:
    """The parameters' names in format 3's order.

    There, each equation's two parameters of time came just before its scales, in reverse order.
    """
    ordered: list[str] = []
    time_parameters: list[str] = []
    for name in parameters:
        # The residual's decay over time, and p / (1 - p), where p is the share of its noise that a
        # spot keeps between visits.
        if name.endswith(("psi_v", "kept_odds")):
            time_parameters.insert(0, name)
            continue
        if name.endswith("scale"):
            ordered += time_parameters
            time_parameters = []
        ordered.append(name)
    return ordered


def upgraded_areas(areas: xr.Dataset) -> xr.Dataset:
    """A result of `aggregate` with today's records (see `predict.area_records`).

    Such a result has means and totals over areas, such as stands. Each area's record keeps what a
    total over several areas needs. Earlier releases kept that in one archive, the attribute
    "xlidar_ledger" of the coordinate `position`, which is each area's row in it. A result that has
    no such archive is returned as it is. After results are concatenated, the archive is only the
    first one's. If it does not match every area, or the areas have lost their posterior draws, they
    come back with no archive and no records.
    """
    position = areas.variables.get("position")
    if position is None or "xlidar_ledger" not in position.attrs:
        return areas
    rows = np.ravel(position.values)
    settings = json.loads(position.attrs["xlidar_settings"]) | {"bounds": _EVERYWHERE}
    settings["fit"] = areas.attrs.get("xlidar_fit")  # the fit's fingerprint
    if "response" in settings:  # Format 2 had only one. Each is now (name, units, classes).
        settings["responses"] = [(settings.pop("response"), settings.pop("units"), ())]
    count = settings.pop("areas")
    archive = dict(np.load(io.BytesIO(base64.b64decode(position.attrs["xlidar_ledger"]))))
    # `sums`, such as sizes, and `means`, such as that of the map, have a row for each of the
    # `count` areas, and then for each piece of ground that several share. `sample` has the plots of
    # a design-based estimate, and is otherwise empty.
    sums, means, sample = (
        {key.removeprefix(group): each for key, each in archive.items() if key.startswith(group)}
        for group in ("sums.", "means.", "sample.")
    )
    areas = areas.drop_vars("position")
    if not np.isin(rows, np.arange(count)).all() or len(set(rows)) < len(rows):
        return areas
    rows = rows.astype(int)
    # The archive is taken to match the areas if it has the same sizes for them.
    size = areas.get("hectares" if settings["on_grid"] else "points")
    if size is None or not np.allclose(size, sums["size"][rows]):
        return areas

    if not sample:  # The areas' own draws were left out of the archive.
        names = [f"{name}_draws" for name, *_ in settings["responses"]]
        if not all(name in areas for name in names):
            return areas
        given = over_areas(areas[names])  # with `area` as a dimension, even if one was selected
        draws = [given[name].transpose("area", ..., "draw").values for name in names]
        area_draws = np.hstack([each.reshape(len(rows), -1) for each in draws])
        if area_draws.shape[1] != means["draws"].shape[1]:
            return areas
        means["draws"] = np.vstack([np.zeros((count, area_draws.shape[1])), means["draws"]])
        means["draws"][rows] = area_draws
    plots = _as_sample(sample) if sample else None
    wkb = None  # each area's polygon, as well-known binary
    if archive["wkb"].size:
        shapely = extras.require("shapely", extra="vector")
        wkb = shapely.to_wkb(shapely.get_parts(shapely.from_wkb(archive["wkb"].tobytes()))).tolist()
    # `AreaSums` is today's form of the archive. "holders" (2, pair) pairs each shared piece with an
    # area that it lies in. The records come back as {coordinate's name: variable over area}.
    records = write_records(AreaSums(settings, count, sums, means, archive["holders"], plots), wkb)
    chosen = rows if position.ndim else rows[0]
    return areas.assign_coords({name: each[chosen] for name, each in records.items()})


def _as_sample(stored: dict[str, np.ndarray]) -> PlotSample:
    """The sample of plots from an old archive.

    That kept only the residuals, which serve as the observed values against a map of zeros.
    """
    area, number = stored["members"]  # pairs of an area and a plot that lies in it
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
    # "unit" is the sampling unit, such as "plot". `usual` is each response's mean over the plots
    # where it is positive, and was not kept. It only sets the upper confidence limit of an area
    # whose plots are all zero.
    return PlotSample(plots, names, unit=str(stored["unit"]), usual=[0.0] * values.shape[1])
