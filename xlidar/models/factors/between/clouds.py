"""A surface's estimate at places that lack covariates, as under a cloud.

The data nearby tell what the covariates would have told. So there the trend is joined with a plain
surface, which has no covariates. The error that is left is split as the plain one's is.
"""

from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from xlidar.models.factors.between.estimate import Estimate
from xlidar.models.factors.geometry import Geometry
from xlidar.models.factors.offsets import NORMALS
from xlidar.models.factors.terms import FixedExponentials
from xlidar.models.filled_covariates import FillingError
from xlidar.models.sites import Places, Sites

_Kind = TypeVar("_Kind", bound=Places)


class PlainSurface(Protocol):
    @property
    def field(self) -> Geometry: ...

    @property
    def level(self) -> FixedExponentials: ...

    def __call__(self, places: Places) -> Estimate: ...

    def error_correlation(self, dates: tuple[Places, Places]) -> np.ndarray: ...


def without_covariates(places: _Kind, fitted: Sites) -> _Kind:
    """The design keeps its intercept, and its time if the `fitted` sites have one."""
    terms = [0, -1] if fitted.is_dated else [0]
    return replace(places, design=places.design[:, terms], is_filled=np.empty(0))


def under_clouds(
    estimate: Estimate,
    trend: np.ndarray,
    filling: FillingError,
    places: Places,
    plain: PlainSurface,
) -> Estimate:
    """The `estimate`, moved and widened wherever covariates of its `trend` (place,) were filled.

    With dates, its last `NORMALS` offsets are kept free for this.
    """
    sites = plain.field.sites
    rows = np.flatnonzero(places.is_filled.any(axis=1))
    bare = without_covariates(places[rows], sites)
    other = plain(bare)

    def at_every_place(values: np.ndarray) -> np.ndarray:
        return np.bincount(rows, values, len(places))

    apart = at_every_place(other.mean - estimate.mean[rows])
    excess = at_every_place(other.variance - estimate.variance[rows])
    move, left = filling.joined_with(trend, trend + apart, excess)

    of_nugget = left * at_every_place(other.spread**2 * other.nugget / other.variance)
    of_offsets = left * at_every_place(np.vecdot(other.offsets, other.offsets) / other.variance)
    of_field = np.maximum(left - of_nugget - of_offsets, 0.0)
    so_far = np.vecdot(estimate.offsets, estimate.offsets)
    offsets = estimate.offsets * np.sqrt(1 + of_offsets / (so_far + 1e-100))[:, None]
    if sites.is_dated:
        # The field is that of residuals, which last. What a cloud hides may have been cleared.
        first = _at_date(bare, sites.time.min())
        last = _at_date(bare, sites.time.max())
        lasting = plain.error_correlation((first, last))
        changing = at_every_place((1 - lasting) * other.spread**2 * other.field_variance)
        changing *= np.minimum(left / np.maximum(excess, 1e-100), 1.0)
        of_field = np.maximum(of_field - changing, 0.0)
        signs = _signs(places[rows], _typical_range(plain.level))
        offsets[rows, -NORMALS:] = np.sqrt(changing[rows, None] / NORMALS) * signs
    squares = estimate.spread**2 + of_field / estimate.field_variance
    return estimate._replace(
        mean=estimate.mean + move,
        spread=np.sqrt(squares),
        nugget=(estimate.spread**2 * estimate.nugget + of_nugget) / squares,
        offsets=offsets,
    )


def _at_date(places: Places, date: float) -> Places:
    """For places whose only covariate is the time."""
    time = np.full(len(places), date)
    return replace(places, time=time, design=np.column_stack([places.design[:, 0], time]))


def _typical_range(level: FixedExponentials) -> float:
    """Where the correlation falls to a twentieth, for the geometric mean of the decays."""
    varies = level.decays > 0
    return 3 / float(np.exp(np.average(np.log(level.decays[varies]), 0, level.variances[varies])))


def _signs(places: Places, side: float) -> np.ndarray:
    """Plus or minus one (place, NORMALS). They are the same within a square of that side at one
    date, in any tile, and otherwise as good as independent."""
    keys = pd.DataFrame(np.column_stack([places.xy // side, np.round(places.time, 2)]) + 0.0)
    hashes = pd.util.hash_pandas_object(keys, index=False).to_numpy().astype("<u8")
    return 2.0 * np.unpackbits(hashes.view(np.uint8)).reshape(-1, NORMALS) - 1
