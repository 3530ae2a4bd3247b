"""A fit at a glance, as text and as HTML: what printing a `Fit` shows.

There are four sections, each of rows with a heading and a text: the data, the model, the inference
with its convergence, and the ranges of the spatial correlations. A site is a fitted place with a
plot or a LiDAR profile (the signal). `noun` is what the plots are called, since they may be a
satellite's footprints.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from html import escape
from textwrap import fill
from typing import Any, Self

import numpy as np

from xlidar.cube.fit_data import FitData
from xlidar.cube.nouns import noun_of_fit
from xlidar.cube.schema import Schema
from xlidar.geo.crs import describe_crs
from xlidar.inference.diagnostics import complaints, summary_table
from xlidar.inference.laplace import POOR_ERROR
from xlidar.models.contract import NEGLIGIBLE
from xlidar.models.sites import NO_GROUP

Rows = Iterator[tuple[str, str]]

_INTERVAL = 0.95
_WIDTH = 100  # characters in a line of text
_LEFT = 'style="text-align: left; vertical-align: top"'
_NO_MATHS = 'class="tex2jax_ignore mathjax_ignore"'  # notebooks typeset what is between dollars


@dataclass(frozen=True)
class Overview:
    """The rows of each section, by its title."""

    sections: dict[str, list[tuple[str, str]]]

    @classmethod
    def of(cls, fit: FitData, interval: float = _INTERVAL) -> Self:
        """Describe a fit. `interval` is the probability of the ranges' credible intervals."""
        ranges = f"Ranges, to a correlation of {NEGLIGIBLE}: median ({100 * interval:g}% interval)"
        parts: dict[str, Callable[[FitData], Rows]] = {
            "Data": _data_rows,
            "Model": _model_rows,
            "Inference": _inference_rows,
            ranges: partial(_range_rows, interval=interval),
        }
        sections = {title: _safe_rows(part, fit) for title, part in parts.items()}
        return cls({title: rows for title, rows in sections.items() if rows})

    def text(self) -> str:
        lines = ["<xlidar.Fit>"]
        for title, rows in self.sections.items():
            lines.append(title)
            for key, value in rows:
                start = f"    {key:<18} "
                lines.append(
                    fill(value, _WIDTH, initial_indent=start, subsequent_indent=" " * len(start))
                )
        return "\n".join(lines)

    def html(self) -> str:
        lines = [f"<div {_NO_MATHS}><strong>xlidar.Fit</strong><table>"]
        for title, rows in self.sections.items():
            lines.append(f'<tr><th colspan="2" {_LEFT}>{escape(title)}</th></tr>')
            for row in rows:
                cells = "".join(f"<td {_LEFT}>{escape(cell)}</td>" for cell in row)
                lines.append(f"<tr>{cells}</tr>")
        return "\n".join([*lines, "</table></div>"])


def _safe_rows(part: Callable[[FitData], Rows], fit: FitData) -> list[tuple[str, str]]:
    """Collect a section's rows, with unprintable characters escaped. A failure becomes a row."""
    rows = []
    try:
        for key, value in part(fit):
            printable = (char if char.isprintable() else repr(char)[1:-1] for char in value)
            rows.append((key, "".join(printable)))
    except Exception as error:  # users may put anything in `posterior`, and a repr must not raise
        rows.append(("unavailable", f"the posterior cannot be summarised: {error!r:.120}"))
    return rows


def _data_rows(fit: FitData) -> Rows:
    sites = fit.model.sites
    schema = fit.schema
    noun = noun_of_fit(fit)
    for (name, _, categories), response_sites in zip(
        schema.responses, sites.by_response(), strict=True
    ):
        units = f" ({schema.units[name]})" if name in schema.units else ""
        counts = [
            f"{each} ({(response_sites.response == code).sum():,})"
            for code, each in enumerate(categories)
        ]
        yield (
            "response",
            ", ".join([f"{name}{units}: {response_sites.has_plot.sum():,} {noun}s", *counts]),
        )
    yield "signal", _describe_profiles(fit)
    for each, values in zip(schema.spectra, schema.split_spectra(sites.spectra), strict=True):
        site_count = (~np.isnan(values).all(axis=1)).sum()
        yield "signal", f"{each.name}: {site_count:,} sites, {len(each.labels)} along {each.dim}"
    if schema.time is not None:
        yield "time", f"{schema.time}: {sites.time.min():g} to {sites.time.max():g}"
    if schema.signal:
        both = (sites.has_plot & sites.has_profile).sum()
        yield "sites", f"{len(sites):,}, of which {both:,} have both a {noun} and a profile"
    yield "covariates", ", ".join(covariate_names(schema)) or "none"
    for grouping, codes in zip(schema.groups, sites.groups[sites.has_plot].T, strict=True):
        with_plots = len(set(codes.tolist()) - {NO_GROUP})
        yield "groups", f"{grouping.name}: {len(grouping.labels):,}, {with_plots:,} with {noun}s"
    if len(areas := sites.area[sites.has_plot & ~np.isnan(sites.area)]):
        ends = dict.fromkeys(map(_rounded, (areas.min(), areas.max())))
        yield f"{noun} area", f"{' to '.join(ends)} square metres"
    if schema.is_located:
        yield "CRS", "none" if schema.crs is None else describe_crs(schema.crs)
    else:
        yield "coordinates", "none, so there are no spatial terms"


def _describe_profiles(fit: FitData) -> str:
    if not fit.schema.signal:
        return "none: there are no LiDAR profiles"
    heights = fit.model.heights
    bins = f"{len(heights)} heights from {heights[0]:g} to {heights[-1]:g} m"
    return f"{fit.schema.signal}: {fit.model.sites.has_profile.sum():,} profiles, {bins}"


def covariate_names(schema: Schema) -> list[str]:
    """List the covariates other than the time. One with bands is named once, with their count."""
    bands = Counter(each.variable for each in schema.bands)
    names = (each.band.variable if each.band else each.name for each in schema.covariates)
    return [
        f"{name} ({bands[name]} band{'s' * (bands[name] > 1)})" if name in bands else str(name)
        for name in dict.fromkeys(names)
        if name != schema.time
    ]


def _model_rows(fit: FitData) -> Rows:
    yield "model", fit.model.NAME
    noun = noun_of_fit(fit)
    description = fit.model.describe()
    # The groups are shown among the data.
    yield from ((key, text) for key, text in description.items() if key != "groups")
    for response, (response_model, _) in zip(fit.schema.responses, fit.model.parts(), strict=True):
        for key, text in response_model.describe().items():
            if key not in description:
                yield key, f"{response.name}: {text}"
        if response.sd is not None:
            yield f"known {noun} error", str(response.sd)
        if (shared := fit.schema.shared_errors.get(response.name)) is not None:
            yield "Monte Carlo draws", f"{response.name}: the plots share an error of {shared:.1%}"
        if response.name in fit.model_errors:
            yield "shared error", f"{response.name}: totals carry the error of the shots' own model"
    if (priors := str(fit.posterior.attrs.get("priors", "{}"))) != "{}":
        yield "priors given", priors


def _inference_rows(fit: FitData) -> Rows:
    attrs = fit.posterior.attrs
    sizes = fit.posterior.sizes
    is_surface = not fit.model.USES_CHAINS
    # Such a model predicts with its variances held at their means, so its draws matter little.
    run = [] if is_surface else [f"{sizes['chain']} chain(s) of {sizes['draw']:,}"]
    if "seed" in attrs:
        run.append(f"seed {attrs['seed']}")
    if "seconds" in attrs:
        run.append(f"{_rounded(attrs['seconds'])} s")
    if is_surface:
        yield "method", ", ".join([f"learned from the {noun_of_fit(fit)}s, with no chains", *run])
    else:
        yield "method", _describe_method(attrs)
        yield "draws", ", ".join(run)
    if "caveats" in attrs:
        yield "caveats", str(attrs["caveats"])
    if not is_surface:
        yield from _convergence_rows(fit)


def _describe_method(attrs: Mapping[Any, Any]) -> str:
    method = str(attrs.get("method", "not recorded"))
    if "approximation" in attrs or method == "laplace":
        method += ", which is approximate"
    if "approximation_error" in attrs:
        error = attrs["approximation_error"]
        method += f" (error {error:.2f})"
        method += "" if error <= POOR_ERROR else '. The approximation is POOR: use method="nuts"'
    return method


def _convergence_rows(fit: FitData) -> Rows:
    table = summary_table(fit.posterior, _INTERVAL)
    stats = fit.sample_stats
    diverging = stats["diverging"].values if "diverging" in stats else np.zeros(1)
    if table["r_hat"].notna().all():
        ess = table[["ess_bulk", "ess_tail"]].min(axis=None)
        figures = f"largest R-hat {table['r_hat'].max():.3f}, least effective size {ess:,.0f}"
        divergences = f", {diverging.sum()} divergence(s)" if "diverging" in stats else ""
        yield "diagnostics", figures + divergences
    problems = complaints(table, diverging)
    yield "convergence", f"NOT CONVERGED. {' '.join(problems)}" if problems else "converged"


def _range_rows(fit: FitData, interval: float) -> Rows:
    unit = fit.length_unit
    horizontal, vertical = fit.model.ranges(fit.draws)
    for name, ranges in horizontal.items():
        yield name, _describe_range(ranges * unit.per_coordinate, unit.name, interval)
    for name, ranges in vertical.items():
        yield name, _describe_range(ranges, "m", interval)


def range_summary(ranges: np.ndarray, interval: float) -> np.ndarray:
    """The median, the lower and the upper bound of draws, of which some may be infinite."""
    return np.quantile(ranges, [0.5, (1 - interval) / 2, (1 + interval) / 2], method="nearest")


def _describe_range(ranges: np.ndarray, unit: str, interval: float) -> str:
    median, lower, upper = map(_rounded, range_summary(ranges, interval))
    return f"{median} {unit}" + (f" ({lower} to {upper})" if ranges.ndim else "")


def _rounded(value: float) -> str:
    """Three significant figures, without an exponent below a million."""
    return f"{float(f'{value:.3g}'):,g}"
