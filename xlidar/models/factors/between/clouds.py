"""Correcting a surface's estimate at places that lack covariates, as under a cloud.

A surface predicts a value as a trend on covariates, plus a kriged field of residuals, plus the
offsets of any groups such as stands, plus a nugget. Missing covariates have been filled in from the
others, which makes the trend less sure. But the data nearby tell what those covariates would have
told. So the trend is combined, by precision, with a *plain* surface: one that was fitted to the
same data with no covariates.

`under_clouds` takes the surface's `Estimate`, and gives it back with a moved mean and a larger
error. The added variance is split among the field, the offsets and the nugget as the plain
surface's variance is.

The `design` (place, term) of some `Places` holds the intercept, the covariates and, last, the time
if the data have dates. `is_filled` marks its imputed entries. `Sites` are the fitted places.
"""

from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from xlidar.models.factors.between.estimate import Estimate
from xlidar.models.factors.geometry import Geometry
from xlidar.models.factors.offsets import NORMALS, hash_bits
from xlidar.models.factors.terms import FixedExponentials
from xlidar.models.filled_covariates import FillingError
from xlidar.models.sites import Places, Sites

_PlacesOrSites = TypeVar("_PlacesOrSites", bound=Places)


class PlainSurface(Protocol):
    """What is needed here of a `Surface` with no covariates. That class imports this module."""

    @property
    def geometry(self) -> Geometry: ...  # whose `sites` are the places that were fitted

    @property
    def level(self) -> FixedExponentials: ...  # the field's covariance, a sum of exponentials

    def __call__(self, places: Places) -> Estimate: ...

    # The correlation (place,) of the field's kriging errors at the same places on two dates.
    def error_correlation(self, dates: tuple[Places, Places]) -> np.ndarray: ...


def without_covariates(places: _PlacesOrSites, fitted: Sites) -> _PlacesOrSites:
    """The `places` with a design of only the intercept, and the time if the `fitted` sites have
    dates."""
    terms = [0, -1] if fitted.is_dated else [0]
    # An empty `is_filled` means that nothing is imputed.
    return replace(places, design=places.design[:, terms], is_filled=np.empty(0))


def under_clouds(
    estimate: Estimate,
    trend: np.ndarray,
    filling: FillingError,
    places: Places,
    plain: PlainSurface,
) -> Estimate:
    """The `estimate`, moved and widened wherever covariates of its `trend` (place,) were filled.

    `filling` is the error that this causes in the trend. An estimate's `spread` is the residuals'
    typical size, and its `field_variance` and `nugget` are in units of the squared spread.

    Its `offsets` (place, normal) hold the offsets' error, as slopes on standard normal variables
    that all places share. With dates, the last `NORMALS` (64) columns arrive as zeros. They are set
    here to stand for change that the missing covariates would hide.
    """
    sites = plain.geometry.sites
    filled_rows = np.flatnonzero(places.is_filled.any(axis=1))
    bare_places = without_covariates(places[filled_rows], sites)
    plain_estimate = plain(bare_places)

    def at_every_place(values: np.ndarray) -> np.ndarray:
        """Spread `values` at the filled rows over all the places, with zero at the others."""
        return np.bincount(filled_rows, values, len(places))

    difference = at_every_place(plain_estimate.mean - estimate.mean[filled_rows])
    excess_variance = at_every_place(plain_estimate.variance - estimate.variance[filled_rows])
    # The plain surface is a second estimate of the trend, whose error has the excess variance.
    # Combining the two gives a shift of the trend, and the variance of the error that is left.
    shift, added_variance = filling.joined_with(
        trend, other=trend + difference, other_variance=excess_variance
    )

    to_nugget = added_variance * at_every_place(
        plain_estimate.spread**2 * plain_estimate.nugget / plain_estimate.variance
    )
    to_offsets = added_variance * at_every_place(
        np.vecdot(plain_estimate.offsets, plain_estimate.offsets) / plain_estimate.variance
    )
    to_field = np.maximum(added_variance - to_nugget - to_offsets, 0.0)
    offset_variance = np.vecdot(estimate.offsets, estimate.offsets)
    offsets = estimate.offsets * np.sqrt(1 + to_offsets / (offset_variance + 1e-100))[:, None]
    if sites.is_dated:
        # Variance that is added to the field lasts over time, as the residuals do. But forest under
        # a cloud may have been cleared. The plain surface tells how much of its own error lasts.
        first = _at_date(bare_places, sites.time.min())
        last = _at_date(bare_places, sites.time.max())
        lasting = plain.error_correlation((first, last))
        # So the part that does not last from the first date to the last is new at each date.
        changing = at_every_place(
            (1 - lasting) * plain_estimate.spread**2 * plain_estimate.field_variance
        )
        changing *= np.minimum(added_variance / np.maximum(excess_variance, 1e-100), 1.0)
        to_field = np.maximum(to_field - changing, 0.0)
        signs = _signs(places[filled_rows], _typical_range(plain.level))
        offsets[filled_rows, -NORMALS:] = np.sqrt(changing[filled_rows, None] / NORMALS) * signs
    squared_spread = estimate.spread**2 + to_field / estimate.field_variance
    return estimate._replace(
        mean=estimate.mean + shift,
        spread=np.sqrt(squared_spread),
        nugget=(estimate.spread**2 * estimate.nugget + to_nugget) / squared_spread,
        offsets=offsets,
    )


def _at_date(places: Places, date: float) -> Places:
    """The same places at another date. Their design must hold only the intercept and the time."""
    time = np.full(len(places), date)
    return replace(places, time=time, design=np.column_stack([places.design[:, 0], time]))


def _typical_range(level: FixedExponentials) -> float:
    """The distance d at which exp(-decay d) falls to 0.05, for the field's typical decay.

    That is the geometric mean of its exponentials' decays, weighted by their variances.
    """
    varies = level.decays > 0
    return 3 / float(
        np.exp(np.average(np.log(level.decays[varies]), axis=0, weights=level.variances[varies]))
    )


def _signs(places: Places, side: float) -> np.ndarray:
    """Pseudo-random signs (place, NORMALS), from the bits of a hash of the place's square and date.

    They are the same within a square of that `side` at one date, in any tile of a map, and
    otherwise as good as independent.
    """
    # Adding zero turns -0.0, which has another hash, into 0.0.
    keys = pd.DataFrame(np.column_stack([places.xy // side, np.round(places.time, 2)]) + 0.0)
    hashes = pd.util.hash_pandas_object(keys, index=False).to_numpy()
    return 2.0 * hash_bits(hashes) - 1  # one sign for each of a hash's 64 bits
