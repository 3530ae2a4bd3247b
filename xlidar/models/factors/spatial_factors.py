"""The factors: a spatial model of the LiDAR itself, by which it is kriged to places that have none.

Features are numbers that summarise a LiDAR profile (`features.py`). The factors are their leading
principal components, and a profile's values of those are its "scores". Each factor j is an
independent spatial regression on B, the covariates' basis of lines and curves:

    score_j(s) = B(s) beta_j + k_j(s) + any groups' offsets + nugget_j
    Cov k_j = sigma2_j exp(-phi_j distance)

An offset is the random effect of a group, such as a stand. Two visits to one "spot", the very same
position, have a share of the nugget in common. That share's covariance and k_j's fall with the time
between two dates, as exp(-psi_j years), which is called "ageing". Further signals, such as spectra,
add factors after the LiDAR's. No factor depends on the response. Their few parameters rest on
thousands of profiles, so they are held at the posterior's mode, and only beta's uncertainty is
carried on.

A site's `signal` is its profile, and its `spectra` are the bands of the further signals.
`features.fill` imputes a profile's missing bins, and `features(filled)` computes its features.
`basis.ends_in_time` says that the fit has dates, so that B has a line in time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xlidar.errors import InputError
from xlidar.inference.mode import find_mode
from xlidar.models.factors.covariates import CovariateBasis
from xlidar.models.factors.features import Features, with_fixed_signs
from xlidar.models.factors.groups import GroupEffect, canopy_effects, group_terms
from xlidar.models.factors.offsets import Offsets
from xlidar.models.factors.posterior import Posterior, Prior
from xlidar.models.factors.solver import Graph, Solver
from xlidar.models.factors.spectra import Spectrum
from xlidar.models.factors.terms import (
    LEAST_NOISE,
    Ageing,
    Exponential,
    FixedExponentials,
    Lags,
    TermParameter,
    Values,
    parameters_of,
    total_nugget,
    with_dates,
)
from xlidar.models.neighbours import Lattice, extent_of, nearest, typical_spacing
from xlidar.models.sites import Sites
from xlidar.threads import map_on_all_cores

_MOST_FACTORS = 8  # unless the user chooses their number
_ENOUGH_VARIANCE = 0.99  # fewer are kept if they have this share of the features' variance
_SAMPLE = 3_000  # random profiles that the parameters are learned from; some bring neighbours too
_BLOCK = 256  # sites, few enough for their covariances to stay in the processor's cache
_SITES_WORTH_A_PRIOR = 10  # about this many sites tell as much of a parameter as its prior does
# Log-normal priors, for a standardised score. A `floor` is a small constant added to the value.
_NUGGET = TermParameter("nugget", median=0.25, log_sd=2.0, floor=LEAST_NOISE)
_VARIANCE = TermParameter("sigma2", median=0.5, log_sd=1.5)
# A revisited spot keeps the share odds / (1 + odds) of its nugget.
_AGEING = Ageing(
    rate=TermParameter("psi", median=0.02, log_sd=1.5),
    odds=TermParameter("odds", median=1.0, log_sd=1.5),
)
_COVARIATE_SCALE = 0.3  # the median prior sd of a covariate's slope, if it is the only covariate
_BY_COLUMN = ("beta", "in_time", "of_groups")  # fields with a column for each factor


@dataclass(frozen=True)
class Factors:
    """The principal axes of the features, and each factor's fitted regression."""

    axes: np.ndarray  # (feature, factor), orthonormal; the scores are features @ axes
    leftover: np.ndarray  # (feature, feature), the covariance of what the factors leave out
    beta: np.ndarray  # (basis, factor)
    beta_covariance: np.ndarray  # (factor, basis, basis)
    nugget: np.ndarray  # (factor,)
    sigma2: np.ndarray  # (factor,)
    phi: np.ndarray  # (factor,)
    to_profile: np.ndarray  # (1 + factor, height), from an intercept and scores to `normal_profile`
    profile_covariance: np.ndarray  # (height, height), of the residuals of `to_profile`
    in_time: np.ndarray  # (2, factor): psi, and the share of the nugget that a spot keeps
    # The variances of any groups' offsets: (effect, factor).
    of_groups: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def learn(
        cls, sites: Sites, features: Features, basis: CovariateBasis, count: int | None
    ) -> Self:
        """Learn the LiDAR's factors from a sample of profiles. If `count` is None, it is chosen."""
        sample = _sample(sites, sites.has_profile)
        filled = features.fill(sample.signal)[0]
        values = features(filled)
        moments = values.T @ values / len(values)
        variances, axes = (each[..., ::-1] for each in np.linalg.eigh(moments))
        rank = int((variances > 1e-6 * variances[0]).sum())
        if count is None:
            too_few = int((variances.cumsum() < _ENOUGH_VARIANCE * variances.sum()).sum())
            count = min(1 + too_few, _MOST_FACTORS)
        elif count > rank:
            raise InputError(f"factors is {count}, but the profiles vary in only {rank} way(s).")
        axes = with_fixed_signs(axes[:, :count])  # the same signs with any linear algebra library
        sd = np.sqrt(variances[:count])
        scores = values @ axes

        design = np.column_stack([np.ones(len(scores)), scores])
        normal = normal_profile(features, filled)
        to_profile = np.linalg.lstsq(design, normal)[0]
        residuals = normal - design @ to_profile
        return cls(
            axes=axes,
            leftover=moments - (axes * sd**2) @ axes.T,
            **_ScoreRegression(sample, basis, _effects(sites)).learn_all(scores, sd),
            to_profile=to_profile,
            profile_covariance=residuals.T @ residuals / max(len(design) - count - 1, 1),
        )

    @classmethod
    def none(cls, basis: int) -> Self:
        """No factors, for a fit that has no profiles. `basis` is the number of columns of B."""
        return cls(
            axes=np.empty((0, 0)),
            leftover=np.empty((0, 0)),
            beta=np.empty((basis, 0)),
            beta_covariance=np.empty((0, basis, basis)),
            nugget=np.empty(0),
            sigma2=np.empty(0),
            phi=np.empty(0),
            to_profile=np.empty((1, 0)),
            profile_covariance=np.empty((0, 0)),
            in_time=np.empty((2, 0)),
        )

    def extended(
        self,
        sites: Sites,
        features: Features,
        basis: CovariateBasis,
        bands: slice,
        lidar_factors: int,
    ) -> tuple[Self, Spectrum]:
        """Add the factors of one more signal, which is in these `bands` of the sites' spectra.

        The first `lidar_factors` are the LiDAR's. Returns all the factors, and the signal's
        `Spectrum`, which gives its principal components and their regression, `gamma`, on an
        intercept and the LiDAR's scores. The new scores are the residuals of that.
        """
        is_seen = sites.has_profile & ~np.isnan(sites.spectra[:, bands]).all(axis=1)
        sample = _sample(sites, is_seen)
        lidar_scores = (
            features(features.fill(sample.signal)[0]) @ self.axes[: len(features), :lidar_factors]
        )
        spectrum = Spectrum.learn(sample.spectra[:, bands], lidar_scores)
        scores = (
            spectrum(sample.spectra[:, bands])
            - spectrum.gamma[0]
            - lidar_scores @ spectrum.gamma[1:]
        )
        has_scores = ~np.isnan(scores[:, 0])
        count = len(spectrum)
        learned = _ScoreRegression(sample[has_scores], basis, _effects(sites)).learn_all(
            scores[has_scores], scores[has_scores].std(axis=0)
        )
        joined = {
            name: np.concatenate([getattr(self, name), each], axis=int(name in _BY_COLUMN))
            for name, each in learned.items()
        }
        joined["axes"] = block_diag(self.axes, np.eye(count))
        joined["leftover"] = np.pad(self.leftover, (0, count))
        joined["to_profile"] = np.pad(self.to_profile, ((0, count), (0, 0)))
        return replace(self, **joined), spectrum

    def __len__(self) -> int:
        return len(self.phi)

    def sum(self, loadings: np.ndarray, nugget: float) -> FixedExponentials:
        """The covariance of a weighted sum of the factors, whose squared weights are `loadings`
        (factor,).

        It has the given `nugget` in place of theirs, and fades in time at one rate, the mean of
        theirs.
        """
        if not len(self):
            return FixedExponentials(np.empty(0), np.empty(0), nugget)
        used = loadings > 0
        psi, share = self.in_time
        return FixedExponentials(
            variances=(loadings * self.sigma2)[used],
            decays=self.phi[used],
            nugget=nugget,
            kept_share=np.average(share, weights=loadings * self.nugget),
            ageing=np.average(psi, weights=loadings * (self.sigma2 + share * self.nugget)),
        )


class _ScoreRegression:
    """Learns the trend and the covariance of scores at some sites."""

    def __init__(self, sites: Sites, basis: CovariateBasis, effects: Sequence[GroupEffect]) -> None:
        extent = extent_of(sites.xy) or 1.0
        spacing = typical_spacing(sites.xy) or extent
        log_sd = max(np.log(extent / spacing) / 4, 1.0)
        decay = TermParameter("phi", median=3 / np.sqrt(spacing * extent), log_sd=log_sd)
        ageing = _AGEING if basis.ends_in_time else None
        # The terms that add up to the residual's covariance: the nugget and k, with any ageing.
        self._terms = with_dates(_NUGGET, [Exponential(_VARIANCE, decay)], ageing)
        self._sites = sites
        self._basis = basis
        self._columns = basis(sites.design)  # B, from the intercept, covariates and any time
        left, singular, _ = np.linalg.svd(self._columns, full_matrices=False)
        self._span = left[:, singular > 1e-6 * singular[0]]  # of the columns, and well conditioned
        # A very fine grid that positions are rounded to.
        self._lattice = Lattice.of(sites.xy, spacing)
        # Each site's neighbours, for Vecchia's approximation.
        self._graph = Graph.of(sites.xy, sites.time, self._lattice, groups=sites.groups)
        self._effects = effects
        self._group_terms = group_terms(effects, self._graph, sites)

    def learn_all(self, scores: np.ndarray, sd: np.ndarray) -> dict[str, np.ndarray]:
        """Fit each column of `scores` (site, factor), whose sds are `sd`. Returns the fields of
        `Factors` that describe their regressions."""
        learned = map_on_all_cores(self.learn, (scores / sd).T)
        values, beta, beta_covariance = zip(*learned, strict=True)
        nugget, sigma2, phi, psi, odds = (
            np.array([each.get(name, 0.0) for each in values])
            for name in ("nugget", "sigma2", "phi", "psi", "odds")
        )
        of_groups = [[each[effect.variance.name] for each in values] for effect in self._effects]
        return {
            "of_groups": np.reshape(of_groups, (-1, len(sd))) * sd**2,
            "beta": np.transpose(beta) * sd,
            "beta_covariance": np.array(beta_covariance) * sd[:, None, None] ** 2,
            "nugget": nugget * sd**2,
            "sigma2": sigma2 * sd**2,
            "phi": phi,
            "in_time": np.array([psi, odds / (1 + odds)]),
        }

    def learn(self, score: np.ndarray) -> tuple[dict[str, float], np.ndarray, np.ndarray]:
        """Fit one standardised score. Returns the covariance's parameters, and beta's mean and
        covariance.

        A spatial regression takes its slopes from the differences between neighbours. Those are too
        flat for places far from LiDAR, since a covariate is noisy at that scale. So beta is
        conditioned on B'score alone, as in least squares, with that sum's true covariance. With S
        the prior covariance of beta, K that of the residual, and U an orthonormal basis of B's
        columns,

            beta = S B'U inv(U'B S B'U + U'K U) U'score

        The covariance's parameters are then estimated again, from what that beta leaves.
        """
        columns = self._columns
        span = self._span
        posterior = self._posterior(self._basis, columns, score)
        mode = self._mode(posterior)
        # The covariance's parameters, beta's prior sds, and beta's posterior given those.
        (values, scales), solution = posterior.solve(mode)
        # With no covariate but perhaps the time, the spatial regression's own beta is kept.
        # Revisits are the best evidence of a trend in time.
        # `centre` has the mean of each covariate and of any time, so this asks for one or none.
        if len(self._basis.centre) == self._basis.ends_in_time:
            # `root` is a square root of beta's covariance.
            return values, solution.mean, solution.root.T @ solution.root
        projected = span.T @ columns
        prior_variances = scales**2
        sums_covariance = projected * prior_variances @ projected.T + self._covariance_of_sums(
            values, span
        )
        gain = np.linalg.solve(sums_covariance, projected * prior_variances).T
        beta = gain @ (score @ span)
        intercept = columns[:, :1]
        of_residuals = self._posterior(
            CovariateBasis.learn(intercept), intercept, score - columns @ beta
        )
        point = of_residuals.prior(find_mode(of_residuals, mode[: len(of_residuals.prior)]))[0]
        return point.values, beta, np.diag(prior_variances) - gain @ projected * prior_variances

    def _covariance_of_sums(self, values: Values, weights: np.ndarray) -> np.ndarray:
        """The covariance U'K U of weighted sums of the residuals, for `weights` U (site, sum).

        K is never held whole: only its blocks on and below the diagonal are computed, one at a
        time.
        """
        xy = self._sites.xy
        years = self._sites.time
        odds = values.get("odds", 0.0)
        process = FixedExponentials(
            variances=np.array([values["sigma2"]]),
            decays=np.array([values["phi"]]),
            nugget=values["nugget"],
            kept_share=odds / (1 + odds),
            ageing=values.get("psi", 0.0),
        )
        # `total_nugget` is the variance that a measurement shares with no other, which the blocks
        # below leave out. Each {} is the values of free parameters, of which `process` has none.
        half = total_nugget([process], {}) / 2 * weights  # H U, where K = H + H'
        blocks = [slice(start, start + _BLOCK) for start in range(0, len(xy), _BLOCK)]
        for columns, rows in combinations_with_replacement(blocks, 2):
            distance = cdist(xy[rows], xy[columns])
            lags = Lags(distance)
            if self._basis.ends_in_time:
                years_apart = np.abs(years[rows, None] - years[columns])
                lags = Lags(distance, years_apart, at_one_spot=self._lattice.is_one_spot(distance))
            share = 0.5 if rows == columns else 1.0
            half[rows] += share * (process.covariance({}, lags) @ weights[columns])
        covariance = weights.T @ half + half.T @ weights
        if self._effects:
            # Add the groups' offsets. That of a site in no group is "unshared", and acts as noise.
            offsets = Offsets.prior(self._effects, values, self._sites)
            by_offset = offsets.design(self._sites).T @ weights
            covariance += by_offset.T * offsets.prior_variances @ by_offset
            covariance += weights.T * offsets.unshared_variance(self._sites) @ weights
        return covariance

    def _posterior(
        self, basis: CovariateBasis, columns: np.ndarray, score: np.ndarray
    ) -> Posterior:
        """The density of the covariance's parameters and then of beta's prior sds, over
        unconstrained coordinates. Calling its `prior` turns coordinates into those values."""
        table = np.column_stack([columns, score])
        terms = [*self._terms, *self._group_terms]
        solver = Solver(self._graph, terms, table, known_variance=np.zeros(len(score)))
        return Posterior(solver, Prior.of(terms, [basis.prior(_COVARIATE_SCALE)]))

    def _mode(self, posterior: Posterior) -> np.ndarray:
        """Find the posterior's mode. The data fix the covariance's parameters far more tightly than
        the coefficients' prior sds, and a search that is told so takes fewer steps."""
        variances = np.ones(len(posterior.prior))
        variances[: len(parameters_of(self._terms))] /= 1 + len(self._sites) / _SITES_WORTH_A_PRIOR
        return find_mode(posterior, start=np.zeros(len(variances)), covariance=np.diag(variances))


def _effects(sites: Sites) -> list[GroupEffect]:
    """The random effects on a score of each way in which the sites are grouped, as by stand."""
    return canopy_effects(sites.time, range(sites.groups.shape[1]))


def normal_profile(features: Features, filled: np.ndarray) -> np.ndarray:
    """Profiles with no gaps, on the scale where they are taken to be normal: the square root, if
    they are amounts of energy."""
    return np.sqrt(np.maximum(filled, 0.0)) if features.is_energy else filled


def _sample(sites: Sites, among: np.ndarray) -> Sites:
    """Sample the sites that `among` marks, by `sample_with_close_pairs`."""
    rows = np.flatnonzero(among)
    return sites[rows[sample_with_close_pairs(sites.xy[rows], sites.is_dated)]]


def sample_with_close_pairs(xy: np.ndarray, is_dated: bool) -> np.ndarray:
    """Choose the rows of a sample for estimating a covariance: scattered sites, which show the
    trend and long ranges, and the nearest neighbours of a third of them, which show short ones."""
    if len(xy) <= 1.5 * _SAMPLE:
        return np.arange(len(xy))
    chosen = np.random.default_rng(0).choice(len(xy), _SAMPLE, replace=False)
    # The last argument is how many sites to find, counting the chosen one itself.
    close = nearest(KDTree(xy, balanced_tree=False), xy[chosen[::3]], 4 if is_dated else 2)
    return np.union1d(chosen, close)
