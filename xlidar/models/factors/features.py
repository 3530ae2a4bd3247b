"""The features of a LiDAR profile: the numbers that the response is regressed on.

A profile, or signal, is the energy returned from each bin of height. Its raw features are the
shares of energy by height, foresters' usual metrics such as height percentiles and cover, and the
signal itself. They are many and collinear, so each of those three groups is turned into its
principal components. `Features.learn` finds that rotation from the fitted profiles, and the result
then gives the features of any profile, for fitting and for mapping alike.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xlidar.kernels.compiler import kernel
from xlidar.models.gap_filler import GapFiller
from xlidar.models.sites import Sites, fixed_total, is_energy

# Each group's regression weights share a learned prior sd.
GROUPS = ("profile", "metrics", "values")

_PERCENTILES = np.array([0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.95, 0.99])  # of the canopy's height
# Cover is the share of energy above each of these, in metres. The canopy starts at the first.
_COVER_HEIGHTS = np.array([2.0, 5.0, 10.0])
# The other four are the profile's mean and quadratic mean height, and the mean and the sd of the
# canopy's height.
_METRICS = len(_PERCENTILES) + len(_COVER_HEIGHTS) + 4
_SAMPLE = 20_000  # profiles that the scaling is learned from
_BATCH = 2_048  # profiles at a time, so that their raw features stay in the processor's cache
_NEGLIGIBLE = 1e-4  # a component with less than this share of its group's variance is dropped


@dataclass(frozen=True)
class Features:
    """Turns profiles into centred features, uncorrelated within each of the `GROUPS`.

    - "profile": the share of energy above each height, and the square root of the share in each
      bin.
    - "metrics": sixteen of foresters' usual metrics and their square roots, all standardised.
    - "values": the signal itself, unless every profile has the same total. A signal that is not an
      amount of energy has only these.

    Each group's variances sum to one. A raw feature is clipped one standard deviation beyond its
    usual range, so that a cloud or a mast is not taken for an enormous forest. That range runs from
    the fitted profiles' 1st percentile to their 99th, and is widened to take in every plot's value.
    """

    edges: np.ndarray  # (height + 1,), of the bins, in metres
    measured: np.ndarray  # (height,), false where no fitted profile has a value
    total: float  # what every profile sums to, if they are shares of a whole; otherwise zero
    is_energy: bool  # whether the signal is an amount at each height, negative only by noise
    filler: GapFiller  # imputes the bins that a profile lacks
    limits: np.ndarray  # (2, raw feature), the bounds that raw features are clipped to
    centre: np.ndarray  # (feature,), the mean, which is subtracted after the rotation
    rotation: np.ndarray  # (raw feature, feature)
    group: np.ndarray  # (feature,), an index into GROUPS
    slopes: np.ndarray  # (height, feature), of the features' linear regression on the bins

    @classmethod
    def learn(cls, sites: Sites, edges: np.ndarray) -> Self:
        """Learn the limits and the rotation from a sample of the profiles.

        `sites` are the places being fitted, each with a profile, a field plot or both. The sample
        includes every profile that has a plot.
        """
        rows = np.flatnonzero(sites.has_profile)
        rows = np.union1d(rows[:: -(-len(rows) // _SAMPLE)], rows[sites.has_plot[rows]])
        signal = sites.signal[rows]
        measured = ~np.isnan(signal).all(axis=0)
        # None, unless the profiles are shares of a whole.
        total = fixed_total(signal)
        not_yet = np.empty(0)  # in place of the last five fields, which are learned below
        filler = GapFiller.learn(np.where(measured, signal, 0.0), is_shares=total is not None)
        unrotated = cls(edges, measured, total or 0.0, is_energy(signal), filler, *[not_yet] * 5)
        filled = unrotated.fill(signal)[0]
        raw = unrotated._raw(filled)
        usual = np.vstack([np.quantile(raw, [0.01, 0.99], axis=0), raw[sites.has_plot[rows]]])
        limits = np.array([usual.min(axis=0), usual.max(axis=0)]) + [[-1], [1]] * raw.std(axis=0)
        raw = raw.clip(*limits)
        rotation, group = _principal_axes(raw, unrotated._scaling_sets())
        features = (raw - raw.mean(axis=0)) @ rotation
        slopes = np.linalg.lstsq(filled - filled.mean(axis=0), features, rcond=1e-2)[0]
        centre = raw.mean(axis=0) @ rotation
        return replace(
            unrotated, limits=limits, centre=centre, rotation=rotation, group=group, slopes=slopes
        )

    @classmethod
    def none(cls) -> Self:
        """No features, for a fit that has no profiles."""
        filler = GapFiller(np.empty(0), np.empty((0, 0)))
        return cls(
            edges=np.empty(0),
            measured=np.empty(0, bool),
            total=0.0,
            is_energy=False,
            filler=filler,
            limits=np.empty((2, 0)),
            centre=np.empty(0),
            rotation=np.empty((0, 0)),
            group=np.empty(0, int),
            slopes=np.empty((0, 0)),
        )

    def __len__(self) -> int:
        return len(self.centre)

    def __call__(self, filled: np.ndarray) -> np.ndarray:
        """From profiles with no gaps (profile, height) to features (profile, feature)."""
        features = np.empty((len(filled), len(self)))
        lowest, highest = self.limits
        for start in range(0, len(filled), _BATCH):
            raw = self._raw(filled[start : start + _BATCH])
            np.minimum(np.maximum(raw, lowest, out=raw), highest, out=raw)  # a fast clip
            features[start : start + _BATCH] = raw @ self.rotation - self.centre
        return features

    def fill(
        self, signal: np.ndarray, sensitivity: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fill the profiles' gaps with their conditional means, and give the variance (profile,)
        that the gaps leave in a weighted sum a'z of a profile z.

        `sensitivity` (height, height) is E[a a']; without it the variance is zero. A bin that the
        fit never saw counts as empty.
        """
        known = signal if self.measured.all() else np.where(self.measured, signal, 0.0)
        return self.filler(known, sensitivity)

    def unknown_part(self, signal: np.ndarray) -> np.ndarray:
        """How much of the features' variance each profile's gaps leave unknown, from 0 to 1."""
        sensitivity = self.slopes @ self.slopes.T
        # The variance if every bin were a gap. `precision` is the inverse of the bins' covariance.
        whole = np.vdot(sensitivity, np.linalg.inv(self.filler.precision))
        return self.fill(signal, sensitivity)[1] / whole

    def _raw(self, filled: np.ndarray) -> np.ndarray:
        """The features before they are clipped and rotated: (profile, raw feature)."""
        if not self.is_energy:
            return filled.copy()
        shape = _shape_features(np.ascontiguousarray(filled), self.edges, *self._canopy_weights)
        return shape if self.total else np.hstack([shape, filled])

    def _scaling_sets(self) -> list[list[np.ndarray]]:
        """For each group, the sets of raw features that are scaled together, as column numbers."""
        bins = np.arange(len(self.measured))
        if not self.is_energy:
            return [[], [], [bins]]
        metrics = list(2 * len(bins) + np.arange(2 * _METRICS)[:, None])
        values = [] if self.total else [2 * (len(bins) + _METRICS) + bins]
        return [[bins, len(bins) + bins], metrics, values]

    @cached_property
    def _canopy_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of each bin above each of `_COVER_HEIGHTS`, as (cover, height); and
        `_PERCENTILES`."""
        above = (self.edges[1:] - _COVER_HEIGHTS[:, None]) / np.diff(self.edges)
        return above.clip(0, 1), _PERCENTILES


def _principal_axes(raw: np.ndarray, groups: list[list[np.ndarray]]) -> tuple[np.ndarray, ...]:
    """Scale each set of raw features to an equal part of its group's variance, and find each
    group's principal components. Returns `Features.rotation` and `Features.group`."""
    covariance = np.atleast_2d(np.cov(raw.T, bias=True))
    axes = []
    numbers = []
    for number, parts in enumerate(groups):
        scale = np.zeros(len(covariance))
        varying = 0
        for part in parts:
            variance = covariance[part, part].sum()
            if variance > 1e-18 * np.mean(raw[:, part] ** 2):
                scale[part] = variance**-0.5
                varying = varying + 1
        scale /= np.sqrt(max(varying, 1))
        variances, directions = np.linalg.eigh(covariance * np.outer(scale, scale))
        kept = np.flatnonzero(variances > _NEGLIGIBLE)[::-1]
        axes.append(scale[:, None] * with_fixed_signs(directions[:, kept]))
        numbers += [number] * len(kept)
    return np.hstack(axes), np.array(numbers)


def with_fixed_signs(directions: np.ndarray) -> np.ndarray:
    """Give eigenvectors, in columns, signs that do not depend on the linear algebra library."""
    return directions * np.sign(np.sqrt(np.arange(2.0, len(directions) + 2)) @ directions)


def principal_root(covariance: np.ndarray) -> np.ndarray:
    """R such that R R' is the covariance, with its largest columns first."""
    variances, directions = np.linalg.eigh(covariance)
    return (with_fixed_signs(directions) * np.sqrt(variances.clip(0)))[:, ::-1]


@kernel  # compiled by numba
def _shape_features(
    signal: np.ndarray, edges: np.ndarray, above: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """The raw features of the groups "profile" and "metrics": (profile, raw feature).

    The columns are the shares above each bin, the roots of the bins' shares, the metrics, and the
    metrics' roots. The metrics are the percentiles at `levels`, the covers, and the four moments
    that `_METRICS` lists. `above` (cover, height) is the part of each bin that counts towards each
    cover.
    """
    bins = signal.shape[1]
    metric_count = len(levels) + len(above) + 4
    raw = np.zeros((len(signal), 2 * bins + 2 * metric_count))
    share = np.empty(bins)
    for row in range(len(signal)):
        total = 1e-300
        for i in range(bins):
            total += max(signal[row, i], 0.0)
        for i in range(bins):
            share[i] = max(signal[row, i], 0.0) * (1 / total)
            raw[row, bins + i] = np.sqrt(share[i])
        metrics = raw[row, 2 * bins : 2 * bins + metric_count]
        share_above = 0.0
        mean = 0.0
        mean_square = 0.0
        canopy_mean = 0.0
        canopy_square = 0.0
        for i in range(bins - 1, -1, -1):
            height = (edges[i] + edges[i + 1]) / 2
            raw[row, i] = share_above
            share_above = share_above + share[i]
            mean = mean + share[i] * height
            mean_square = mean_square + share[i] * height**2
            canopy_mean += share[i] * above[0, i] * height
            canopy_square += share[i] * above[0, i] * height**2
        for k in range(len(above)):
            cover = 0.0
            for i in range(bins):
                cover += share[i] * above[k, i]
            metrics[len(levels) + k] = cover
        cover = metrics[len(levels)]
        metrics[-4], metrics[-3] = mean, np.sqrt(mean_square)
        if cover > 1e-9:
            metrics[-2] = canopy_mean / cover
            metrics[-1] = np.sqrt(max(canopy_square / cover - metrics[-2] ** 2, 0.0))
            below = 0.0
            k = 0
            for i in range(bins):
                part = share[i] * above[0, i]
                depth = (edges[i + 1] - edges[i]) * above[0, i]
                below += part
                while k < len(levels) and levels[k] * cover < below:
                    metrics[k] = edges[i + 1] - depth * (below - levels[k] * cover) / part
                    k += 1
        for k in range(metric_count):
            raw[row, 2 * bins + metric_count + k] = np.sqrt(max(metrics[k], 0.0))
    return raw
