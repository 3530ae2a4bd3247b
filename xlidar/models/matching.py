"""Moment matching: the normal distribution whose back-transform has a given mean and variance.

A response such as biomass is modelled as normal after a transform (a "link": see `transforms.py`),
and whatever would come back below zero is set to zero. That censoring raises the mean, and would
bias totals. So before a prediction is summarised or drawn from, its normal is moved and widened,
until the censored back-transform has the mean and the variance that were wanted.

For the logarithm the answer is exact. For a power, (y + shift)^power, it is interpolated in a
table. "Transformed zero" is where a response of zero lies after the transform, z is the height of
the normal's mean above that in sds, and CV is the coefficient of variation, sd / mean.

Every link derives from `Identity`. `NonNegative` is no transform but for the censoring: a power of
one, with no shift. `link.moments(mean, variance)` are the mean and the variance of a normal's
censored back-transform.
"""

from functools import cache

import numpy as np

from xlidar.models.mixtures import Predictive
from xlidar.models.transforms import Identity, Log, NonNegative, Power, Sqrt

# The least z. Below it, even the upper bound of a prediction's interval would approach zero. If the
# wanted variance needs a lower z, that variance is reduced, and the mean is kept.
_LOWEST_Z = -1.2
_MOST_CV = 3.0  # a little under the CV at `_LOWEST_Z`, with no transform
# A mean is at least this share of mean + 2 sd, so that an interval near zero keeps some width. That
# adds a thirtieth of an sd to a mean of zero, as on bare ground. A floor high enough to leave the
# interval's upper bound where it was would add a sixth.
_LEAST_MEAN = 1 / 60
# A prediction with no transform is left as it is above this z, where its 95% interval is positive.
# Censoring its draws at zero raises their mean by 0.6% there, at the most.
_UNMOVED_Z = 1.9
_FADE_Z = 0.4  # below `_UNMOVED_Z` the move fades in, and is complete after this many sds
_ENOUGH_DRAWS = 50  # the fewest draws whose sample mean is trusted
# The table's rows: logs of the mean in units of the shift. At the top, the shift is negligible.
_LOG_MEANS = np.arange(-12.0, 28.0, 0.25)
_LOG_CVS = np.linspace(-14.0, 2.0, 321)  # the table's columns: logs of the CV


def matching_normal(
    link: Identity, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance, on the scale of `link`, of the normal whose back-transform has
    this `mean` and `variance`. The arrays all have one shape.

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
    arcsinh_z, log_scale = _look_up(_table(link.power), log_mean, log_cv)
    z = np.sinh(arcsinh_z)
    scale = np.exp(log_scale) * (link.shift or raised / np.exp(log_mean)) ** link.power
    transformed_zero = link.shift**link.power
    # Rescale, to correct the error that interpolation has left in the back-transformed mean.
    scale *= (raised / link.moments(transformed_zero + z * scale, scale**2)[0]) ** link.power
    return transformed_zero + z * scale, scale**2


def just_above_zero(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Raise a mean that is near or below zero to a small share of its sd. Others are unchanged."""
    return np.maximum(mean, np.maximum(_LEAST_MEAN * (mean + 2 * sd), 1e-6 * sd))


@cache
def _table(power: float) -> np.ndarray:
    """Tabulate the matching normal for a power with a shift of one: (2, `_LOG_MEANS`, `_LOG_CVS`).

    The two entries are arcsinh z and the log of the normal's sd. The moments are computed on a grid
    of those two, and then inverted by interpolation.
    """
    arcsinh_z = np.linspace(np.arcsinh(_LOWEST_Z), 16.0, 300)[::-1, None]  # so that the sd ascends
    z = np.sinh(arcsinh_z)
    log_scales = np.linspace(-16.0, 32.0 * power + 2, 260) - np.log(np.hypot(z, 1))
    link = Power(power, shift=1.0)
    mean, variance = link.moments(1 + z * np.exp(log_scales), np.exp(2 * log_scales))
    log_means = np.log(mean)
    # Rounding swamps a tiny variance. There the back-transform is as good as straight.
    linearised_sd = np.exp(log_scales) * (mean + 1) ** (1 - power) / power
    log_cvs = np.log(np.where(z > 1e3, linearised_sd, np.sqrt(variance)) / mean)

    def at_each_mean(values: np.ndarray) -> np.ndarray:
        return np.array(
            [np.interp(_LOG_MEANS, *curve) for curve in zip(log_means, values, strict=True)]
        )

    by_mean = [
        [np.interp(_LOG_CVS, cvs, entry) for entry in (arcsinh_z[:, 0], scales)]
        for cvs, scales in zip(at_each_mean(log_cvs).T, at_each_mean(log_scales).T, strict=True)
    ]
    return np.swapaxes(by_mean, 0, 1).copy()


def _look_up(table: np.ndarray, log_mean: np.ndarray, log_cv: np.ndarray) -> np.ndarray:
    """Bilinear interpolation in a `_table`: (2, ...)."""
    row, down = _bracket(_LOG_MEANS, log_mean)
    column, across = _bracket(_LOG_CVS, log_cv)
    corner = row * len(_LOG_CVS) + column
    entries = table.reshape(2, -1)

    def along_row(index: np.ndarray) -> np.ndarray:
        left = entries.take(index, axis=1)
        return left + across * (entries.take(index + 1, axis=1) - left)

    upper = along_row(corner)
    return upper + down * (along_row(corner + len(_LOG_CVS)) - upper)


def _bracket(knots: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each value, the index of the evenly spaced knot before it, and the share of the way to
    the next."""
    position = (values - knots[0]) * ((len(knots) - 1) / (knots[-1] - knots[0]))
    before = np.fmin(position, len(knots) - 2).astype(np.intp)
    return before, position - before


def above_zero(
    link: Identity, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For a response with no transform, find the map t -> offset + factor t after which censoring a
    normal at zero gives back its `mean` and `variance`.

    Returns the offset and the factor. They are 0 and 1 far above zero, and for any other link.
    """
    offset = np.zeros(mean.shape)
    factor = np.ones(mean.shape)
    z = mean / (np.sqrt(variance) + 1e-100)
    if isinstance(link, NonNegative) and (is_low := z < _UNMOVED_Z).any():
        new_mean, new_variance = matching_normal(link, mean[is_low], variance[is_low])
        full_factor = np.sqrt(new_variance / np.maximum(variance[is_low], 1e-200))
        share = np.minimum((_UNMOVED_Z - z[is_low]) / _FADE_Z, 1.0)
        factor[is_low] += share * (full_factor - 1)
        offset[is_low] = share * (new_mean - full_factor * mean[is_low])
    return offset, factor


def move_draws(values: np.ndarray, offset: np.ndarray, factor: np.ndarray) -> None:
    """Apply the `offset` and `factor` (place,) from `above_zero` to draws (place, draw), in place.

    The draws may be far from normal. So if there are enough, Newton's method corrects each offset
    until censoring them at zero keeps their own mean.
    """
    rows = np.flatnonzero((offset != 0) | (factor != 1))
    moved = offset[rows, None] + factor[rows, None] * values[rows]
    if values.shape[1] >= _ENOUGH_DRAWS:
        wanted = just_above_zero(values[rows].mean(axis=1), values[rows].std(axis=1))
        # Start with some draw above zero, since otherwise the censored mean has no slope.
        moved += np.maximum(wanted - moved.max(axis=1), 0.0)[:, None]
        for _ in range(4):
            excess = np.maximum(moved, 0.0).mean(axis=1) - wanted
            moved -= (excess / np.maximum((moved > 0).mean(axis=1), 1 / moved.shape[1]))[:, None]
    values[rows] = moved


def mixture_above_zero(link: Identity, predictive: Predictive) -> Predictive:
    """Apply `above_zero` to mixtures of normals. All of a mixture's components get the same map,
    which is found from its overall mean and variance."""
    if not isinstance(link, NonNegative):
        return predictive
    mean, variance = predictive[:2]  # of the equally weighted normals: each (..., component)
    pooled_mean = mean.mean(axis=-1)
    pooled_variance = mean.var(axis=-1) + variance.mean(axis=-1)
    offset, factor = (each[..., None] for each in above_zero(link, pooled_mean, pooled_variance))
    moved = offset + factor * mean, factor**2 * variance
    # `own_scale` is the mean and the variance to report, in the response's units. They stay as they
    # were, unless the mean is too near zero for that.
    own_scale = mean.copy(), variance.copy()
    is_near_zero = pooled_mean * _MOST_CV < np.sqrt(pooled_variance)
    own_scale[0][is_near_zero], own_scale[1][is_near_zero] = link.moments(
        *(each[is_near_zero] for each in moved)
    )
    return Predictive(*moved, own_scale=own_scale)
