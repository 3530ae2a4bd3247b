"""Finding the few plots, or the option, that would ruin a fit."""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.cube.plot_tables import name_plots
from xlidar.cube.support import Traits
from xlidar.cube.training import Cube
from xlidar.errors import Message, Option
from xlidar.models.contract import Model
from xlidar.models.sites import FEWEST_IN_COMMON, Sites, is_energy
from xlidar.models.transforms import Identity
from xlidar.workers import warn_later

_FEWEST = 8  # plots, of which one can stand out
_PEERS = 7
_RATIO = 5.0  # under any slip of a decimal point, and over what forests do
_SCORE = 10.0  # robust standard deviations
_DRAWS, _MOST_BIAS = 20, 0.1
_CHANCE = 1e-6  # of a coincidence
_SEASON = 0.75  # years


def report_slips(cube: Cube, model: Model) -> None:
    found = []
    for part, (own, _) in zip(cube.parts(), model.parts(), strict=True):
        if part.schema.categories:
            found.append(_class_of_the_unmeasured(part))
        else:
            found += [_stray_plots(part), _distorting_transform(part, own.link), _two_valued(part)]
        found.append(_one_season(part))
    found += [_never_together(cube), _copied_profiles(cube), _upside_down(cube)]
    if message := Message.joined("\n", filter(None, found)):
        warn_later(message)


def report_bias(fit: FitData) -> None:
    """Where most plots are zero, a transform can lose much of what the few others hold."""
    for part in fit.parts:
        model, name = part.model, part.schema.response
        observed = model.sites.response[model.sites.has_plot]
        zeros = np.mean(observed == 0)
        if model.link.name is None or zeros <= 0.5 or np.isin(observed, (0, 1)).all():  # as warned
            continue
        mean = model.link.moments(*model.leave_one_out(part.draws, _DRAWS))[0].mean()
        if abs(bias := mean / observed.mean() - 1) > _MOST_BIAS:
            warn_later(
                Message(
                    f"{name} is zero at {zeros:.0%} of its plots, and "
                    f"transform={model.link.name!r} makes its mean there {abs(bias):.0%} too "
                    f"{'high' if bias > 0 else 'low'}. For means and totals, fit with "
                    "transform=None or use ",
                    Option("estimator", "assisted"),
                    ".",
                )
            )


def _class_of_the_unmeasured(cube: Cube) -> str | None:
    """Comparing NaN with a limit gives a class too, so that every site seems to be a plot."""
    if not cube.sites.has_plot.all():
        return None
    codes, name = cube.sites.response, cube.schema.response
    for source, values in cube.plots.select_dtypes("floating").items():
        unmeasured = values.isna().to_numpy()
        if len(own := np.unique(codes[unmeasured])) != 1 or unmeasured.all():
            continue
        if 0 < np.mean(codes[~unmeasured] == own) < _CHANCE ** (1 / unmeasured.sum()):
            return (
                f"{name} is {cube.schema.categories[int(own[0])]!r} at all {unmeasured.sum():,} "
                f"sites where {source} is NaN, and they are fitted as plots. If they are not, use "
                f"ds[{name!r}].astype(object).where(ds[{source!r}].notnull())."
            )
    return None


def _one_season(cube: Cube) -> str | None:
    if cube.schema.time is None or np.ptp(cube.sites.design[cube.sites.has_plot, -1]) > _SEASON:
        return None
    return (
        f"The plots all have one {cube.schema.time} for {cube.schema.response}, to within a "
        "season, so none checks that the LiDAR means the same at other dates. Intervals of change "
        "allow for a little drift, by the prior alone."
    )


def _copied_profiles(cube: Cube) -> str | None:
    """Bare ground may have the same profile twice, but most of a forest does not."""
    if cube.schema.time is None:
        return None
    sites = cube.sites[cube.sites.has_profile]  # in which the visits to a place are side by side
    again = (sites.xy[1:] == sites.xy[:-1]).all(axis=1) & (np.diff(sites.design[:, -1]) != 0)
    later = 1 + np.flatnonzero(again)
    copies = np.isclose(sites.signal[later], sites.signal[later - 1], equal_nan=True).all(axis=1)
    if copies.sum() <= len(copies) / 2:
        return None
    return (
        f"{copies.sum():,} profile(s) are repeated exactly at another {cube.schema.time}, which "
        f"says that the canopy has not changed. Give {cube.schema.signal} at the date of its "
        "flight only, and NaN at the others."
    )


def _never_together(cube: Cube) -> str | None:
    numbers = [part for part in cube.parts() if not part.schema.categories]
    for first, second in combinations(numbers, 2):
        if (count := (first.sites.has_plot & second.sites.has_plot).sum()) < FEWEST_IN_COMMON:
            return (
                f"Only {count} plot(s) have both {first.schema.response} and "
                f"{second.schema.response}, too few to learn how their errors go together. Each is "
                "mapped rightly, but the intervals of their sums and ratios are not to be trusted."
            )
    return None


def _two_valued(cube: Cube) -> str | None:
    if not np.isin(cube.sites.response[cube.sites.has_plot], (0, 1)).all():
        return None
    return Message(
        f"{cube.schema.response} is only ever 0 or 1, but is fitted as a number. For two "
        "classes, fit with ",
        Option("model", "factors"),
        " and give it as booleans, text or a categorical.",
    )


def _stray_plots(cube: Cube) -> str | None:
    plots = cube.sites[cube.sites.has_plot]
    stray = np.flatnonzero(_past_a_gap(np.abs(plots.response)) | _unlike_peers(plots, cube.heights))
    if not len(stray):
        return None
    stray = stray[np.argsort(cube.plots.index[stray])]
    values = ", ".join(f"{value:,.4g}" for value in plots.response[stray[:3]])
    return (
        f"{cube.schema.response} is out of all proportion at {name_plots(cube.plots, stray)}: "
        f"{values}, where the median plot has {np.median(plots.response):,.4g}. One such plot can "
        "ruin a fit. Check its units and its position, and correct it or set it to NaN."
    )


def _past_a_gap(sizes: np.ndarray) -> np.ndarray:
    """A quarter of the values at most, if they are many times larger than all the others."""
    ranked = np.sort(sizes[sizes > 0])
    ranked = ranked[len(ranked) - len(ranked) // 4 - 1 :] if len(ranked) >= _FEWEST else ranked[:0]
    gaps = np.flatnonzero(ranked[1:] > _RATIO * ranked[:-1])
    return sizes > (ranked[gaps[0]] if len(gaps) else np.inf)


def _unlike_peers(plots: Sites, heights: np.ndarray) -> np.ndarray:
    """Plots with many times more, or less, than those whose profiles are most like theirs."""
    found, rows = np.zeros(len(plots), bool), plots.has_profile & (plots.response > 0)
    if rows.sum() < 2 * _FEWEST or plots.response.min() < 0:
        return found
    signal, roots = plots.signal[rows], np.sqrt(plots.response[rows])
    traits = Traits.of(signal, heights)
    values = traits(signal)
    values /= np.maximum(np.ptp(values, axis=0), traits.least_spans(values)) + 1e-300
    if len(np.unique(values[:1000], axis=0)) < _FEWEST:
        return found
    usual = np.median(roots[KDTree(values).query(values, k=_PEERS)[1]], axis=1)
    spread = np.quantile(np.abs(roots - usual), 0.9) / 1.645
    disproportionate = np.abs(np.log(roots / usual)) > np.log(_RATIO) / 2
    found[rows] = disproportionate & (np.abs(roots - usual) > _SCORE * spread)
    return found


def _distorting_transform(cube: Cube, link: Identity) -> str | None:
    """A normal distribution on the transformed scale should give back the plots' mean."""
    response = cube.sites.response[cube.sites.has_plot]
    tiny = np.flatnonzero(response < 0.02 * response.mean())
    if not len(tiny) or response.min() < 0:
        return None
    values = link.forward(response)
    implied = link.moments(values.mean(keepdims=True), values.var(keepdims=True))[0][0]
    skewness = np.mean((values - values.mean()) ** 3) / values.std() ** 3
    if implied < (1.2 if skewness < -1 else 2) * response.mean():
        return None
    tiny = tiny[np.argsort(response[tiny], kind="stable")]
    return (
        f"transform={link.name!r} makes outliers of the {len(tiny)} plot(s) near zero "
        f"({name_plots(cube.plots, tiny)}), which can inflate means and totals up to "
        f'{implied / response.mean():,.1f} times. Use transform="power", which takes zeros.'
    )


def _upside_down(cube: Cube) -> str | None:
    """Energy thins out towards the top of the bins, not towards the ground."""
    signal = cube.sites.signal[cube.sites.has_profile]
    totals = np.nansum(signal, axis=0)
    lowest = totals[: len(totals) // 5]
    if not len(lowest) or not is_energy(signal) or totals.argmax() < len(totals) - 1:
        return None
    if np.abs(lowest).sum() > 0.01 * totals.sum() or np.isnan(signal[:, 0]).all():
        return None
    return (
        f"{cube.schema.signal} has most energy in its top bin and next to none near the ground. If "
        "it is upside down, use ds.assign_coords(height=ds.height.values[::-1])."
    )
