"""The normal distribution whose back-transform has a given mean and variance.

Cutting a normal off at zero raises its mean. Moving and widening it first keeps the mean, so that
totals stay as they were, and nothing is negative.
"""

from functools import cache

import numpy as np

from xlidar.models.mixtures import Predictive
from xlidar.models.transforms import Identity, Log, NonNegative, Power, Sqrt

# The normal's mean is at most so many sds below transformed zero. Further down, the upper bound of
# an interval would close on zero too. A larger variance than that gives is cut. The mean is kept.
_LOWEST_Z = -1.2
_MOST_CV = 3.0  # a little under the sd over the mean there, with no transform
# A mean is at least this share of mean + 2 sd, so that an interval near zero keeps some width. That
# adds a thirtieth of an sd on bare ground. Keeping the whole upper bound would add a sixth.
_LEAST_MEAN = 1 / 60
# A prediction with no transform is left as it is from so many sds above zero, where its 95%
# interval is positive. Cutting its draws off at zero raises their mean by 0.6% there, at the most.
_CLEAR = 1.9
_FADE = 0.4  # sds below that, from which it is moved all the way
_ENOUGH_DRAWS = 50  # to know their own mean
_LOG_MEANS = np.arange(-12.0, 28.0, 0.25)  # in units of the shift; at the top it is as good as none
_LOG_CVS = np.linspace(-14.0, 2.0, 321)  # of the sd over the mean


def matching_normal(
    link: Identity, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a variance on the scale of `link`, from those on the response's own.

    A mean near or below zero is first raised to just above it.
    """
    if not link.is_never_negative:
        return mean, variance
    sd = np.sqrt(variance) + 1e-100
    raised = just_above_zero(mean, sd)
    if isinstance(link, Log):
        log_variance = np.log1p(np.minimum(sd / raised, np.exp(_LOG_CVS[-1])) ** 2)
        return np.log(raised) - log_variance / 2, log_variance
    assert isinstance(link, NonNegative | Sqrt | Power)
    log_mean = np.log(raised / link.shift) if link.shift else np.full(mean.shape, np.inf)
    log_mean = log_mean.clip(*_LOG_MEANS[[0, -1]])
    log_cv = np.log(sd / raised).clip(*_LOG_CVS[[0, -1]])
    bent, log_scale = _look_up(_table(link.power), log_mean, log_cv)
    z = np.sinh(bent)
    scale = np.exp(log_scale) * (link.shift or raised / np.exp(log_mean)) ** link.power
    zero = link.shift**link.power
    # Take out what interpolation has left in the mean.
    scale *= (raised / link.moments(zero + z * scale, scale**2)[0]) ** link.power
    return zero + z * scale, scale**2


def just_above_zero(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The mean itself, unless it is near or below zero."""
    return np.maximum(mean, np.maximum(_LEAST_MEAN * (mean + 2 * sd), 1e-6 * sd))


@cache
def _table(power: float) -> np.ndarray:
    """From the logs of the mean and of the sd over it, to arcsinh z and the log of the normal's sd.

    It is for a shift of one, and z is the normal's height above transformed zero, in sds.
    Its shape is (2, mean, sd over the mean).
    """
    bent = np.linspace(np.arcsinh(_LOWEST_Z), 16.0, 300)[::-1, None]  # so that the sd ascends
    z = np.sinh(bent)
    log_scales = np.linspace(-16.0, 32.0 * power + 2, 260) - np.log(np.hypot(z, 1))
    link = Power(power, 1.0)
    mean, variance = link.moments(1 + z * np.exp(log_scales), np.exp(2 * log_scales))
    log_means = np.log(mean)
    # Rounding swamps a tiny variance. There the back-transform is as good as straight.
    straight = np.exp(log_scales) * (mean + 1) ** (1 - power) / power
    log_cvs = np.log(np.where(z > 1e3, straight, np.sqrt(variance)) / mean)

    def at_each_mean(values: np.ndarray) -> np.ndarray:
        return np.array(
            [np.interp(_LOG_MEANS, *each) for each in zip(log_means, values, strict=True)]
        )

    found = [
        [np.interp(_LOG_CVS, cvs, own) for own in (bent[:, 0], scales)]
        for cvs, scales in zip(at_each_mean(log_cvs).T, at_each_mean(log_scales).T, strict=True)
    ]
    return np.swapaxes(found, 0, 1).copy()


def _look_up(table: np.ndarray, log_mean: np.ndarray, log_cv: np.ndarray) -> np.ndarray:
    """Bilinear interpolation in a `_table`: (2, ...)."""
    row, down = _interval(_LOG_MEANS, log_mean)
    column, across = _interval(_LOG_CVS, log_cv)
    corner = row * len(_LOG_CVS) + column
    entries = table.reshape(2, -1)

    def along_row(at: np.ndarray) -> np.ndarray:
        left = entries.take(at, axis=1)
        return left + across * (entries.take(at + 1, axis=1) - left)

    upper = along_row(corner)
    return upper + down * (along_row(corner + len(_LOG_CVS)) - upper)


def _interval(knots: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Among even knots: the one before each value, and the share of the way to the next."""
    position = (values - knots[0]) * ((len(knots) - 1) / (knots[-1] - knots[0]))
    before = np.fmin(position, len(knots) - 2).astype(np.intp)
    return before, position - before


def above_zero(
    link: Identity, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For a response with no transform: the offset and the factor, t -> offset + factor t, after
    which cutting a normal off at zero leaves its mean and its variance as they were."""
    offset = np.zeros(mean.shape)
    factor = np.ones(mean.shape)
    z = mean / (np.sqrt(variance) + 1e-100)
    if isinstance(link, NonNegative) and (is_low := z < _CLEAR).any():
        new_mean, new_variance = matching_normal(link, mean[is_low], variance[is_low])
        whole = np.sqrt(new_variance / np.maximum(variance[is_low], 1e-200))
        share = np.minimum((_CLEAR - z[is_low]) / _FADE, 1.0)
        factor[is_low] += share * (whole - 1)
        offset[is_low] = share * (new_mean - whole * mean[is_low])
    return offset, factor


def move_draws(values: np.ndarray, offset: np.ndarray, factor: np.ndarray) -> None:
    """Move draws (place, draw) by `above_zero`, in place.

    They may be far from normal. So if there are enough, Newton's method corrects each offset until
    cutting them off at zero keeps their own mean.
    """
    rows = np.flatnonzero((offset != 0) | (factor != 1))
    moved = offset[rows, None] + factor[rows, None] * values[rows]
    if values.shape[1] >= _ENOUGH_DRAWS:
        wanted = just_above_zero(values[rows].mean(axis=1), values[rows].std(axis=1))
        moved += np.maximum(wanted - moved.max(axis=1), 0.0)[:, None]
        for _ in range(4):
            excess = np.maximum(moved, 0.0).mean(axis=1) - wanted
            moved -= (excess / np.maximum((moved > 0).mean(axis=1), 1 / moved.shape[1]))[:, None]
    values[rows] = moved


def mixture_above_zero(link: Identity, predictive: Predictive) -> Predictive:
    """With each mixture moved by `above_zero` as a whole."""
    if not isinstance(link, NonNegative):
        return predictive
    mean, variance = predictive[:2]
    pooled_mean = mean.mean(axis=-1)
    pooled_variance = mean.var(axis=-1) + variance.mean(axis=-1)
    offset, factor = (each[..., None] for each in above_zero(link, pooled_mean, pooled_variance))
    moved = offset + factor * mean, factor**2 * variance
    # The mean and the variance stay as they were, unless the mean is too near zero for that.
    kept = mean.copy(), variance.copy()
    is_lost = pooled_mean * _MOST_CV < np.sqrt(pooled_variance)
    kept[0][is_lost], kept[1][is_lost] = link.moments(*(each[is_lost] for each in moved))
    return Predictive(*moved, own_scale=kept)
