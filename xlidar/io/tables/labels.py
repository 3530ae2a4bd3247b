"""Recognising the columns of a plot table that label its rows, and hold no measurements.

"Identifiers" name a plot, a stand or a tree. They must not be read as floats, which would merge
plots 007 and 7, or 1.1 and 1.10. "Labels" are wider: identifiers, and also text, years, dates and
species. They are kept even when the user asks for only some columns, so that messages can name
plots and repeat visits can be told apart. A column is recognised by its name, or else by its cells.

A `Column`'s `cells(n)` are its first n cells, as text. A "blank" cell is empty, or a mark such as
NA. `MAX_EXACT` is 2**53, above which a float rounds whole numbers.
"""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from xlidar.cube.plot_checks import tells_rows_apart
from xlidar.cube.positions import words_of
from xlidar.cube.variables import MAX_EXACT
from xlidar.cube.years import YEARS
from xlidar.io.tables.numerals import is_blank, is_mostly_numbers, readings_of
from xlidar.io.tables.table import Column, Table

MAX_LABELS = 100  # the most columns that are kept beside those that were asked for
_SAMPLE = 200  # cells from which a column is judged at a glance

WHOLE = re.compile(r"0|-?[1-9][0-9]{0,19}")  # a whole number with no leading zero
_PADDED = re.compile(r"0\d+")
_CODE = re.compile(r"\d+[-_]?[A-Za-z]{1,2}|[A-Za-z]{1,3}[-_]?\d+|\d+")  # such as 7A, P-12 or 007

_SITE = (
    "(?:sub)?plot|stand|site|cluster|unit|block|transect|compartment|stratum|point|tree|shot"
    "|placette|parcelle|parcela"
)
_NUMBER = "no|nr|num|number|numero"
# Such as plot, PlotID or stand_no.
_IDENTIFIER = re.compile(
    rf"(?:{_SITE}) ?(?:id|code|name|{_NUMBER})?|(?:id|{_NUMBER}) ?(?:{_SITE})"
    r"|(?:.* )?(?:id|fid|objectid|identifier|code|name|label|key)|(?:id|code) .*"
)


def is_named_as_identifier(name: str) -> bool:
    """Whether a name is one such as `plot`, `PlotID` or `stand_no`."""
    # `words_of` splits a name into lower-case words: PlotID gives "plot" and "id".
    return bool(_IDENTIFIER.fullmatch(" ".join(words_of(name))))


def looks_like_identifiers(table: Table, name: str) -> bool:
    """Whether reading a column as floating-point numbers would lose something."""
    column = table.columns[name]
    if isinstance(column.content, np.ndarray):  # the file stores it as numbers, not as text
        # A huge negative number is no sign of identifiers, since it may be a code for no data.
        return column.content.dtype != float and bool((column.content > MAX_EXACT).any())
    sample = [cell for cell in column.cells(_SAMPLE) if not is_blank(cell)]
    if all(map(_CODE.fullmatch, sample)) and _are_codes(_present(column)):
        return True
    # Only in the table's first column may decimals be identifiers.
    if name != next(iter(table.columns)) or not any(cell.count(".") == 1 for cell in sample):
        return False
    cells = _present(column)
    are_decimals = all(map(re.compile(r"\d+\.\d+").fullmatch, cells))
    return are_decimals and len(cells) > len(set(map(float, cells)))  # both 1.1 and 1.10


def _present(column: Column) -> dict[str, int]:
    """The cells that are not blank, and how often each occurs."""
    return {cell: count for cell, count in Counter(column.cells()).items() if not is_blank(cell)}


def _are_codes(cells: dict[str, int]) -> bool:
    """Whether the cells, each with its count, are like 007, like 7A, or too long for a float."""
    if not all(map(_CODE.fullmatch, cells)):
        return False
    lettered = sum(count for cell, count in cells.items() if not cell.isdigit())
    return (
        lettered > 1  # a single one may be a typing error
        or any(WHOLE.fullmatch(cell) and int(cell) > MAX_EXACT for cell in cells)
        or any(map(_PADDED.fullmatch, cells))
    )


def label_columns(table: Table, without: Collection[str]) -> list[str]:
    """The columns that label rows: first those named so, then those that look so.

    Those in `without` are left out. So are those in `table.faults`, which holds an error message
    for each column that cannot be used.
    """
    others = [name for name in table.columns if name not in without and name not in table.faults]
    labels = dict.fromkeys([name for name in others if _is_named_as_label(name)][:MAX_LABELS])
    for name in others:
        if len(labels) < MAX_LABELS and name not in labels and _looks_like_labels(table, name):
            labels[name] = None
    return list(labels)


def _is_named_as_label(name: str) -> bool:
    # `tells_rows_apart` knows the names of plots, subplots, visits and species.
    return is_named_as_identifier(name) or tells_rows_apart(name)


def _looks_like_labels(table: Table, name: str) -> bool:
    """Whether a column holds text, years, dates such as 20150720, or identifiers."""
    sample = Column(table.columns[name].cells(_SAMPLE))
    readings = readings_of(sample)  # its values under each decimal mark, "." and ","
    # `table.text` names the columns that the file itself stores as text.
    if name in table.text or not is_mostly_numbers(sample, readings):
        return True
    values = readings["."][np.isfinite(readings["."])]
    years = np.where(values > 1e7, values // 10_000, values)  # 20150720 gives 2015
    # `YEARS` are 1800 and 2200.
    are_years = years.size > 0 and bool(((years >= YEARS[0]) & (years <= YEARS[1])).all())
    return are_years or looks_like_identifiers(table, name)
