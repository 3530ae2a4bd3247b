"""The report's table of areas as an Excel workbook: the columns that a forester wants first.

In go a fit and the Dataset of `Fit.aggregate`, which `stocks.py` turns into a row for each area and
one for the whole. The command writes the workbook beside the HTML report. One sheet has the table,
rounded as the report rounds it, and another has notes on how to read it.
"""

import io
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlidar import extras
from xlidar.cube.fit_data import FitData
from xlidar.cube.nouns import noun_of_fit
from xlidar.io.stores import as_store_error, replacing
from xlidar.report.map_test import MapTest
from xlidar.report.quantities import Quantity, quantities_of
from xlidar.report.rounding import decimals_for, known_decimals
from xlidar.report.stocks import Stocks

_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # not in XML
_EXCEL_DIGITS = 15  # that Excel keeps; a longer whole number is written as text
_WIDTH, _WIDEST = 15, 50  # of a column, in characters
_HEADING_POINTS = 48  # the height of the row of headings

Row = dict[str, Any]


class _Number(NamedTuple):
    value: float
    decimals: int


class _Column(NamedTuple):
    heading: str
    cells: list[_Number]


def write_workbook(
    path: Path, fit: FitData, areas: xr.Dataset, by_design: Any, validation: Any
) -> None:
    """Write a row for each area, one for all of them, and one for any design-based estimate.

    `by_design` and `validation` are as for `Fit.report`. A file that is there is replaced.
    """
    stocks = Stocks.of_each(fit, areas)
    rows = [
        [*response_stocks.rows, *([response_stocks.whole] if response_stocks.whole else [])]
        for response_stocks in stocks
    ]
    labels = [row["area"] for row in stocks[0].rows] + ["All areas"] * bool(stocks[0].whole)
    design_stocks = Stocks.of_each(fit, by_design) if isinstance(by_design, xr.Dataset) else []
    has_design = any(response_stocks.has_estimate for response_stocks in design_stocks)
    if has_design:
        labels.append("All areas, design-based")
        rows = [
            [*own_rows, response_stocks.whole or {}]
            for own_rows, response_stocks in zip(rows, design_stocks, strict=True)
        ]
    columns = list(_columns(fit, stocks, rows))

    book = extras.require("openpyxl", extra="tables").Workbook()
    _fill_table(book.active, stocks[0].label, labels, columns, len(stocks[0].rows))
    notes = book.create_sheet("Notes")
    notes.column_dimensions["A"].width = 2 * _WIDEST
    wrapped = extras.require("openpyxl.styles", extra="tables").Alignment(wrap_text=True)
    for row, text in enumerate(_notes(fit, stocks[0], validation, has_design=has_design), 1):
        _put(notes.cell(row, 1), text).alignment = wrapped
    file = io.BytesIO()
    book.save(file)
    with replacing(path) as staging, as_store_error(path):
        staging.write_bytes(file.getvalue())


def _columns(fit: FitData, stocks: list[Stocks], rows: list[list[Row]]) -> Iterator[_Column]:
    """Yield every column but the areas' names. `stocks` and `rows` have an entry per response."""
    hectares = [row["hectares"] for row in rows[0]]
    yield _Column("Area (ha)", [_Number(each, max(decimals_for(each, 2), 1)) for each in hectares])
    for quantity, response_stocks, response_rows in zip(
        quantities_of(fit), stocks, rows, strict=True
    ):
        yield from _estimates(quantity, response_stocks, response_rows)
        if response_stocks.has("plots"):
            subject = f" with {quantity.words}" if len(stocks) > 1 else ""
            counts = [_Number(row["plots"], 0) for row in response_rows]
            yield _Column(f"{noun_of_fit(fit).capitalize()}s{subject}", counts)
    if stocks[0].has("lidar_share"):
        yield _Column("LiDAR cover (%)", [_Number(100 * row["lidar_share"], 1) for row in rows[0]])


def _estimates(quantity: Quantity, stocks: Stocks, rows: list[Row]) -> Iterator[_Column]:
    """Yield the columns of an amount's mean and any total, or of each class's hectares."""
    change = "change in " if "time_before" in stocks.attrs else ""
    for code, category in enumerate(stocks.categories):
        values = [row["total"][:, code] for row in rows]
        heading = f"{change}{quantity.words}: {category}"
        yield from _with_bounds(heading, "ha", values, stocks, "total")
    if stocks.categories:
        return
    shown = {"mean": quantity.units}
    if quantity.has_total and stocks.has("total"):
        shown["total"] = quantity.total_units
    for key, units in shown.items():
        heading = f"{key.capitalize()} {change}{quantity.words}"
        yield from _with_bounds(heading, units, [row[key] for row in rows], stocks, key)


def _with_bounds(
    heading: str, units: str | None, values: Sequence[Any], stocks: Stocks, key: str
) -> Iterator[_Column]:
    """Yield three columns, from each row's estimate, lower bound and upper bound."""
    largest = stocks.largest(key)
    decimals = [known_decimals(estimate, largest) for estimate in values]
    level = f"{100 * stocks.attrs['interval']:g}%"
    for index, suffix in enumerate(("", f", lower {level} bound", f", upper {level} bound")):
        cells = [
            _Number(estimate[index], row_decimals)
            for estimate, row_decimals in zip(values, decimals, strict=True)
        ]
        yield _Column(heading + suffix + (f" ({units})" if units else ""), cells)


def _fill_table(
    sheet: Any, label: str, labels: list[Any], columns: list[_Column], count: int
) -> None:
    """Fill and format the sheet. Its first `count` rows are single areas, which can be sorted."""
    styles = extras.require("openpyxl.styles", extra="tables")
    sheet.title = "Areas"
    sheet.freeze_panes = "B2"
    for column, (heading, cells) in enumerate([(label, labels), *columns], 1):
        heading_cell = _put(sheet.cell(1, column), str(heading))
        heading_cell.alignment = styles.Alignment(wrap_text=True, vertical="top")
        sheet.column_dimensions[heading_cell.column_letter].width = _WIDTH + 5
        for row, value in enumerate(cells, 2):
            _put(sheet.cell(row, column), value)
    for row in (1, *range(count + 2, len(labels) + 2)):
        for cell in sheet[row]:
            cell.font = styles.Font(bold=True)
    longest = max(len(str(each)) for each in (label, *labels))
    sheet.column_dimensions["A"].width = min(max(longest + 2, _WIDTH), _WIDEST)
    sheet.row_dimensions[1].height = _HEADING_POINTS
    sheet.auto_filter.ref = f"A1:{heading_cell.column_letter}{count + 1}"


def _put(cell: Any, value: Any) -> Any:
    """Fill a cell. Text stays text, even if it looks like a formula or a number."""
    if isinstance(value, _Number):
        if math.isfinite(value.value):
            cell.value = round(float(value.value), value.decimals) + 0.0  # which is never -0
            cell.number_format = "#,##0" + ("." + "0" * value.decimals) * (value.decimals > 0)
    elif isinstance(value, int | np.integer) and abs(value) < 10**_EXCEL_DIGITS:
        cell.value = int(value)
    else:
        cell.value = _CONTROL.sub("\ufffd", str(value))
        cell.data_type = "s"
        cell.number_format = "@"
    return cell


def _notes(fit: FitData, stocks: Stocks, validation: Any, *, has_design: bool) -> Iterator[str]:
    """Yield the notes that must not be lost if the workbook travels without its report."""
    attrs = stocks.attrs
    level = f"{100 * attrs['interval']:g}%"
    for part, test in zip(fit.parts, MapTest.of_each(fit, validation), strict=True):
        if test and (warning := test.warning(part.schema.response)):
            yield warning
    if "time_before" in attrs:
        yield f"A change is the value in {attrs['time']} less that in {attrs['time_before']}."
    elif "time" in attrs:
        yield f"The estimates are for {attrs['time']}."
    yield (
        "The estimates are model-based. If the model holds, the true value lies between the lower "
        f"and the upper bound with a probability of {level}."
    )
    if has_design:
        yield (
            f"The design-based row holds only if the {noun_of_fit(fit)}s are a probability sample "
            "of the area."
        )
    yield (
        "Numbers are rounded to what is known, so they may not add up exactly. Bounds never add "
        "up. Ground that several areas share counts once in the row for all."
    )
    yield "The report says how far to trust these numbers."
