"""Keep a table of the plots' other variables, and name plots in messages.

The fitted Dataset (the cube) often says more of its plots than a model uses: their names, strata,
clusters and so on. A fit keeps those in a DataFrame with a row for each plot, indexed by the plot's
position in the cube. Messages use it to name a plot as the user would. `sizes` gives the dimensions
along which the sites lie, with their lengths.
"""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.cube.variables import MAX_EXACT, arrange

# A column for repeated plots: the position of the first plot that has the same values.
SAME_AS = "xlidar_same_as"
OUTLINE = "xlidar_outline"  # the coordinate with the plots' polygons as text; never a label

# Limits on what a fit keeps.
_MOST_COLUMNS = 100
_MOST_VALUES = 5_000_000
_LONGEST_TEXT = 200  # characters; a column with longer text is left out
_NAME_LIKE = re.compile(r"plot|site|name|label|(^|[^a-z])id|id$", re.IGNORECASE)
_PLOT_ID = re.compile(
    r"(?:id[ _.]?)?(?:plo?t|placette|parcel+[ae])[ _.]?(?:id|no|nr|num|number|name|code|cn|key)?",
    re.IGNORECASE,
)


def read_plot_table(
    ds: xr.Dataset, sizes: dict[Hashable, int], rows: np.ndarray, leave_out: set[str]
) -> pd.DataFrame:
    """Tabulate the cube's variables at the flat positions `rows`, apart from those to `leave_out`.

    If there are too many, columns of floats are dropped first, since they are seldom labels.
    """
    indices = dict(zip(sizes, np.unravel_index(rows, tuple(sizes.values())), strict=True))
    variables = {
        name: variable
        for name, variable in ds.variables.items()
        if isinstance(name, str) and name not in leave_out
        if variable.dims and set(variable.dims) <= set(sizes)
        if len(sizes) == 1 or not variable.chunks  # a lazy raster may be costly to read
    }
    most_columns = min(_MOST_COLUMNS, max(_MOST_VALUES // max(len(rows), 1), 5))
    others = [name for name in variables if name != OUTLINE]
    kept = sorted(others, key=lambda name: variables[name].dtype.kind == "f")[:most_columns]
    columns = {}
    for name in (name for name in variables if name in kept or name == OUTLINE):
        values = arrange(variables[name], name, sizes).values[tuple(indices.values())]
        columns[name] = _as_text(values) if name == OUTLINE else _plain(values)
    return as_table({name: each for name, each in columns.items() if each is not None}, rows)


def _as_text(values: np.ndarray) -> np.ndarray:
    """Return text that is empty where it is missing, and is not padded to the longest's length."""
    return np.where(pd.isna(values), "", values.astype(object))


def _plain(values: np.ndarray) -> np.ndarray | None:
    """Return a column as numbers, dates or text that can be stored, or None if it is anything else.

    Missing text becomes empty.
    """
    if values.dtype.kind == "O":
        values = pd.Series(values, dtype=object).infer_objects().to_numpy()
    if values.dtype.kind in "fiubM":
        return values
    if values.dtype.kind == "S":
        values = np.strings.decode(values, errors="replace")
    texts = np.where(pd.isna(values), "", values.astype(object)).tolist()
    if not all(isinstance(each, str | int | float) for each in texts):
        return None
    texts = list(map(str, texts))
    return np.array(texts, str) if max(map(len, texts), default=0) <= _LONGEST_TEXT else None


def as_table(columns: dict[str, np.ndarray], rows: np.ndarray) -> pd.DataFrame:
    """Make a table from plain arrays, in which empty text is missing. `rows` becomes its index."""
    return pd.DataFrame(
        {
            name: np.where(column == "", np.nan, column.astype(object))
            if column.dtype.kind in "OUT"
            else column
            for name, column in columns.items()
        },
        pd.Index(rows, name="position"),
    )


def as_columns(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """The inverse of `as_table`."""
    columns = {}
    for name, column in table.items():
        if name == OUTLINE:
            columns[OUTLINE] = _as_text(column.to_numpy())
        elif column.dtype.kind in "fiubM":
            columns[str(name)] = column.to_numpy()
        else:
            columns[str(name)] = np.array(column.fillna(""), str)
    return columns


def is_named_as_plot(name: Hashable) -> bool:
    return bool(_PLOT_ID.fullmatch(str(name)))


def plot_ids(table: pd.DataFrame) -> pd.Series | None:
    """The column that names each row's plot, such as plot or PlotID, if there is one.

    A bare id that never repeats may just number the rows.
    """
    names = [name for name in table if is_named_as_plot(name)]
    names += [name for name in table if str(name).lower() == "id" and not table[name].is_unique]
    return next((_as_labels(table[name]) for name in names if table[name].notna().all()), None)


def plot_labels(table: pd.DataFrame) -> pd.Series:
    """Return what the user would look plots up by: an id, the cube's index, or their position."""
    columns = (_as_labels(column) for name, column in table.items() if name != OUTLINE)
    unique = [
        each
        for each in columns
        if each.dtype.kind not in "fbM" and each.is_unique and each.notna().all()
    ]
    labels = [each for each in unique if _NAME_LIKE.search(str(each.name))]
    labels += [each for each in unique if each.name == "space" or each.dtype.kind not in "iu"]
    return labels[0] if labels else table.index.to_series()


def _as_labels(column: pd.Series) -> pd.Series:
    """Turn whole floats back into integers.

    A cube holds ids as floats if some sites have no plot.
    """
    is_whole = column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < MAX_EXACT)).all()
    return column.astype(np.int64) if is_whole else column


def name_plots(table: pd.DataFrame, chosen: np.ndarray, most: int = 3) -> str:
    """Name the rows `chosen` of a table for a message, as in "plot_id 'A7', 'B2' and 4 more"."""
    labels = plot_labels(table)
    ids = plot_ids(table)
    if ids is not None and labels.name == table.index.name:  # ids that repeat still say more
        labels = ids
    distinct = labels.iloc[chosen].unique().tolist()
    listed = ", ".join(map(repr, distinct[:most]))
    more = f" and {len(distinct) - most} more" if len(distinct) > most else ""
    return f"{labels.name} {listed}{more}"


def name_sites(ds: xr.Dataset, sizes: dict[Hashable, int], rows: np.ndarray) -> str:
    """Name the sites at the flat positions `rows` of a cube, as `name_plots` does."""
    table = read_plot_table(ds, sizes, rows, {"x", "y"})
    # Among a few rows any text may be unique, and would pass for a label.
    labels = [name for name in table if name == "space" or _NAME_LIKE.search(str(name))]
    return name_plots(table[labels], np.arange(len(rows)))
