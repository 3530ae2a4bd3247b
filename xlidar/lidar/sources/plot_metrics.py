"""Take the plots' LiDAR metrics from their own table, in preference to the raster of metrics.

Metrics are ready-made statistics of the LiDAR, such as percentiles of height. A map needs them as a
raster, but a table of plots often has them too, worked out within each plot's own boundary. The
plots and the raster go in, and columns are matched to bands by name. The plots come out with one
variable of metrics to fit. It is NaN where the raster has to fill in later.

A column that seems to be in other units than its band is refused by `doubt`, an error that the user
can overrule with the option `accept`.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from xlidar.cube.plot_tables import name_sites
from xlidar.cube.units import conversion
from xlidar.cube.unlocated import is_located
from xlidar.doubts import doubt
from xlidar.errors import InputError, warn, without_warnings
from xlidar.lidar.sources.metrics import Metrics, same_name

_FEWEST_PLOTS = 5  # plots, from which units are judged
_DIFFERING_SHARE = 0.8  # the share of the plots at which a column must differ, to be refused
# A column is in other units if it differs from its band, either way, by more than these factors.
_FACTOR_AT_PLOTS = 2.0  # plot by plot
# Between quantiles of the plots and of the whole raster. It is less than the feet in a metre, and
# more than forests often differ.
_FACTOR_OVERALL = 2.5


def with_own_metrics(
    plots: xr.Dataset,
    metrics: Metrics,
    columns: Mapping[str, str],
    responses: Sequence[str],
    source: str,
) -> xr.Dataset:
    """Give the plots their metrics (space, band), which are NaN where the raster must give them.

    `columns` maps each column's name in the file `source` to its variable in `plots`. A response is
    no metric, even if it has a band's name.
    """
    usable = [name for name, variable in columns.items() if variable not in responses]
    names = [same_name(label, usable, f"{source} has the columns") for label in metrics.labels]
    values = np.full((plots.sizes["space"], len(names)), np.nan)
    for band, (name, units) in enumerate(zip(names, metrics.units(), strict=True)):
        if name is not None:
            values[:, band] = _as_numbers(plots[columns[name]], name, units, source)
    is_plot = np.any([plots[name].notnull() for name in responses], axis=0)
    _report_lacking(plots, metrics, names, np.isnan(values) & is_plot[:, None], source)
    if any(names):
        _check_units(plots, metrics, names, values, source)
    return metrics.assigned(plots, xr.Variable(("space", metrics.dim), values))


def _as_numbers(column: xr.DataArray, name: str, units: str | None, source: str) -> np.ndarray:
    """Return a column as floats, converted to the band's `units` if both state theirs."""
    if column.dtype.kind not in "fiub":
        raise InputError(
            f"{source}: the column {name} has the name of a band of the metrics, but holds text, "
            f"such as {column.dropna('space').values[:1].tolist()}. Correct it, or rename it."
        )
    try:
        scale, offset = conversion(name, column.attrs.get("units"), units)
    except InputError as error:
        raise InputError(
            f"{source} gives {name} in {column.attrs['units']!r} and its band is in {units!r}, and "
            "xlidar knows no exact conversion. Give both in the same units."
        ) from error
    return column.to_numpy().astype(float) * scale + offset


def _report_lacking(
    plots: xr.Dataset, metrics: Metrics, names: list[str | None], is_blank: np.ndarray, source: str
) -> None:
    """Warn of the metrics that the raster must give, and refuse if the plots have no coordinates.

    `names` has each band's column, or None. `is_blank` (plot, band) marks the missing values.
    """
    lacking = [label for label, name in zip(metrics.labels, names, strict=True) if name is None]
    listed = ", ".join(lacking[:8]) + (f" and {len(lacking) - 8} more" if lacking[8:] else "")
    if lacking and not is_located(plots):
        advice = "Add those columns"
        if all(map(str.isdigit, lacking)):
            advice = "Those bands have no names, so name them as the columns are named"
        raise InputError(
            f"{source} has no coordinates, and no column for the band(s) {listed} of "
            f"{metrics.path}. {advice}, or give the plots' coordinates, with --x and --y."
        )
    if lacking and any(names):
        warn(
            f"{source} has columns for some of the metrics, but not for {listed}. For those the "
            "raster is read at the plots."
        )
    is_blank = is_blank & [name is not None for name in names]
    if not is_blank.any():
        return
    rows = np.flatnonzero(is_blank.any(axis=1))
    blank = ", ".join(str(names[band]) for band in np.flatnonzero(is_blank.any(axis=0))[:8])
    where = name_sites(plots, {"space": len(is_blank)}, rows)
    finding = f"{source} has no value of {blank} at {rows.size:,} plot(s): {where}."
    if not is_located(plots):
        raise InputError(
            f"{finding} With no coordinates the raster cannot give it. Fill it in, or drop them."
        )
    warn(f"{finding} The raster is read there.")


def _check_units(
    plots: xr.Dataset, metrics: Metrics, names: list[str | None], values: np.ndarray, source: str
) -> None:
    """Refuse a column that is several times its band: at the plots, or else over all the raster."""
    at_plots = np.full(values.shape, np.nan)
    if is_located(plots):
        with without_warnings(), suppress(InputError):  # The plots may all lie beyond the raster.
            at_plots = metrics.read(plots).values
    samples: list[np.ndarray] = []
    for band, name in enumerate(names):
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = _magnitudes(values[:, band] / at_plots[:, band])
        if len(ratios) >= _FEWEST_PLOTS:
            where = "at the plots"
            share = max(np.mean(ratios > _FACTOR_AT_PLOTS), np.mean(ratios < 1 / _FACTOR_AT_PLOTS))
            is_doubtful = share >= _DIFFERING_SHARE
        elif len(plot_values := _magnitudes(values[:, band])) >= _FEWEST_PLOTS:
            where = "as a whole"
            with without_warnings():
                samples = samples or list(map(_magnitudes, metrics.samples()))
            if not samples[band].size:
                continue
            ratios = np.quantile(plot_values, [0.5, 0.95]) / np.quantile(samples[band], [0.5, 0.95])
            is_doubtful = (ratios > _FACTOR_OVERALL).all() or (ratios < 1 / _FACTOR_OVERALL).all()
        else:
            continue
        if is_doubtful:
            doubt(
                "covariate-units",
                f"The column {name} of {source} seems to be in other units than that band of "
                f"{metrics.path}: it is {np.median(ratios):.3g} times the band {where}. Convert "
                "one of them, or rename the column to have the raster read at the plots.",
            )


def _magnitudes(values: np.ndarray) -> np.ndarray:
    """The absolute values, without NaN and without zero, which is the same in any unit."""
    return np.abs(values[np.isfinite(values) & (values != 0)])
