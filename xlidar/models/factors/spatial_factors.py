"""The features' leading principal axes, each an independent spatial regression on the covariates.

    score_j(s) = B(s) beta_j + k_j(s) + nugget_j,    Cov k_j = sigma2_j exp(-phi_j distance)

Between dates, k_j and a share of the nugget fade at a rate psi_j. Further signals add factors after
the LiDAR's. None depends on the response. Their few parameters rest on every profile, so they are
held at the posterior's mode, and only beta's uncertainty is carried on.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xlidar.errors import InputError
from xlidar.inference.mode import find_mode
from xlidar.models.factors.features import CovariateBasis, Features, upright
from xlidar.models.factors.kriging import Covariance
from xlidar.models.factors.regression import Graph, Regression, Solution
from xlidar.models.factors.scales import ScalePosterior, ScalePrior
from xlidar.models.factors.spectra import Spectrum
from xlidar.models.neighbours import Lattice, extent_of, nearest, typical_spacing
from xlidar.models.sites import Sites

_MOST, _ENOUGH = 8, 0.99  # by default: so many factors, or as few as have this part of the variance
_SAMPLE = 3_000  # profiles that the parameters are learned from, beside a neighbour of some
# Priors, for a standardised score: a variance's median and log sd; and the covariates' scale.
_NUGGET, _SPATIAL, _COVARIATES = (0.25, 2.0), (0.5, 1.5), 0.3
_AGEING, _KEPT_ODDS = (0.02, 1.5), (1.0, 1.5)


@dataclass(frozen=True)
class Factors:
    axes: np.ndarray  # (feature, factor), orthonormal; the scores are features @ axes
    leftover: np.ndarray  # (feature, feature), the covariance of e
    beta: np.ndarray  # (basis, factor)
    beta_covariance: np.ndarray  # (factor, basis, basis)
    nugget: np.ndarray  # (factor,)
    sigma2: np.ndarray  # (factor,)
    phi: np.ndarray  # (factor,)
    to_profile: np.ndarray  # (1 + factor, height), from an intercept and scores to `normal_profile`
    profile_covariance: np.ndarray  # (height, height), of what that leaves
    # With time, each factor's psi and the share of its nugget that a spot keeps: (2, factor).
    in_time: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def learn(
        cls, sites: Sites, features: Features, basis: CovariateBasis, count: int | None
    ) -> Self:
        sample = _subsample(sites, sites.has_profile, basis)
        filled = features.fill(sample.signal)[0]
        values = features(filled)
        moments = values.T @ values / len(values)
        variances, axes = (each[..., ::-1] for each in np.linalg.eigh(moments))
        rank = int((variances > 1e-6 * variances[0]).sum())
        if count is None:
            count = min(1 + int((variances.cumsum() < _ENOUGH * variances.sum()).sum()), _MOST)
        elif count > rank:
            raise InputError(f"factors is {count}, but the profiles vary in only {rank} way(s).")
        axes, sd = upright(axes[:, :count]), np.sqrt(variances[:count])
        scores = values @ axes

        terms = np.column_stack([np.ones(len(scores)), scores])
        normal = normal_profile(features, filled)
        to_profile = np.linalg.lstsq(terms, normal)[0]
        residuals = normal - terms @ to_profile
        return cls(
            axes=axes,
            leftover=moments - (axes * sd**2) @ axes.T,
            **_ScoreRegression(sample, basis).learn_all(scores, sd),
            to_profile=to_profile,
            profile_covariance=residuals.T @ residuals / max(len(terms) - count - 1, 1),
        )

    def extended(
        self, sites: Sites, features: Features, basis: CovariateBasis, bands: slice, lidar: int
    ) -> tuple[Self, Spectrum]:
        """With the factors of one more signal. The first so many factors are the `lidar`'s."""
        is_seen = sites.has_profile & ~np.isnan(sites.spectra[:, bands]).all(axis=1)
        sample = _subsample(sites, is_seen, basis)
        own = features(features.fill(sample.signal)[0]) @ self.axes[: len(features), :lidar]
        spectrum = Spectrum.learn(sample.spectra[:, bands], own)
        scores = spectrum(sample.spectra[:, bands]) - spectrum.gamma[0] - own @ spectrum.gamma[1:]
        kept, count = ~np.isnan(scores[:, 0]), len(spectrum)
        new = _ScoreRegression(sample[kept], basis).learn_all(
            scores[kept], scores[kept].std(axis=0)
        )
        joined = {
            name: np.concatenate([getattr(self, name), each], axis=int(name in ("beta", "in_time")))
            for name, each in new.items()
        }
        joined["axes"] = block_diag(self.axes, np.eye(count))
        joined["leftover"] = np.pad(self.leftover, (0, count))
        joined["to_profile"] = np.pad(self.to_profile, ((0, count), (0, 0)))
        return replace(self, **joined), spectrum

    def __len__(self) -> int:
        return len(self.phi)

    def covariance(self, loadings: np.ndarray, nugget: float) -> tuple[Covariance, float]:
        """Of a sum of the factors with these squared `loadings`; and how much of its `nugget`
        is new at each date. The sum ages at one rate, the mean of theirs."""
        used = loadings > 0
        spatial = Covariance((loadings * self.sigma2)[used], self.phi[used])
        if not self.in_time.size:
            return spatial, nugget
        psi, share = self.in_time
        kept = nugget * np.average(share, weights=loadings * self.nugget)
        ageing = np.average(psi, weights=loadings * (self.sigma2 + share * self.nugget))
        return spatial._replace(kept=kept, ageing=ageing), nugget - kept


class _ScoreRegression:
    """Learns the trend and the covariance of scores at some sites."""

    def __init__(self, sites: Sites, basis: CovariateBasis) -> None:
        extent = extent_of(sites.xy) or 1.0
        spacing = typical_spacing(sites.xy) or extent
        decay = 3 / np.sqrt(spacing * extent), max(np.log(extent / spacing) / 4, 1.0)
        in_time = [_AGEING, _KEPT_ODDS] * basis.timed
        self._variances = [_NUGGET, _SPATIAL, decay, (1.0, 0.0), *in_time]
        self._xy, self._basis, self._design = sites.xy, basis, sites.design
        self._years, self._lattice = basis.years(sites), Lattice.of(sites.xy, spacing)
        self._graph = Graph.of(sites.xy, self._lattice, self._years)

    def learn_all(self, scores: np.ndarray, sd: np.ndarray) -> dict[str, np.ndarray]:
        """The fields of `Factors` that describe each score's process."""
        each = map(self.learn, (scores / sd).T)
        variances, beta, beta_covariance = map(np.array, zip(*each, strict=True))
        nugget, sigma2, phi, _, *in_time = variances.T
        found = {
            "beta": beta.T * sd,
            "beta_covariance": beta_covariance * sd[:, None, None] ** 2,
            "nugget": nugget * sd**2,
            "sigma2": sigma2 * sd**2,
            "phi": phi,
        }
        if in_time:
            psi, odds = in_time
            found["in_time"] = np.array([psi, odds / (1 + odds)])
        return found

    def learn(self, score: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a standardised score, the `VARIANCES`; and beta's mean and covariance.

        A spatial regression takes its slopes from the differences between neighbours. Those are
        too flat for places far from LiDAR, since a covariate is noisy at that scale. So beta is
        conditioned on B'score alone, as in least squares, with that sum's true covariance:
        with S the prior, K the covariance and U an orthonormal basis of B's columns,

            beta = S B'U inv(U'B S B'U + U'K U) U'score
        """
        values, solution = self._at_mode(self._basis, self._design, score)
        count = len(self._variances)
        if self._design.shape[1] == 1 + self._basis.timed:  # revisits are the best guide to time
            return values[:count], solution.mean, solution.root.T @ solution.root
        columns, prior = self._basis(self._design), values[count:] ** 2
        nugget, sigma2, phi, _, *in_time = values[:count]
        kept = nugget * in_time[1] / (1 + in_time[1]) if in_time else 0.0
        correlation, smoothed = Covariance(np.ones(1), np.array([phi]), kept / sigma2), 0 * columns
        for rows in np.array_split(np.arange(len(columns)), 1 + len(columns) // 500):
            block = correlation(cdist(self._xy[rows], self._xy), self._lattice)
            if self._years is not None:
                block *= np.exp(-in_time[0] * np.abs(self._years[rows, None] - self._years))
            smoothed[rows] = block @ columns
        left, singular, right = np.linalg.svd(columns, full_matrices=False)
        used = singular > 1e-6 * singular[0]
        summary = left[:, used].T  # spans B, and is well conditioned
        seen = summary @ columns
        among = seen * prior @ seen.T + sigma2 * summary @ smoothed @ right[used].T / singular[used]
        gain = np.linalg.solve(among + (nugget - kept) * np.eye(len(seen)), seen * prior).T
        beta, intercept = gain @ summary @ score, self._design[:, :1]
        level = CovariateBasis.learn(intercept)
        values, _ = self._at_mode(level, intercept, score - columns @ beta)
        return values[:count], beta, np.diag(prior) - gain @ seen * prior

    def _at_mode(
        self, basis: CovariateBasis, design: np.ndarray, score: np.ndarray
    ) -> tuple[np.ndarray, Solution]:
        prior = ScalePrior.of(self._variances, basis, _COVARIATES, np.empty(0, int), (1.0, 0.0), {})
        table = np.column_stack([basis(design), score])
        posterior = ScalePosterior(Regression(self._graph, table, np.zeros(len(score))), prior)
        return posterior.solve(find_mode(posterior, np.zeros(len(prior))))


def normal_profile(features: Features, filled: np.ndarray) -> np.ndarray:
    """Profiles on the scale where they are taken to be normal: the root, for amounts of energy."""
    return np.sqrt(np.maximum(filled, 0.0)) if features.is_energy else filled


def _subsample(sites: Sites, among: np.ndarray, basis: CovariateBasis) -> Sites:
    """Scattered sites, which show the trend and long ranges, and close pairs, which show short."""
    rows = np.flatnonzero(among)
    if len(rows) <= 1.5 * _SAMPLE:
        return sites[rows]
    xy, chosen = sites.xy[rows], np.random.default_rng(0).choice(len(rows), _SAMPLE, replace=False)
    close = nearest(KDTree(xy, balanced_tree=False), xy[chosen[::3]], 4 if basis.timed else 2)
    return sites[rows[np.union1d(chosen, close)]]
