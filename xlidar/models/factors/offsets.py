"""Estimating the random effects of groups, such as stands, and carrying their error into maps.

`groups.py` defines the effects. The value that one group has of one effect is an "offset", and a
place's "loads" are its known multipliers of the offsets b. With Z the data's loads, r the residual
of a regression, Q the precision of the rest of that residual, and D the prior variances of b, the
best linear unbiased predictor is:

    P = Z'Q Z + inv(D),    mean = inv(P) Z'Q r,    Cov error = inv(P)

P is sparse, so thousands of groups cost little. The rest of the residual is then kriged from r - Z
mean, with weights a. So a place with the loads z gets the further error (z - a'Z) error.

That error is carried as slopes on `NORMALS` standard normal variables, which every place shares, so
that separate tiles of a map agree. With that many offsets or fewer, its covariance is exact. With
more it is a random projection: unbiased, and the sd that it gives any one place or area is good to
about a tenth.

The residual is a weighted sum of the columns of the regression's data *table*, which are the
regressors and the response. So offsets are estimated for each column alone. "Sites" have data, and
"places" are any locations. A LiDAR "profile" is the signal over height in one footprint.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from xlidar.models.factors.groups import GroupEffect
from xlidar.models.factors.kriging import Weights
from xlidar.models.factors.kriging_neighbours import campaigns
from xlidar.models.factors.solver import Solver
from xlidar.models.factors.terms import Values
from xlidar.models.neighbours import Lattice, nearest
from xlidar.models.sites import NO_GROUP, Places

NORMALS = 64  # one for each bit of the hashes that `error_at` takes slopes from
OFFSET_NEIGHBOURS = 8  # neighbours of each profile, when offsets are estimated from LiDAR data

_MOST_FOR_OFFSETS = 30_000  # profiles used for those offsets, unless the groups are many
_FEWEST_FOR_AN_OFFSET = 12  # profiles kept of a group in each cluster of dates, if it has them
_EDGE_NEIGHBOURS = 4  # the nearest footprints, which show whether one lies at its group's edge
_KEY_STRIDE = 2**10  # an offset's key is its group's code times this, plus its part's number
_MOST_OF_THE_NOISE = 0.9  # the share of its variance that `take_from_noise_and_field` may take
_MOST_OF_THE_FIELD = 0.7  # the same for the spatial process


@dataclass(frozen=True)
class Offsets:
    """The distribution of some groups' offsets, before or after the data are seen.

    An offset is one part of one effect, for one group: a lasting effect has one part, and a random
    walk in time has one for each step. Only the offsets that some datum loads on are listed in
    `keys`. Any other has a mean of zero, and the prior's error.

    The regressors include features, which summarise a profile. At a place with no profile they are
    kriged, and some effects describe the error of that. The methods' `kriged_load` (place,) is each
    place's multiplier of those effects, and is zero where there is LiDAR.
    """

    effects: Sequence[GroupEffect]
    variances: np.ndarray  # (effect,), a priori
    keys: np.ndarray  # (offset,), ascending
    means: np.ndarray  # (offset, column), for each column of the data's table
    errors: np.ndarray  # (offset, normal), the slopes on the shared standard normals

    @classmethod
    def none(cls, columns: int = 0) -> Self:
        """No offsets, for a fit without groups whose table has this many `columns`."""
        keys = np.empty(0, np.int64)
        return cls((), np.empty(0), keys, np.empty((0, columns)), np.empty((0, 0)))

    @classmethod
    def prior(
        cls, effects: Sequence[GroupEffect], values: Values, sites: Places, kriged_load: Any = 0.0
    ) -> Self:
        """List the offsets that these sites load on, with their prior distribution.

        `values` has each effect's variance, under the name of that parameter.
        """
        variances = np.array([values[each.variance.name] for each in effects], float)
        keys, loads = _keys_and_loads(effects, sites, kriged_load)
        keys = np.unique(keys[(keys >= 0) & (loads != 0)])
        sd = np.sqrt(variances)[effect_of(effects, keys)]
        errors = sd[:, None] * _orthonormal_rows(len(keys))
        return cls(effects, variances, keys, np.zeros((len(keys), 0)), errors)

    def given(self, solver: Solver, values: Values, sites: Places, kriged_load: Any = 0.0) -> Self:
        """Update the prior to the posterior, treating each column of the solver's table as the
        residual.

        The solver holds these sites' table, and the covariance of the rest of the residual, whose
        parameters are in `values`. Its `known_variance` is that of each site's measurement error.
        """
        if not len(self.keys):
            return replace(self, means=np.zeros((0, solver.table.shape[1])))
        known_variance = solver.known_variance + self.unshared_variance(sites, kriged_load)
        # Q is whitener' whitener, and `white` is whitener times the table.
        whitener, white = solver._replace(known_variance=known_variance).whitener(values)
        design = whitener @ self.design(sites, kriged_load)
        prior_precision = 1 / self.prior_variances
        precision = csc_array(design.T @ design + diags_array(prior_precision))
        # With no pivoting this is Cholesky's factorisation: L diag(U) L' is P, reordered.
        factorisation = splu(
            precision,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        scaled = np.sqrt(factorisation.U.diagonal())[:, None] * _orthonormal_rows(len(self.keys))
        errors = factorisation.solve((factorisation.L @ scaled)[factorisation.perm_r])
        return replace(self, means=factorisation.solve(design.T @ white), errors=errors)

    def with_means_as_error(self) -> Self:
        """Turn the means into an error, for offsets that are estimated but not added to the map.

        The means for the table's first column become the slopes on one more normal. So the variance
        of any sum of places grows by the square of its bias.
        """
        errors = np.column_stack([self.errors, self.means[:, 0]])
        return replace(self, means=self.means[:, :0], errors=errors)

    @property
    def normals(self) -> int:
        """How many shared standard normals the errors are slopes on."""
        return self.errors.shape[1]

    @property
    def variances_by_name(self) -> dict[str, float]:
        """Each effect's variance, under the name of its parameter."""
        names = (each.variance.name for each in self.effects)
        return dict(zip(names, self.variances, strict=True))

    @property
    def prior_variances(self) -> np.ndarray:
        """The prior variance of each listed offset: (offset,)."""
        return self.variances[effect_of(self.effects, self.keys)]

    def design(self, places: Places, kriged_load: Any = 0.0) -> csr_array:
        """The places' loads on the listed offsets: (place, offset)."""
        return offset_design(self.effects, self.keys, places, kriged_load)

    def variance_at(self, places: Places, kriged_load: Any = 0.0) -> np.ndarray:
        """The prior variance of the sum of each place's offsets: (place,)."""
        loads = _keys_and_loads(self.effects, places, kriged_load)[1]
        return loads**2 @ self.variances[_effect_of_each_part(self.effects)]

    def unshared_variance(self, sites: Places, kriged_load: Any = 0.0) -> np.ndarray:
        """The variance (site,) of the offsets of sites that are in no group. No other site shares
        those, so they act as noise."""
        keys, loads = _keys_and_loads(self.effects, sites, kriged_load)
        return ((keys < 0) * loads**2) @ self.variances[_effect_of_each_part(self.effects)]

    def mixing_variance(self, sites: Places, lattice: Lattice) -> np.ndarray:
        """The further variance (site,) of LiDAR footprints at their groups' edges.

        A footprint among those of other groups may well lie partly in them, and then has a part of
        their offsets. That part is taken to be their share of its neighbours.

        It is zero if any effect is a random walk in time, which is one that has `dates`. Revisits
        share this error, so counting it as noise would hide the change between them.
        """
        if len(sites) < 2 or not self.effects or any(each.dates.size for each in self.effects):
            return np.zeros(len(sites))
        xy = lattice.snap(sites.xy)  # to a very fine grid, so that rounding cannot break ties
        neighbours_groups = sites.groups[nearest(KDTree(xy), xy, 1 + _EDGE_NEIGHBOURS)[:, 1:]]
        is_foreign = (neighbours_groups != sites.groups[:, None]) & (neighbours_groups != NO_GROUP)
        foreign_share = np.mean(is_foreign, axis=1)
        return foreign_share[:, [each.grouping for each in self.effects]] ** 2 @ self.variances

    def kriged_error(self, nodes: csr_array, weights: Weights) -> np.ndarray:
        """The part of the offsets' error that kriging passes on, a'Z error: (place, normal).

        Kriging takes the data in blocks, so its `weights` are on the blocks' means, called nodes.
        `nodes` (node, offset) has the mean of Z over each block.
        """
        if not len(self.keys):
            return np.zeros((len(weights.cells), self.normals))  # one of `cells` for each place
        # Each place's weighted sum of these values, which are needed only at the nodes `used`.
        return weights.sum_of(lambda used: nodes[used] @ self.errors)

    def error_at(self, places: Places, kriged: np.ndarray, kriged_load: Any = 0.0) -> np.ndarray:
        """The error of the places' own offsets, less the `kriged` one from `kriged_error`: (place,
        normal).

        The slopes of an offset that is not listed are the bits of its key's hash. So all its
        group's members have the same ones, in any tile. A place in no group has `unshared_variance`
        instead, which is left out here.
        """
        if not self.effects:
            return kriged
        slopes = self.design(places, kriged_load) @ self.errors - kriged
        keys, loads = _keys_and_loads(self.effects, places, kriged_load)
        is_unlisted = (keys >= 0) & ~np.isin(keys, self.keys)
        sd = loads * np.sqrt(self.variances)[_effect_of_each_part(self.effects)] * is_unlisted
        rows = np.flatnonzero(sd.any(axis=1))
        hashes = pd.util.hash_array(keys[rows].ravel())
        signs = hash_bits(hashes).reshape(*keys[rows].shape, NORMALS) - 0.5
        unlisted = np.einsum("pk,pkn->pn", sd[rows], signs)
        # Make them independent of the listed ones at each place, and give them their variance.
        listed = slopes[rows, :NORMALS]
        projection = np.vecdot(unlisted, listed) / (np.vecdot(listed, listed) + 1e-300)
        unlisted -= listed * projection[:, None]
        scale = np.linalg.norm(sd[rows], axis=1) / (np.linalg.norm(unlisted, axis=1) + 1e-100)
        slopes[rows, :NORMALS] += scale[:, None] * unlisted
        return slopes


def offset_design(
    effects: Sequence[GroupEffect], listed: np.ndarray, places: Places, kriged_load: Any = 0.0
) -> csr_array:
    """The places' loads on the offsets whose keys are `listed`: (place, offset)."""
    keys, loads = _keys_and_loads(effects, places, kriged_load)
    rows, parts = np.nonzero(np.isin(keys, listed))
    columns = np.searchsorted(listed, keys[rows, parts])
    return csr_array((loads[rows, parts], (rows, columns)), (len(places), len(listed)))


def effect_of(effects: Sequence[GroupEffect], keys: np.ndarray) -> np.ndarray:
    """The index of the effect that each offset belongs to."""
    return _effect_of_each_part(effects)[keys % _KEY_STRIDE]


def _effect_of_each_part(effects: Sequence[GroupEffect]) -> np.ndarray:
    """The index of the effect that each part belongs to: (part,)."""
    return np.repeat(np.arange(len(effects)), np.array([each.parts for each in effects], int))


def _keys_and_loads(
    effects: Sequence[GroupEffect], places: Places, kriged_load: Any = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The keys of each place's offsets, and its loads on them: both (place, part).

    A key is negative if the place is in no group.
    """
    # `places.groups` has a column of groups' codes for each way of grouping, such as by stand.
    # An effect's `grouping` is the index of its column.
    groupings = np.array([each.grouping for each in effects], int)[_effect_of_each_part(effects)]
    keys = places.groups[:, groupings] * _KEY_STRIDE + np.arange(len(groupings))
    loads = (each.loads(places, kriged_load) for each in effects)
    return keys, np.hstack([np.empty((len(places), 0)), *loads])


def sample_of_each_group(data: Places) -> np.ndarray:
    """Choose the rows to estimate offsets from: all of them or, if they are many, a random few from
    each group in each campaign, which is a cluster of dates."""
    rows = np.random.default_rng(0).permutation(len(data))
    campaign = campaigns(data.time)[rows]
    chosen = np.zeros(len(data), bool)
    for codes in data.groups[rows].T:
        groups = pd.Series(rows).groupby([codes, campaign])
        most = max(_FEWEST_FOR_AN_OFFSET, _MOST_FOR_OFFSETS // groups.ngroups)
        chosen[rows[groups.cumcount() < most]] = True
    return np.flatnonzero(chosen | (len(data) <= _MOST_FOR_OFFSETS))


def _orthonormal_rows(count: int) -> np.ndarray:
    """A matrix (count, NORMALS) in which each run of `NORMALS` rows is a random orthogonal
    matrix."""
    runs = np.random.default_rng(0).standard_normal((-(-count // NORMALS), NORMALS, NORMALS))
    q, r = np.linalg.qr(runs)
    q *= np.sign(r.diagonal(axis1=1, axis2=2))[:, None]  # the same signs in any library
    return q.reshape(-1, NORMALS)[:count]


def take_from_noise_and_field(
    offsets: np.ndarray, noise: np.ndarray, field: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Make room for the offsets of areas that a fit was not told of as groups.

    The fit has mistaken those for noise, or else for its spatial process, the field. So the
    variance of the `offsets` is taken out of that of the `noise`, and then of the `field`: each
    (place,). Returns the factors on those two sds, and the offsets' variance that neither could
    give up.
    """
    from_noise = np.minimum(offsets, _MOST_OF_THE_NOISE * noise)
    from_field = np.minimum(offsets - from_noise, _MOST_OF_THE_FIELD * field)
    return (
        np.sqrt(1 - from_noise / (noise + 1e-300)),
        np.sqrt(1 - from_field / (field + 1e-300)),
        offsets - from_noise - from_field,
    )


def hash_bits(hashes: np.ndarray) -> np.ndarray:
    """The bits (hash, NORMALS) of 64-bit hashes, in the same order on any processor."""
    return np.unpackbits(hashes.astype("<u8").view(np.uint8)).reshape(-1, NORMALS)
