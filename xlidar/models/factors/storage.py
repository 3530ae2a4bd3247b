"""Converting a fitted factor model to named arrays and plain settings, and back, for saving it.

`FactorModel.stored` and `FactorModel.restore` call these, and `io/` writes the result to disk. The
sites (the fitted places) and the posterior draws are stored apart. Three things are converted, each
by a pair of functions:

- the feature field: all that was learned from the LiDAR alone, or with any further signals, such as
  imagery. Its "features" are numbers that summarise a LiDAR profile, and its "factors" are their
  leading principal components, which are kriged;
- the responses, each with its equations, which are the regressions at the plots;
- any "surface" of an equation, which interpolates its predictions between the LiDAR footprints.

An array is named "<prefix>.<attribute>", such as "factors.beta" or "scatter0.limits", where a
number counts the equations or the further signals. docs/formats.md describes them all.

`Arrays` maps each name to its dimensions and its values. The `Layout` says what the sites' columns
are: the responses' names, any classes, each further signal's number of bands, and the groupings. An
"offset" is the random effect of a group, such as a stand.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xlidar.errors import StoreError
from xlidar.models.contract import Arrays
from xlidar.models.factors.between.estimate import Spread
from xlidar.models.factors.between.learners import BoostedTrees, ElasticNet, FourierRidge
from xlidar.models.factors.between.surface import EquationSurface, Surface
from xlidar.models.factors.between.trend import Trend
from xlidar.models.factors.covariates import CovariateBasis
from xlidar.models.factors.equation import Equation
from xlidar.models.factors.factor_offsets import FactorOffsets
from xlidar.models.factors.feature_field import FeatureField
from xlidar.models.factors.features import Features
from xlidar.models.factors.geometry import Geometry
from xlidar.models.factors.likelihoods import Likelihood, PowerNormal, Probit
from xlidar.models.factors.offsets import Offsets
from xlidar.models.factors.plot_set import IndexVariation, PlotSet, plot_sets
from xlidar.models.factors.plot_size import SizeLaw
from xlidar.models.factors.responses import (
    Amount,
    Classes,
    OftenZero,
    Response,
    step_answers,
    zero_step,
)
from xlidar.models.factors.scatter import Scatter
from xlidar.models.factors.spatial_factors import Factors
from xlidar.models.factors.spectra import Spectrum
from xlidar.models.factors.terms import RESIDUAL_TERMS, FixedExponentials
from xlidar.models.gap_filler import GapFiller
from xlidar.models.sites import Layout, Sites
from xlidar.models.transforms import restore_link

# For each class, the attributes that are stored. The class's own definition says what they mean.
# These names are part of the format.
_FIELDS: dict[type, str] = {
    GapFiller: "mean precision",
    Features: "edges measured total is_energy limits centre rotation group slopes",
    CovariateBasis: "centre spread curved quantiles ends_in_time",
    Factors: "axes leftover beta beta_covariance nugget sigma2 phi to_profile profile_covariance "
    "in_time",
    Spectrum: "centre weights loadings limits gamma",
    IndexVariation: "loadings nugget gap_sensitivity trend_root products",
    Scatter: "coefficients limits slope",
    FactorOffsets: "keys means unknown",
    SizeLaw: "reference exponent",
    Offsets: "variances keys means errors",
    Probit: "stand_ins",
    EquationSurface: "coefficients weight discount",
    Surface: "trend_scale rows scores residuals plot_variance",
    Spread: "levels spreads",
    FixedExponentials: "variances decays nugget kept_share ageing",
    Trend: "centre spread bounds limits level weights",
    ElasticNet: "coefficients",
    FourierRidge: "frequencies phases coefficients",
    BoostedTrees: "start covariates thresholds ruled_out leaves",
}
# The models that a surface's trend averages, in its order.
_LEARNERS = {"lines": ElasticNet, "waves": FourierRidge, "trees": BoostedTrees}

Stored = Mapping[str, np.ndarray]


def layout_settings(layout: Layout) -> dict[str, Any]:
    """The layout in JSON's types.

    Three entries are left out at their defaults: the groupings' names, whether the sites came with
    coordinates, and whether one grouping is a satellite's ground tracks.
    """
    optional = {
        name: Layout._field_defaults[name] for name in ("groups", "is_located", "has_tracks")
    }
    return {name: value for name, value in layout._asdict().items() if value != optional.get(name)}


def restore_layout(settings: Mapping[str, Any]) -> Layout:
    fields: dict[str, Any] = {
        name: value if isinstance(value, bool) else tuple(value) for name, value in settings.items()
    }
    return Layout(**fields)


def field_arrays(feature_field: FeatureField) -> Arrays:
    arrays: Arrays = {"heights": (("height",), feature_field.heights)}
    # The filler imputes a profile's unmeasured heights.
    arrays |= _arrays("gap_filler", feature_field.features.filler)
    arrays |= _arrays("features", feature_field.features)
    arrays |= _arrays("covariates", feature_field.basis)  # their linear and curved terms
    arrays |= _arrays("factors", feature_field.factors)
    if feature_field.factors.of_groups.size:  # the variances of any groups' offsets in the LiDAR
        arrays["factors.of_groups"] = ("effect", "factor"), feature_field.factors.of_groups
        arrays |= _arrays("factor_offsets", feature_field.offsets)
    for number, spectrum in enumerate(feature_field.spectra):  # one for each further signal
        arrays |= _arrays(f"spectrum{number}", spectrum)
    return arrays


def restore_field(sites: Sites, layout: Layout, arrays: Stored) -> FeatureField:
    filler = _restore("gap_filler", GapFiller, arrays)
    factors = _restore("factors", Factors, arrays)
    offsets = None
    if "factors.of_groups" in arrays:
        factors = replace(factors, of_groups=arrays["factors.of_groups"])
        offsets = _restore("factor_offsets", FactorOffsets, arrays)
    return FeatureField(
        sites,
        arrays["heights"],
        _restore("features", Features, arrays, filler=filler),
        _restore("covariates", CovariateBasis, arrays),
        factors,
        *(_restore(f"spectrum{number}", Spectrum, arrays) for number in range(len(layout.bands))),
        groupings=layout.groups,
        offsets=offsets,
    )


def response_settings(response: Response) -> dict[str, Any]:
    """A response's kind, and its transform or its order of classes, in JSON's types.

    An "amount" is a continuous response. One that is "often zero" also has a probit for being zero.
    """
    if isinstance(response, Classes):
        return {"kind": "classes", "order": list(response.order)}
    amount = {"transform": response.link.name, **response.link.learned}  # such as an exponent
    if isinstance(response, OftenZero):  # `moved` is how far corrections have shifted the probit
        return {"kind": "often zero", "moved": response.moved, **amount}
    return {"kind": "amount", **amount}


def equation_arrays(equations: Sequence[Equation]) -> Arrays:
    """The arrays of all a fit's equations, numbered in order. An unused part is left out."""
    arrays: Arrays = {}
    for number, equation in enumerate(equations):
        # `variation` is the size of the error from kriged features. `scatter` and `size_law` say
        # how the noise varies with the prediction and with a plot's area.
        arrays |= _arrays(f"equation{number}", equation.variation)
        if isinstance(equation.likelihood, Probit):
            arrays |= _arrays(f"equation{number}", equation.likelihood)
        if equation.scatter.coefficients.size:
            arrays |= _arrays(f"scatter{number}", equation.scatter)
        if not np.isnan(equation.size_law.reference):
            arrays |= _arrays(f"size{number}", equation.size_law)
        if equation.equation_surface:
            arrays |= surface_arrays(number, equation.equation_surface)
    return arrays


def surface_arrays(number: int, equation_surface: EquationSurface) -> Arrays:
    """The arrays of the surface of the equation with this `number`.

    The `EquationSurface`'s own fields are stored under the prefix "bridge". "spread" is the
    residuals' typical size, "within" a factor on it that a fit with groups has, and "level" and
    "slope" are the covariances of the surface's two spatial processes.
    """
    surface = equation_surface.surface
    parts = {"bridge": equation_surface, "surface": surface, "spread": surface.spread}
    parts |= {"level": surface.level, "slope": surface.slope, "trend": surface.trend}
    parts |= dict(zip(_LEARNERS, surface.trend.learners, strict=False))
    parts |= (
        {"offsets": surface.offsets, "within": surface.spread_in_groups}
        if surface.spread_in_groups
        else {}
    )
    by_part = (_arrays(f"{name}{number}", part) for name, part in parts.items())
    stored = {name: array for arrays in by_part for name, array in arrays.items()}
    if surface.profile_variance is not None:  # of the errors in its data at the LiDAR footprints
        name = f"surface{number}.profile_variance"
        stored[name] = (f"{name}.0",), surface.profile_variance
    return stored


def restore_surface(number: int, geometry: Geometry, arrays: Stored) -> EquationSurface | None:
    """Rebuild the surface of the equation with this `number`, or give None if it has none.

    `geometry` has the sites' positions, and as `effects` the definitions of any groups' offsets.
    """

    def part(name: str, kind: type, **given: Any) -> Any:
        return _restore(f"{name}{number}", kind, arrays, **given)

    if f"bridge{number}.weight" not in arrays:
        return None
    count = len(arrays[f"trend{number}.weights"])
    learners = [part(name, kind) for name, kind in list(_LEARNERS.items())[:count]]
    trend = part("trend", Trend, learners=learners)
    surface_parts = {
        "spread": part("spread", Spread),
        **{name: part(name, FixedExponentials) for name in ("level", "slope")},
        "offsets": Offsets.none(columns=arrays[f"surface{number}.residuals"].shape[1]),
        "profile_variance": arrays.get(f"surface{number}.profile_variance"),
    }
    if effects := geometry.effects:
        surface_parts["offsets"] = part("offsets", Offsets, effects=effects)
        surface_parts["spread_in_groups"] = part("within", Spread)
    surface = part("surface", Surface, geometry=geometry, trend=trend, **surface_parts)
    return part("bridge", EquationSurface, surface=surface)


def restore_responses(
    feature_field: FeatureField, layout: Layout, settings: Mapping[str, Any], arrays: Stored
) -> list[Response]:
    """Rebuild the responses and their equations. The measurements come from the fitted sites."""
    terms = tuple(settings["terms"])  # the spatial covariances of the residual, by name
    if unknown := [name for name in terms if name not in RESIDUAL_TERMS]:
        raise StoreError(f"The fit has the term {unknown[0]!r}, which is not registered.")
    numbers = iter(range(len(arrays)))

    def equation(plots: PlotSet, kind: type[Likelihood], **given: Any) -> Equation:
        """Rebuild the next equation in the stored order. `given` are its likelihood's other
        fields."""
        number = next(numbers)
        likelihood = _restore(f"equation{number}", kind, arrays, **given)
        variation = _restore(f"equation{number}", IndexVariation, arrays)
        scatter = Scatter.even()  # the same noise at any prediction
        if f"scatter{number}.limits" in arrays:
            scatter = _restore(f"scatter{number}", Scatter, arrays)
        size_law = SizeLaw(reference=np.nan)  # and at any area
        if f"size{number}.reference" in arrays:
            size_law = _restore(f"size{number}", SizeLaw, arrays)
        equation_surface = restore_surface(number, feature_field, arrays)
        return Equation(plots, likelihood, terms, variation, scatter, size_law, equation_surface)

    responses: list[Response] = []
    by_response = zip(
        settings["responses"],
        plot_sets(feature_field),  # the plots at which each response was measured
        feature_field.sites.by_response(),  # the same sites, with one response's values
        strict=True,
    )
    for stored, plots, sites in by_response:
        measured = sites.response[sites.has_plot]
        sd = sites.response_sd[sites.has_plot]  # of measurement error
        if stored["kind"] == "classes":
            # Classes are a series of probits, the steps. These are each one's yes or no by plot.
            answers = step_answers(measured, stored["order"])
            steps = [equation(plots, Probit, measured=each, measured_sd=sd) for each in answers]
            responses.append(Classes(tuple(steps), tuple(stored["order"]), layout.classes))
            continue
        given = {
            "measured": measured,
            "measured_sd": sd,
            "link": restore_link(stored["transform"], stored, sites),
        }
        if stored["kind"] == "often zero":
            start = zero_step(measured, sd)  # the probit for whether each plot is zero
            step = equation(plots, Probit, measured=start.measured, measured_sd=start.measured_sd)
            # The other plots are normal after a transform, which is by default a power.
            amount = equation(plots, PowerNormal, skips_zeros=True, **given)
            responses.append(OftenZero((step, amount), stored["moved"]))
        else:
            responses.append(Amount((equation(plots, PowerNormal, **given),)))
    return responses


def _arrays(prefix: str, part: Any) -> Arrays:
    """A part's `_FIELDS` as named arrays, each with dimensions of its own."""
    arrays: Arrays = {}
    for attribute in _FIELDS[type(part)].split():
        name = f"{prefix}.{attribute}"
        values = np.asarray(getattr(part, attribute))
        arrays[name] = tuple(f"{name}.{axis}" for axis in range(values.ndim)), values
    return arrays


def _restore(prefix: str, kind: type, arrays: Stored, **given: Any) -> Any:
    """Make a part of this `kind` from its stored `_FIELDS`, and from the `given` other ones."""
    stored = {
        attribute: arrays[f"{prefix}.{attribute}"] for attribute in _FIELDS.get(kind, "").split()
    }
    fields = {name: array if array.ndim else array.item() for name, array in stored.items()}
    return kind(**fields, **given)
