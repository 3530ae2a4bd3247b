"""Area-weighted means of imagery over squares of any size, at a fixed cost each.

These are the compiled kernels under `lattice.py`. A plane is one 2-D array of pixels, such as a
window of one band. Its summed-area table holds the sum above and to the left of each corner, so the
sum over any box takes a few look-ups. A pixel that a square cuts counts by the share that is
inside.

Differences of the table are taken before any weight is applied. They are exact for integers and for
nearly all float32 values, so a mean does not depend on where its window began.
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
    half_sides: np.ndarray,
    places: np.ndarray,
    outputs: np.ndarray,
    means: np.ndarray,
    covered: np.ndarray,
) -> None:
    """Average the planes over each square, and merge that into the `means` found so far.

    Earlier tiles may have covered part of a square. The new mean then stands for as much of the
    rest as it has data for. But if it covers the whole square, it replaces a partial mean.

    table       from `summed_areas`, of a window whose first row and column are `corner` (2,)
    position    the places' fractional rows and columns (2, n)
    half_sides  half of each square's height and width in pixels (2, n, square)
    places      their indices along the first axis of `means` (n,)
    outputs     (output, 3): a column of `means`, its plane of values, and its plane that is 1
                where those are known
    means       (place, square, column), which is updated
    covered     the share of each square that its mean stands for; of that shape, and updated too
    """
    sums = np.empty(table.shape[2])
    for index in range(len(places)):
        place = places[index]
        for square in range(half_sides.shape[2]):
            top = position[0, index] - half_sides[0, index, square]
            bottom = position[0, index] + half_sides[0, index, square]
            left = position[1, index] - half_sides[1, index, square]
            right = position[1, index] + half_sides[1, index, square]
            _sum_box(table, corner, top, bottom, left, right, sums)
            area = (bottom - top) * (right - left)
            for output in range(len(outputs)):
                column = outputs[output, 0]
                known = sums[outputs[output, 2]]
                covered_before = covered[place, square, column]
                if covered_before < WHOLE < known / area:
                    covered_before = 0.0
                share = min(known / area, 1.0 - covered_before)
                if share > 1 - WHOLE:
                    mean = sums[outputs[output, 1]] / known
                    if covered_before > 0:
                        earlier = covered_before * means[place, square, column]
                        mean = (earlier + share * mean) / (covered_before + share)
                    means[place, square, column] = mean
                    covered[place, square, column] = covered_before + share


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
    """Write each plane's integral over a box into `sums` (plane,).

    The box is summed with its edges rounded down to whole pixels. The cut parts of the top row and
    the left column are then subtracted, and those of the bottom row and the right column added.
    """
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
