"""Find codes: values such as -9999 that a raster holds for missing data without declaring them.

They are found once, from the histogram of a sample that is read when the raster is opened. Certain
codes cannot be measurements, and are left out wherever they are met later, in the sample or not.
Doubtful codes only stand apart from the other values, so the user is asked about them. The usual
codes are `SHORT_CODES` here, and the longer ones in `xlidar.sentinels`.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from xlidar.errors import Message, Option
from xlidar.sentinels import IN_RASTERS, LONG_CODES, as_typed, certain_codes, is_among, is_sentinel

# Codes in some rasters, but measurements in most. 101 to 103 are codes in the GLAD laboratory's
# map of canopy height, and 200 is water in MODIS's products.
SHORT_CODES = np.array(
    [-128, -99.99, -99.9, -99, -9.99, -9, -1, 99, 101, 102, 103, 127, 200, *range(250, 256), 999]
)
_APART = 0.5  # a gap, as a share of the other values' range or size, whichever is larger
_FAR_APART = 3.0  # the same, for a value that is no usual code
_BYTES_STOP_BELOW = 200  # 255 is a code, and no saturated pixel, if the other bytes stop here
_SPIKE_RATIO = 5  # a spike in the histogram has this many times the pixels of any value near it
_SPIKE_PIXELS = 10  # and at least this many
_LEAST_SHARE = 1e-3  # of the pixels. Fewer change no result
_MANY_VALUES = 20  # distinct ones, which make a raster's range known
# Zero is a code if all other values are this high, as elevations may be. Heights, ages and cover do
# jump to zero.
_ZERO_IS_APART = 100


class Histogram(NamedTuple):
    """The distinct values of a sample, from the lowest, and the pixels that have each."""

    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        return cls(*np.unique(values[~is_sentinel(values, ())], return_counts=True))

    def where(self, is_kept: np.ndarray) -> Self:
        return type(self)(self.values[is_kept], self.counts[is_kept])

    def without(self, codes: Iterable[float]) -> Self:
        codes = np.array([*codes], float)
        indices = np.searchsorted(self.values, np.append(codes, codes.astype(np.float32)))
        indices = indices[indices < self.values.size]
        is_kept = np.ones(self.values.size, bool)
        is_kept[indices] = ~is_among(self.values[indices], codes)
        return self.where(is_kept)

    def count(self, value: float) -> int:
        """The pixels that have a value, in double precision or in single."""
        indices = np.unique(np.searchsorted(self.values, [value, float(np.float32(value))]))
        indices = indices[indices < self.values.size]
        return int(
            self.counts[indices][is_among(self.values[indices], np.array([value], float))].sum()
        )

    def gap_to(self, value: float) -> float:
        """Return how far a value lies outside the sample's range, as a ratio.

        The divisor is the range's width, or the size of its nearer end if that is larger.
        """
        low, high = self.values[[0, -1]]
        nearest = np.clip(value, low, high)
        return float(abs(value - nearest) / max(high - low, abs(nearest), 1e-9))


def find_certain_codes(sample: Histogram, *, is_byte: bool, has_nodata: bool) -> list[float]:
    """Return the values that cannot be measurements in this raster, be they in its sample or not.

    `has_nodata` says that the raster declares some other value for no data.
    """
    others = sample.without(LONG_CODES)
    if not others.values.size:
        codes = {*LONG_CODES[LONG_CODES < 0], 32767, 2**31 - 1}
    else:
        codes = {*certain_codes(others.values[[0, -1]])}
        codes |= {code for code in LONG_CODES if code != -999 and others.gap_to(code) > _APART}
        codes |= {code for code in IN_RASTERS if code < -999 and _is_spike(sample, code)}
    if has_nodata and not (others.values.size and others.values[0] >= 0):
        codes -= {-999, -999.9, -999.99}  # such as -9.99 dB, in hundredths
    if not others.values.any():
        codes.discard(65535)  # A mask may be 0 and the highest integer.
    if is_byte and 0 < sample.values[sample.values < 250].max(initial=0) <= _BYTES_STOP_BELOW:
        codes.add(255)
    return sorted(map(as_typed, codes))


def find_doubtful_codes(sample: Histogram, *, has_nodata: bool) -> list[float]:
    """Return values that stand apart from the rest as codes do.

    `sample` lacks the certain codes.
    """
    least_count = max(2, _LEAST_SHARE * sample.counts.sum())
    frequent_codes = [
        code for code in (*SHORT_CODES, *LONG_CODES) if sample.count(code) >= least_count
    ]
    others = sample.without(frequent_codes)
    if not others.values.any():
        return []
    doubtful = {code for code in frequent_codes if _is_apart(code, others)}
    if has_nodata and others.values[0] <= -999 / 10:
        doubtful.discard(-999)
    spikes = [
        code for code in frequent_codes if abs(code) > 999 or (code == -999 and not has_nodata)
    ]
    doubtful |= {code for code in spikes if _is_spike(sample, code)}
    for end in (0, -1):
        value = others.values[end]
        rest = others.without([value])
        if others.counts[end] >= least_count and _is_lone_extreme(value, rest):
            doubtful.add(value)
    return sorted(map(as_typed, doubtful))


def listed(codes: Iterable[float]) -> str:
    """Return the lowest six codes as text, for a message."""
    return ", ".join(str(as_typed(code)) for code in sorted(codes)[:6])


def left_out(name: str, codes: Iterable[float]) -> str:
    """Return the warning that the raster `name` holds certain codes."""
    return f"{name} holds {listed(codes)}, which can only mean no data, and is left out."


def may_be_codes(name: str, codes: list[float], option: Option | None) -> Message:
    """Return the message about doubtful codes.

    `option` is the caller's `missing`, if it has one.
    """
    finding = f"{name} holds {listed(codes)} in many pixels, apart from its other values. "
    if option is None:
        return Message(finding, "If that means no data, declare it as the raster's nodata.")
    stated = option._replace(value=[*map(as_typed, option.value or ()), *codes])
    return Message(finding, "If that means no data, pass ", stated, ".")


def _is_apart(code: float, others: Histogram) -> bool:
    """Whether a usual code lies far enough from the other values to be a code in this raster."""
    if 0 < code <= 250:  # With few other values, it is as likely one of them.
        return others.values.size >= _MANY_VALUES / 2 and code > (1 + _APART) * others.values[-1]
    if code == -1:  # Aspect has it for flat ground, and an index may end at it.
        return others.values[0] >= 5 and others.gap_to(code) > _APART
    if code < 0:
        return code < _FAR_APART * min(others.values[0], 0)
    return code > (1 + _APART) * max(others.values[-1], 0)


def _is_spike(sample: Histogram, code: float) -> bool:
    """Whether far more pixels have a value than have any other within a tenth of it."""
    if not (count := sample.count(code)):
        return False
    near = sample.where(np.abs(sample.values - code) <= abs(code) / 10).without([code])
    return count >= max(_SPIKE_RATIO * near.counts.max(initial=0), _SPIKE_PIXELS)


def _is_lone_extreme(value: float, rest: Histogram) -> bool:
    """Whether the lowest or highest value lies far from all the `rest`.

    So does a code that has been scaled, and the zero that fills the corners of a satellite scene.
    """
    if rest.values.size < _MANY_VALUES:
        return False
    if value == 0:
        return rest.values[0] >= max(_ZERO_IS_APART, np.ptp(rest.values))
    return rest.gap_to(value) > _FAR_APART
