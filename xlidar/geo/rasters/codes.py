"""Values that a raster holds in place of missing data, without declaring them.

They are found once, from the raster's sample. Those that are certain are left out wherever they
are met later, in the sample or not.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from xlidar.errors import Message, Option
from xlidar.sentinels import IN_RASTERS, LONG_CODES, as_typed, certain_codes, is_among, is_sentinel

# These are measurements in most rasters. 101 to 103 are GLAD's, and 200 is water in MODIS's.
SHORT_CODES = np.array(
    [-128, -99.99, -99.9, -99, -9.99, -9, -1, 99, 101, 102, 103, 127, 200, *range(250, 256), 999]
)
_APART = 0.5  # a gap, as a share of the other values' range or size, whichever is larger
_FAR_APART = 3.0  # the same, for a value that is no usual code
_BYTES_STOP_BELOW = 200  # if 255 is a code, and not the top of a saturated image
_SPIKE, _SPIKE_PIXELS = 5, 10  # times as many pixels as any value near it has, and the fewest
_LEAST_SHARE = 1e-3  # of the pixels. Fewer change no result
_MANY_VALUES = 20  # distinct ones, which make a raster's range known
_ZERO_IS_APART = 100  # as from elevations. Heights, ages and cover do jump to zero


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
        found = np.searchsorted(self.values, np.append(codes, codes.astype(np.float32)))
        found = found[found < self.values.size]
        is_kept = np.ones(self.values.size, bool)
        is_kept[found] = ~is_among(self.values[found], codes)
        return self.where(is_kept)

    def count(self, value: float) -> int:
        """The pixels that have a value, in double precision or in single."""
        found = np.unique(np.searchsorted(self.values, [value, float(np.float32(value))]))
        found = found[found < self.values.size]
        return int(self.counts[found][is_among(self.values[found], np.array([value], float))].sum())

    def gap_to(self, value: float) -> float:
        """How far a value lies outside the range, over the larger of its width and its near end."""
        low, high = self.values[[0, -1]]
        nearest = np.clip(value, low, high)
        return float(abs(value - nearest) / max(high - low, abs(nearest), 1e-9))


def find_certain_codes(sample: Histogram, *, is_byte: bool, has_nodata: bool) -> list[float]:
    """The values that cannot be measurements in this raster, whether its sample has them or not."""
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
    """Values that stand apart from the rest as codes do. `sample` is without the certain ones."""
    least = max(2, _LEAST_SHARE * sample.counts.sum())
    usual = [code for code in (*SHORT_CODES, *LONG_CODES) if sample.count(code) >= least]
    others = sample.without(usual)
    if not others.values.any():
        return []
    found = {code for code in usual if _is_apart(code, others)}
    if has_nodata and others.values[0] <= -999 / 10:
        found.discard(-999)
    spikes = [code for code in usual if abs(code) > 999 or (code == -999 and not has_nodata)]
    found |= {code for code in spikes if _is_spike(sample, code)}
    for end in (0, -1):
        rest = others.without([value := others.values[end]])
        if others.counts[end] >= least and _is_lone_extreme(value, rest):
            found.add(value)
    return sorted(map(as_typed, found))


def listed(codes: Iterable[float]) -> str:
    return ", ".join(str(as_typed(code)) for code in sorted(codes)[:6])


def left_out(name: str, codes: Iterable[float]) -> str:
    """What is said of certain codes."""
    return f"{name} holds {listed(codes)}, which can only mean no data, and is left out."


def may_be_codes(name: str, codes: list[float], option: Option | None) -> Message:
    """What is said of doubtful ones. `option` is the caller's `missing`, if it has one."""
    finding = f"{name} holds {listed(codes)} in many pixels, apart from its other values. "
    if option is None:
        return Message(finding, "If that means no data, declare it as the raster's nodata.")
    stated = option._replace(value=[*map(as_typed, option.value or ()), *codes])
    return Message(finding, "If that means no data, pass ", stated, ".")


def _is_apart(code: float, others: Histogram) -> bool:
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
    return count >= max(_SPIKE * near.counts.max(initial=0), _SPIKE_PIXELS)


def _is_lone_extreme(value: float, rest: Histogram) -> bool:
    """As a code is once it has been scaled, or the zero that fills the corners of a scene."""
    if rest.values.size < _MANY_VALUES:
        return False
    if value == 0:
        return rest.values[0] >= max(_ZERO_IS_APART, np.ptp(rest.values))
    return rest.gap_to(value) > _FAR_APART
