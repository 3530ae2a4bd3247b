"""Area-weighted means over squares of any size, at a fixed cost each, by summed-area tables.

Differences of the table are taken before any weight is applied. They are exact for integers and
for nearly all single floats, so a mean does not depend on where its window began.
"""

import numpy as np

from xlidar.kernels.compiler import kernel

WHOLE = 1 - 1e-6  # the share of a square that counts as all of it


@kernel
def summed_areas(planes: np.ndarray) -> np.ndarray:
    """The sums (row + 1, column + 1, plane) above and left of each corner. NaN counts as 0.

    `planes` is (plane, row, column).
    """
    count, height, width = planes.shape
    table = np.empty((height + 1, width + 1, count))
    table[0] = 0.0
    along_row = np.empty(count)
    for row in range(height):
        along_row[:] = 0.0
        table[row + 1, 0] = 0.0
        for column in range(width):
            for plane in range(count):
                value = planes[plane, row, column]
                along_row[plane] += 0.0 if np.isnan(value) else value
                table[row + 1, column + 1, plane] = table[row, column + 1, plane] + along_row[plane]
    return table


@kernel
def add_means(
    table: np.ndarray,
    corner: np.ndarray,
    position: np.ndarray,
    halves: np.ndarray,
    places: np.ndarray,
    outputs: np.ndarray,
    means: np.ndarray,
    covered: np.ndarray,
) -> None:
    """Average over each square, and let that stand for the part of it that is not covered yet.

    A square that is covered wholly here, and only partly before, takes just this mean.

    table     from `summed_areas`, of a window whose first row and column are `corner` (2,)
    position  the places' rows and columns (2, n)
    halves    half of each square's height and width in pixels (2, n, square)
    places    which of the results' places they are (n,)
    outputs   (output, 3): the results' column, its plane of values, and its plane that is 1 where
              those are known
    means     (place, square, column), which is updated
    covered   the share of each square that its mean stands for, likewise
    """
    sums = np.empty(table.shape[2])
    for at in range(len(places)):
        place = places[at]
        for square in range(halves.shape[2]):
            top = position[0, at] - halves[0, at, square]
            bottom = position[0, at] + halves[0, at, square]
            left = position[1, at] - halves[1, at, square]
            right = position[1, at] + halves[1, at, square]
            _sum_box(table, corner, top, bottom, left, right, sums)
            area = (bottom - top) * (right - left)
            for output in range(len(outputs)):
                column = outputs[output, 0]
                known = sums[outputs[output, 2]]
                before = covered[place, square, column]
                if before < WHOLE < known / area:
                    before = 0.0
                share = min(known / area, 1.0 - before)
                if share > 1 - WHOLE:
                    mean = sums[outputs[output, 1]] / known
                    if before > 0:
                        earlier = before * means[place, square, column]
                        mean = (earlier + share * mean) / (before + share)
                    means[place, square, column] = mean
                    covered[place, square, column] = before + share


@kernel
def _sum_box(
    table: np.ndarray,
    corner: np.ndarray,
    top: float,
    bottom: float,
    left: float,
    right: float,
    sums: np.ndarray,
) -> None:
    """Each plane's integral over a box: whole pixels, less and plus the parts of those it cuts."""
    first = int(np.floor(left)) - corner[1]
    last = int(np.floor(right)) - corner[1]
    cut_left = left - np.floor(left)
    cut_right = right - np.floor(right)
    upper = int(np.floor(top)) - corner[0]
    lower = int(np.floor(bottom)) - corner[0]
    strips = (
        (upper, lower, 1.0),
        (upper, upper + 1, np.floor(top) - top),
        (lower, lower + 1, bottom - np.floor(bottom)),
    )
    sums[:] = 0.0
    for start, stop, weight in strips:
        if weight == 0 or start == stop:
            continue
        for plane in range(len(sums)):
            to_first = table[stop, first, plane] - table[start, first, plane]
            past_first = table[stop, first + 1, plane] - table[start, first + 1, plane]
            to_last = table[stop, last, plane] - table[start, last, plane]
            past_last = table[stop, last + 1, plane] - table[start, last + 1, plane]
            cut = cut_right * (past_last - to_last) - cut_left * (past_first - to_first)
            sums[plane] += weight * (to_last - to_first + cut)
