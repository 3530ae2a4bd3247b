"""The regression's terms at plots and at any other places, and how far off they may be.

Where there is a profile, f is its features. Where there is none, f is kriged. The index f w is then
off by u, a process that is zero at every profile, and by the error of the factors' trend, B R c
with c standard normal. Both depend on w, which is taken at its posterior second moment so that the
regression stays linear. A place that has some of several signals has a part of that error: its
`load` on u is such that the variance is right.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.factors.features import principal_root
from xlidar.models.factors.field import FactorField
from xlidar.models.factors.kriging import Items, distinct, find_cells, krige
from xlidar.models.factors.regression import Graph
from xlidar.models.neighbours import ABSENT, nearest
from xlidar.models.sites import Places

_TREND_DIRECTIONS = 8


@dataclass(frozen=True)
class Unseen:
    """How the index f w varies where the features are not all measured."""

    loadings: np.ndarray  # (factor,), the mean square of the index's loading on each
    nugget: float  # its variance from e and from the factors' nuggets
    gap_sensitivity: np.ndarray  # (height, height), for `Features.fill`
    trend_root: np.ndarray  # (basis, direction): R
    # With further signals, the loadings' mean products: (factor, factor).
    products: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, moment: np.ndarray, field: FactorField) -> Self:
        """`moment` is E[w w']."""
        factors, slopes = field.factors, field.features.slopes
        products = factors.axes.T @ moment @ factors.axes
        loadings = np.diag(products)
        root = principal_root(np.tensordot(loadings, factors.beta_covariance, 1))
        kept, rest = root[:, :_TREND_DIRECTIONS], root[:, _TREND_DIRECTIONS:]
        nugget = loadings @ factors.nugget + np.vdot(moment, factors.leftover) + np.vdot(rest, rest)
        sensitivity = slopes @ moment[: slopes.shape[1], : slopes.shape[1]] @ slopes.T
        return cls(loadings, float(nugget), sensitivity, kept, *[products] * bool(field.spectra))


class Terms(NamedTuple):
    """At some places that all have every signal, or all lack one."""

    points: np.ndarray  # (place, 2 or 3), from `FactorField.locate`
    cells: np.ndarray  # (place,)
    centres: np.ndarray  # (cell, 2)
    profiles: np.ndarray  # (cell, member), where u is zero, of those that f was kriged from
    columns: np.ndarray  # (place, column): B, f and B R
    load: np.ndarray  # (place,), on u
    gap_variance: np.ndarray  # (place,)
    scores: tuple[np.ndarray, ...]  # where they are kriged: means and variances, (place, factor)


class Survey:
    """The plots among the fitted sites, ready to be searched and kriged from."""

    def __init__(self, field: FactorField, has_plot: np.ndarray) -> None:
        self.field, self.has_plot = field, has_plot
        self.plots = field.with_fitted_profiles(field.sites[has_plot])
        self.points, self.is_blind = field.locate(self.plots), field.is_blind(self.plots)
        self.plot_tree = KDTree(self.points[:, :2])
        # The profile nearest to each plot that has none. It separates the plot's v from its u.
        partners = field.complete(nearest(field.search.tree, self.plot_tree.data, 1)[:, 0])
        self.partners = np.append(np.where(self.is_blind, partners, ABSENT), ABSENT)

    @cached_property
    def graph(self) -> Graph:
        return Graph.of(self.plots.xy, self.field.lattice, self.field.basis.years(self.plots))

    def terms(self, places: Places, unseen: Unseen, *, blind: bool) -> Terms:
        field, load = self.field, np.full(len(places), float(blind))
        points, basis = field.locate(places), field.basis(places.design)
        cells, centres = find_cells(points[:, :2], [self.plot_tree, field.search.tree][: 1 + blind])
        scores: tuple[np.ndarray, ...]
        if not blind:
            profiles, scores = np.empty((len(centres), 0), np.intp), ()
            features, gap_variance = field.measure(places, unseen.gap_sensitivity)
        else:
            profiles = field.search(centres)
            scores = mean, variance = field.kriged_scores(points, basis, cells, profiles)
            if field.spectra:
                given = field.given_own_signals(places, mean, variance, unseen.gap_sensitivity)
                (features, covariance, gap_variance), profiles = given, field.complete(profiles)
                scores = features @ field.factors.axes, np.einsum("pjj->pj", covariance).clip(0)
                of_e = unseen.nugget - unseen.loadings @ field.factors.nugget
                left = np.tensordot(covariance, unseen.products) + of_e * ~places.has_profile
                load = np.sqrt(left.clip(0) / self._variance_of_u(points, cells, profiles, unseen))
            else:
                features, gap_variance = mean @ field.factors.axes.T, np.zeros(len(places))
        columns = np.hstack([basis, features, load[:, None] * basis @ unseen.trend_root])
        return Terms(points, cells, centres, profiles, columns, load, gap_variance, scores)

    def _variance_of_u(
        self, points: np.ndarray, cells: np.ndarray, profiles: np.ndarray, unseen: Unseen
    ) -> np.ndarray:
        covariance, nugget = self.field.factors.covariance(unseen.loadings, unseen.nugget)
        present = (profiles != ABSENT)[..., None]
        known = Items(self.field.points[profiles], present, np.full(profiles.shape, nugget))
        targets = Items(points, np.ones((len(points), 1)), np.array(nugget))
        return krige(covariance.tabulate(self.field.lattice)[None], known, cells, targets)[1]

    def trend_at(self, profiles: np.ndarray, unseen: Unseen) -> np.ndarray:
        """B R at some of the fitted profiles: (*profiles.shape, direction)."""
        design = self.field.sites.design[self.field.rows[profiles.ravel()]]
        return (self.field.basis(design) @ unseen.trend_root).reshape(*profiles.shape, -1)

    def errors(
        self, members: np.ndarray, loads: np.ndarray, unseen: Unseen
    ) -> tuple[np.ndarray, np.ndarray]:
        """Between each row of plots, the covariance of u given the profiles around them.

        And what those profiles tell of B R at the row's last plot, which is its own.
        """
        field, size = self.field, members.shape[1]
        near = field.complete(field.search(self.plot_tree.data[members[:, -1]]))
        profiles = distinct(near, self.partners[members])
        xy = np.hstack([self.plots.xy[members], field.sites.xy[field.rows[profiles]]]) @ (1, 1j)
        covariance, nugget = field.factors.covariance(unseen.loadings, unseen.nugget)
        distances = np.abs(xy[..., None] - xy[:, None])
        whole = covariance(distances, field.lattice, nugget * np.eye(xy.shape[1]))
        if field.basis.timed:
            years = np.hstack([self.points[members, 2], field.points[profiles, 2]])
            whole *= np.exp(-covariance.ageing * np.abs(years[..., None] - years[:, None]))
        each = np.hstack([loads[members] * (members != ABSENT), profiles != ABSENT])
        whole *= each[..., None] * each[:, None]
        among = whole[:, size:, size:] + np.eye(profiles.shape[1]) * (profiles == ABSENT)[:, None]
        weights = np.linalg.solve(among, whole[:, size:, :size])
        errors = whole[:, :size, :size] - whole[:, :size, size:] @ weights
        return errors, (weights[..., -1:] * self.trend_at(profiles, unseen)).sum(axis=1)
