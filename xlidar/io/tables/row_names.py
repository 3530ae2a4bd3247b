"""Recognising text tables from R's write.table, whose rows begin with a name that has no heading.

Each row then has one value more than the header has names. But that is also true of a row that ends
in a separator, or that has a separator inside a value. A wrong choice would put every column under
its neighbour's name. The evidence is whether the coordinates look plausible with row names or
without, and how the text is quoted. Where that does not settle it, a `doubt` is raised: a refusal
that the user can override with `accept="row-names"`.
"""

import numpy as np

from xlidar.doubts import accepted_now, doubt
from xlidar.io.tables.numerals import is_blank, read_loosely
from xlidar.io.tables.table import Axes, Column, Row

_PROJECTED = 10_000  # eastings and northings are larger than this, and few measurements are
_DECIMALS = 3  # a longitude with fewer could not place a plot


def has_row_names(
    source: str,
    names: list[str],
    sample: list[Row],
    axes: Axes,
    separator: str,
    is_quoted: bool,
) -> bool:
    """Whether the rows of `sample` begin with row names, under the header `names`.

    Each `Row` is its number in the file and its cells. `axes` names the columns of x and y, or is
    None if they are not known. `source` names the file in messages, and `is_quoted` says whether
    the rows' text is in quotes.
    """
    rows = [cells for _, cells in sample if len(cells) > 1]
    if not (rows and names[0] and names[-1]) or {len(row) for row in rows} != {len(names) + 1}:
        return False
    if "row-names" in accepted_now():  # what the user passed as accept=
        return True
    columns = [Column(list(cells)) for cells in zip(*rows, strict=True)]
    fits_only_with_names = False
    leading = columns  # With no coordinates to go by, any value may have been split.
    if axes:
        indices = [names.index(axis) for axis in axes]
        if not all(_has_numbers(columns[index + 1]) for index in indices):
            return False
        fits_as_it_is = all(_is_like_coordinates(columns[index]) for index in indices)
        fits_with_names = all(_is_like_coordinates(columns[index + 1]) for index in indices)
        if fits_as_it_is and not fits_with_names:
            return False
        fits_only_with_names = fits_with_names and not fits_as_it_is
        leading = columns[: min(indices) + 1]
    ends_in_separator = not any(row[-1] for row in rows)
    may_be_split = _may_be_split(leading, rows, separator, is_quoted)
    if may_be_split or not (fits_only_with_names or (is_quoted and not ends_in_separator)):
        doubt(
            "row-names",
            f"{source} has one value more than names in every row, so the first ({rows[0][0]!r} "
            f"in row {sample[0][0]}) may be a row name, as R writes them. If it is not, name the "
            f"last column, or put quotes around the values that hold {separator!r}.",
        )
    return True


def _has_numbers(column: Column) -> bool:
    # `read_loosely` takes a decimal point or a decimal comma, and gives NaN for other text.
    return bool(np.isfinite(read_loosely(column)).any())


def _is_like_coordinates(column: Column) -> bool:
    """Whether most cells are as large as eastings, or as precise as degrees."""
    cells = [cell for cell in column.cells() if not is_blank(cell)]  # not empty, NA or the like
    sizes = np.abs(read_loosely(Column(cells)))
    decimals = np.array([len(cell.replace(",", ".").partition(".")[2]) for cell in cells])
    are_degrees = (decimals >= _DECIMALS) & (sizes <= 360).all()
    return bool(2 * np.sum((sizes > _PROJECTED) | are_degrees) > len(cells))


def _may_be_split(
    leading: list[Column], rows: list[list[str]], separator: str, is_quoted: bool
) -> bool:
    """Whether the extra value could be half of another, split at a separator within it.

    `leading` are the supposed row names and the other columns before the first coordinate. A split
    among these would shift the coordinates just as row names do.
    """
    if len(leading) == 1:
        return False
    if separator == "," and not any("." in cell for row in rows for cell in row):
        return True  # a decimal comma
    if is_quoted or separator not in " ,":
        return False
    # Text may be split, as "Scots pine" is. Let it pass only if the rows begin with whole numbers,
    # and no leading column after the second is all text. A split between the first two would shift
    # no measurement.
    are_numbered = all(map(str.isdigit, leading[0].cells()))
    return not (are_numbered and all(map(_has_numbers, leading[2:])))
