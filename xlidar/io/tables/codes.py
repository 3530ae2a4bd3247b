"""Numbers that stand for missing values ("codes") in a table of field plots, such as -9999.

There are three kinds. Those that the user declares with `missing=` are emptied before the columns
get their types. "Certain" ones cannot be measurements, and become NaN with a warning. "Doubtful"
ones, such as 999, could be real, so they are kept and only reported. `xlidar.sentinels` tells the
last two kinds from data.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from xlidar.doubts import accepted_now
from xlidar.errors import Message, Option, warn
from xlidar.io.tables.labels import is_named_as_identifier, looks_like_identifiers
from xlidar.io.tables.numerals import read_loosely, to_number
from xlidar.io.tables.table import Column, Table
from xlidar.sentinels import as_typed, certain_codes, doubtful_codes, is_among, is_sentinel

_SHOWN = 5  # the most columns or codes that a message names
# The codes that are certain with no other numbers to compare them with: negative ones, from -999.
_CODES_IN_TEXT = frozenset(certain_codes(np.empty(0)).tolist())

Declared = Collection[str | float]  # values given in `missing=`


def blank_by_column(table: Table, missing: Mapping[str, Declared]) -> Table:
    """Empty the cells that hold a value that the user declared to be missing in their column."""
    blanked = {name: _blanked(table.columns[name], values) for name, values in missing.items()}
    return replace(table, columns=table.columns | blanked)


def blank_everywhere(table: Table, missing: Declared) -> Table:
    """Empty the declared values in every column but identifiers: there may be a plot 999."""
    names = [name for name in table.columns if not is_named_as_identifier(name)]
    blanked = blank_by_column(table, dict.fromkeys(names, missing))
    changed = {name: blanked.columns[name] for name in names}
    # A column is spared too if its other cells look like identifiers, such as 007 or 7A.
    for name in names:
        if changed[name] is not table.columns[name] and looks_like_identifiers(blanked, name):
            del changed[name]
    return replace(table, columns=table.columns | changed)


def _blanked(column: Column, missing: Declared) -> Column:
    """The column with an empty cell wherever it equals a declared value, as a number or as text."""
    words = {str(value).strip() for value in missing}
    numbers = np.array([to_number(word, mark=".") for word in words])  # NaN if it is no number
    # `read_loosely` takes either decimal mark, and `is_among` also matches in single precision.
    # A column's `content` is an array if the file stores it as numbers.
    is_declared = is_among(read_loosely(column), numbers[np.isfinite(numbers)])
    if not isinstance(column.content, np.ndarray) or np.isnan(numbers).any():
        is_declared |= np.array([cell in words for cell in column.cells()], bool)
    return column.emptied(is_declared)


def is_coded(values: np.ndarray) -> np.ndarray:
    """Which numbers cannot be measurements, and so stand for missing ones."""
    # The usual codes that lie far beyond these values, and any absurdly large number.
    return is_sentinel(values, certain_codes(values))


def is_coded_text(cell: str) -> bool:
    """Whether a cell is a code such as -9999, which is no class, name or date."""
    return cell.startswith("-") and to_number(cell.replace(",", "."), mark=".") in _CODES_IN_TEXT


def blank_certain(
    table: Table, arrays: Mapping[str, np.ndarray], reported: Collection[str]
) -> dict[str, np.ndarray]:
    """Those of the `arrays` that hold certain codes, with NaN in their place.

    `arrays` are the table's columns once they have their types. One warning lists the codes found
    in the `reported` ones, with the file (`table.source`) and its row numbers (`table.rows`).
    """
    blanked, findings = {}, []
    for name, values in arrays.items():
        coded = _coded_cells(values)
        if not coded.any():
            continue
        blanked[name] = np.where(coded, np.nan, values)
        if name in reported:
            first = int(coded.argmax())
            # `as_typed` gives -9999, and not -9999.0.
            code = values[first] if values.dtype == object else as_typed(values[first])
            findings.append(
                f"{code} in {coded.sum():,} of {coded.size:,} rows of {name!r}, first in row "
                f"{table.rows[first]}"
            )
    if findings:
        warn(f"{table.source}: codes for missing values were left out: {_listed(findings)}.")
    return blanked


def _coded_cells(values: np.ndarray) -> np.ndarray:
    if values.dtype == float:
        return is_coded(values)
    if values.dtype != object:
        return np.zeros(len(values), bool)
    codes = [cell for cell in pd.unique(values) if isinstance(cell, str) and is_coded_text(cell)]
    return pd.Series(values, dtype=object).isin(codes).to_numpy()


def report_doubtful(table: Table, arrays: Mapping[str, np.ndarray]) -> None:
    """Name the values that may be codes. Fitting a model refuses them in the columns it uses."""
    if "plot-codes" in accepted_now():  # The user passed accept="plot-codes".
        return
    codes_by_column = {
        name: doubtful_codes(values) for name, values in arrays.items() if values.dtype == float
    }
    findings = [
        f"{str(codes)[1:-1]} in {name!r}" for name, codes in codes_by_column.items() if codes
    ]
    if findings:
        codes = sorted({code for each in codes_by_column.values() for code in each})
        cause = f"{table.source}: {_listed(findings)} may stand for a missing value. If so, pass "
        # `Option` is shown as missing=[...] in Python, or as its flag on the command line.
        warn(Message(cause, Option("missing", codes[:_SHOWN]), "."))


def _listed(findings: list[str]) -> str:
    more = len(findings) - _SHOWN
    return "; ".join(findings[:_SHOWN]) + (f"; and in {more:,} more columns" if more > 0 else "")
