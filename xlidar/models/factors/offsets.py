"""The groups' offsets b, given the data: their mean, and their error.

With Z the data's loads on b, Q the precision of the rest of the residual r, and D b's variances:

    P = Z'Q Z + inv(D),    mean = inv(P) Z'Q r,    Cov error = inv(P)

P is sparse, so thousands of groups cost little. The rest of the residual is then kriged from
r - Z mean, with weights a. So a place with the loads z gets the further error (z - a'Z) error.

That error is carried as slopes on `NORMALS` standard normals, which every place shares. With so
many offsets or fewer, its covariance is exact. With more it is a random projection: unbiased, and
the sd that it gives any one place or area is good to about a tenth.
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
from xlidar.models.factors.kriging import Weights, campaigns
from xlidar.models.factors.solver import Solver
from xlidar.models.factors.terms import Values
from xlidar.models.neighbours import Lattice, nearest
from xlidar.models.sites import NO_GROUP, Places

NORMALS = 64  # as many as a hash has bits
OFFSET_NEIGHBOURS = 8  # that each profile is conditioned on, for offsets in the canopy

_MOST_FOR_OFFSETS = 30_000  # profiles that those are estimated from, unless the groups are many
_FEWEST_FOR_AN_OFFSET = 12
_BESIDE = 4  # footprints that show whether one lies at an edge
_PARTS = 2**10  # an offset's key is its group's code times this, plus its part's number
_MOST_OF_THE_NOISE = 0.9  # of its variance, that areas' offsets may take over
_MOST_OF_THE_FIELD = 0.7


@dataclass(frozen=True)
class Offsets:
    """An offset is one part of one effect, for one group. Only those that some datum has are
    listed in `keys`. Any other has a mean of zero, and the prior's error.

    `kriged_load` (place,) is how far each place's features are kriged, for lack of its own signals.
    """

    effects: Sequence[GroupEffect]
    variances: np.ndarray  # (effect,)
    keys: np.ndarray  # (offset,), ascending
    means: np.ndarray  # (offset, column), for each column of the data's table
    errors: np.ndarray  # (offset, normal)

    @classmethod
    def none(cls, columns: int = 0) -> Self:
        keys = np.empty(0, np.int64)
        return cls((), np.empty(0), keys, np.empty((0, columns)), np.empty((0, 0)))

    @classmethod
    def prior(
        cls, effects: Sequence[GroupEffect], values: Values, sites: Places, kriged_load: Any = 0.0
    ) -> Self:
        """The offsets that these sites have, of which nothing is learned. `values` hold the
        effects' variances."""
        variances = np.array([values[each.variance.name] for each in effects], float)
        keys, loads = _keys_and_loads(effects, sites, kriged_load)
        keys = np.unique(keys[(keys >= 0) & (loads != 0)])
        sd = np.sqrt(variances)[effect_of(effects, keys)]
        errors = sd[:, None] * _orthonormal_rows(len(keys))
        return cls(effects, variances, keys, np.zeros((len(keys), 0)), errors)

    def given(self, solver: Solver, values: Values, sites: Places, kriged_load: Any = 0.0) -> Self:
        """From the prior to the posterior, if each column of the solver's table were the residual.

        The solver is of these sites, and has the other terms, with their parameters' `values`.
        """
        if not len(self.keys):
            return replace(self, means=np.zeros((0, solver.table.shape[1])))
        known_variance = solver.known_variance + self.unshared_variance(sites, kriged_load)
        whitener, white = solver._replace(known_variance=known_variance).whitener(values)
        design = whitener @ self.design(sites, kriged_load)
        prior_precision = 1 / self.prior_variances
        precision = csc_array(design.T @ design + diags_array(prior_precision))
        # With no pivoting this is Cholesky's factorisation: L diag(U) L' is P, reordered.
        factors = splu(precision, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        scaled = np.sqrt(factors.U.diagonal())[:, None] * _orthonormal_rows(len(self.keys))
        errors = factors.solve((factors.L @ scaled)[factors.perm_r])
        return replace(self, means=factors.solve(design.T @ white), errors=errors)

    def with_means_as_error(self) -> Self:
        """For offsets that are estimated, but not added to the map. Their means, in the table's
        first column, become an error, on one more normal. So the variance of any sum of places
        grows by the square of its bias."""
        errors = np.column_stack([self.errors, self.means[:, 0]])
        return replace(self, means=self.means[:, :0], errors=errors)

    @property
    def normals(self) -> int:
        return self.errors.shape[1]

    @property
    def variances_by_name(self) -> dict[str, float]:
        """Each effect's, under the name of its parameter."""
        names = (each.variance.name for each in self.effects)
        return dict(zip(names, self.variances, strict=True))

    @property
    def prior_variances(self) -> np.ndarray:
        """(offset,)"""
        return self.variances[effect_of(self.effects, self.keys)]

    def design(self, places: Places, kriged_load: Any = 0.0) -> csr_array:
        """The places' loads on the listed offsets: (place, offset)."""
        return offset_design(self.effects, self.keys, places, kriged_load)

    def variance_at(self, places: Places, kriged_load: Any = 0.0) -> np.ndarray:
        """Of the places' offsets, a priori: (place,)."""
        loads = _keys_and_loads(self.effects, places, kriged_load)[1]
        return loads**2 @ self.variances[_owners(self.effects)]

    def unshared_variance(self, sites: Places, kriged_load: Any = 0.0) -> np.ndarray:
        """Of the offsets of sites that have no group, which are noise to the others: (site,)."""
        keys, loads = _keys_and_loads(self.effects, sites, kriged_load)
        return ((keys < 0) * loads**2) @ self.variances[_owners(self.effects)]

    def mixing_variance(self, sites: Places, lattice: Lattice) -> np.ndarray:
        """A footprint among those of other groups may well lie partly in them, and then has a part
        of their offsets. That part is taken to be their share of its neighbours: (site,).

        With dates it is left out. Revisits share it, and as noise it would blur their change.
        """
        if len(sites) < 2 or not self.effects or any(each.dates.size for each in self.effects):
            return np.zeros(len(sites))
        xy = lattice.snap(sites.xy)
        others = sites.groups[nearest(KDTree(xy), xy, 1 + _BESIDE)[:, 1:]]
        foreign = np.mean((others != sites.groups[:, None]) & (others != NO_GROUP), axis=1)
        return foreign[:, [each.grouping for each in self.effects]] ** 2 @ self.variances

    def kriged_error(self, nodes: csr_array, weights: Weights) -> np.ndarray:
        """a'Z error: (place, normal). `nodes` (node, offset) are the means of Z over the blocks of
        data that the `weights` are on."""
        if not len(self.keys):
            return np.zeros((len(weights.cells), self.normals))
        return weights.sum_of(lambda used: nodes[used] @ self.errors)

    def error_at(self, places: Places, kriged: np.ndarray, kriged_load: Any = 0.0) -> np.ndarray:
        """The places' own offsets' error, less that which is `kriged`: (place, normal).

        The slopes of an offset that is not listed are the bits of its key's hash. So all its
        members have the same ones, in any tile. A place in no group has `unshared_variance`
        instead, which is left out here.
        """
        if not self.effects:
            return kriged
        listed = self.design(places, kriged_load) @ self.errors - kriged
        keys, loads = _keys_and_loads(self.effects, places, kriged_load)
        is_new = (keys >= 0) & ~np.isin(keys, self.keys)
        sd = loads * np.sqrt(self.variances)[_owners(self.effects)] * is_new
        rows = np.flatnonzero(sd.any(axis=1))
        hashes = pd.util.hash_array(keys[rows].ravel()).astype("<u8")
        signs = np.unpackbits(hashes.view(np.uint8)).reshape(*keys[rows].shape, NORMALS) - 0.5
        new = np.einsum("pk,pkn->pn", sd[rows], signs)
        # Make them independent of the listed ones at each place, and give them their variance.
        old = listed[rows, :NORMALS]
        new -= old * (np.vecdot(new, old) / (np.vecdot(old, old) + 1e-300))[:, None]
        scale = np.linalg.norm(sd[rows], axis=1) / (np.linalg.norm(new, axis=1) + 1e-100)
        listed[rows, :NORMALS] += scale[:, None] * new
        return listed


def offset_design(
    effects: Sequence[GroupEffect], listed: np.ndarray, places: Places, kriged_load: Any = 0.0
) -> csr_array:
    """The places' loads on the offsets whose keys are `listed`: (place, offset)."""
    keys, loads = _keys_and_loads(effects, places, kriged_load)
    rows, parts = np.nonzero(np.isin(keys, listed))
    columns = np.searchsorted(listed, keys[rows, parts])
    return csr_array((loads[rows, parts], (rows, columns)), (len(places), len(listed)))


def effect_of(effects: Sequence[GroupEffect], keys: np.ndarray) -> np.ndarray:
    """Which effect each offset belongs to."""
    return _owners(effects)[keys % _PARTS]


def _owners(effects: Sequence[GroupEffect]) -> np.ndarray:
    """Which effect each part belongs to."""
    return np.repeat(np.arange(len(effects)), np.array([each.parts for each in effects], int))


def _keys_and_loads(
    effects: Sequence[GroupEffect], places: Places, kriged_load: Any = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Of each place's offsets: both (place, part). A key is negative if there is no group."""
    groupings = np.array([each.grouping for each in effects], int)[_owners(effects)]
    keys = places.groups[:, groupings] * _PARTS + np.arange(len(groupings))
    loads = (each.loads(places, kriged_load) for each in effects)
    return keys, np.hstack([np.empty((len(places), 0)), *loads])


def some_of_each_group(data: Places) -> np.ndarray:
    """The rows of all the data or, if they are many, of a random few of each group and campaign."""
    rows = np.random.default_rng(0).permutation(len(data))
    campaign = campaigns(data.time)[rows]
    chosen = np.zeros(len(data), bool)
    for codes in data.groups[rows].T:
        groups = pd.Series(rows).groupby([codes, campaign])
        most = max(_FEWEST_FOR_AN_OFFSET, _MOST_FOR_OFFSETS // groups.ngroups)
        chosen[rows[groups.cumcount() < most]] = True
    return np.flatnonzero(chosen | (len(data) <= _MOST_FOR_OFFSETS))


def _orthonormal_rows(count: int) -> np.ndarray:
    """(count, NORMALS). Each run of `NORMALS` rows is a random orthogonal matrix."""
    runs = np.random.default_rng(0).standard_normal((-(-count // NORMALS), NORMALS, NORMALS))
    q, r = np.linalg.qr(runs)
    q *= np.sign(r.diagonal(axis1=1, axis2=2))[:, None]  # whatever the linear algebra library
    return q.reshape(-1, NORMALS)[:count]


def take_from_noise_and_field(
    offsets: np.ndarray, noise: np.ndarray, field: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A fit that did not know some areas has taken their offsets for noise, or else for its field.

    So the variance of the `offsets` is taken out of that of the `noise`, and then of the `field`:
    each (place,). Returns the factors on those two sds, and the offsets' variance that is left.
    """
    of_noise = np.minimum(offsets, _MOST_OF_THE_NOISE * noise)
    of_field = np.minimum(offsets - of_noise, _MOST_OF_THE_FIELD * field)
    return (
        np.sqrt(1 - of_noise / (noise + 1e-300)),
        np.sqrt(1 - of_field / (field + 1e-300)),
        offsets - of_noise - of_field,
    )
