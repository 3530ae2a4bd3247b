"""What the regressions see of a profile: its features."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xlidar.kernels.compiler import kernel
from xlidar.models.gap_filler import GapFiller
from xlidar.models.sites import Sites, fixed_total, is_energy

GROUPS = ("profile", "metrics", "values")  # the weights of each have one learned scale

_PERCENTILES = np.array([0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.95, 0.99])  # of the canopy
_COVERS = np.array([2.0, 5.0, 10.0])  # metres; the first is where the canopy starts
_METRICS = len(_PERCENTILES) + len(_COVERS) + 4
_SAMPLE = 20_000  # profiles that the scaling is learned from
_BATCH = 2_048  # profiles, whose raw features stay in the processor's cache
_NEGLIGIBLE = 1e-4  # the variance of a direction that is dropped, where its group's is one


@dataclass(frozen=True)
class Features:
    """Turns profiles into centred features, uncorrelated within each of the `GROUPS`.

    - "profile": the share of energy above each height, and the root of the share in each bin.
    - "metrics": sixteen of foresters' own, standardised, and their roots.
    - "values": the signal itself, unless it is shares. A signal that is not energy has only these.

    Each group has unit variance in all. A raw feature stops one standard deviation beyond what was
    fitted, so that a cloud or a mast is not taken for an enormous forest.
    """

    edges: np.ndarray  # (height + 1,)
    measured: np.ndarray  # (height,), false where no fitted profile has a value
    total: float  # what profiles sum to; zero unless they are shares
    is_energy: bool
    filler: GapFiller
    limits: np.ndarray  # (2, raw feature)
    centre: np.ndarray  # (feature,)
    rotation: np.ndarray  # (raw feature, feature)
    group: np.ndarray  # (feature,), a place in GROUPS
    slopes: np.ndarray  # (height, feature), of a straight line through the fitted profiles

    @classmethod
    def learn(cls, sites: Sites, edges: np.ndarray) -> Self:
        rows = np.flatnonzero(sites.has_profile)
        rows = np.union1d(rows[:: -(-len(rows) // _SAMPLE)], rows[sites.has_plot[rows]])
        signal = sites.signal[rows]
        measured, total, nothing = ~np.isnan(signal).all(axis=0), fixed_total(signal), np.empty(0)
        filler = GapFiller.learn(np.where(measured, signal, 0.0), total is not None)
        start = cls(edges, measured, total or 0.0, is_energy(signal), filler, *[nothing] * 5)
        filled = start.fill(signal)[0]
        raw = start._raw(filled)
        usual = np.vstack([np.quantile(raw, [0.01, 0.99], axis=0), raw[sites.has_plot[rows]]])
        limits = np.array([usual.min(axis=0), usual.max(axis=0)]) + [[-1], [1]] * raw.std(axis=0)
        raw = raw.clip(*limits)
        rotation, group = _principal_axes(raw, start._parts())
        features = (raw - raw.mean(axis=0)) @ rotation
        slopes = np.linalg.lstsq(filled - filled.mean(axis=0), features, rcond=1e-2)[0]
        centre = raw.mean(axis=0) @ rotation
        return replace(
            start, limits=limits, centre=centre, rotation=rotation, group=group, slopes=slopes
        )

    @classmethod
    def none(cls) -> Self:
        """Those of a fit that has no profiles."""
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
        """From whole profiles (profile, height) to (profile, feature)."""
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
        """As `GapFiller`. A bin that the fit never saw counts as empty."""
        known = signal if self.measured.all() else np.where(self.measured, signal, 0.0)
        return self.filler(known, sensitivity)

    def unknown_part(self, signal: np.ndarray) -> np.ndarray:
        """How much of the features' variance each profile's gaps leave unknown, from 0 to 1."""
        sensitivity = self.slopes @ self.slopes.T
        whole = np.vdot(sensitivity, np.linalg.inv(self.filler.precision))
        return self.fill(signal, sensitivity)[1] / whole

    def _raw(self, filled: np.ndarray) -> np.ndarray:
        if not self.is_energy:
            return filled.copy()
        shape = _describe(np.ascontiguousarray(filled), self.edges, *self._canopy_weights)
        return shape if self.total else np.hstack([shape, filled])

    def _parts(self) -> list[list[np.ndarray]]:
        """For each group, the sets of raw features that are scaled together."""
        bins = np.arange(len(self.measured))
        if not self.is_energy:
            return [[], [], [bins]]
        metrics = list(2 * len(bins) + np.arange(2 * _METRICS)[:, None])
        values = [] if self.total else [2 * (len(bins) + _METRICS) + bins]
        return [[bins, len(bins) + bins], metrics, values]

    @cached_property
    def _canopy_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of each bin above each of `_COVERS`: (cover, height). And the percentiles."""
        above = (self.edges[1:] - _COVERS[:, None]) / np.diff(self.edges)
        return above.clip(0, 1), _PERCENTILES


def _principal_axes(raw: np.ndarray, groups: list[list[np.ndarray]]) -> tuple[np.ndarray, ...]:
    """Scale each set to an equal part of its group's variance, and rotate each group."""
    covariance, axes, numbers = np.atleast_2d(np.cov(raw.T, bias=True)), [], []
    for number, parts in enumerate(groups):
        scale, varying = np.zeros(len(covariance)), 0
        for part in parts:
            if (variance := covariance[part, part].sum()) > 1e-18 * np.mean(raw[:, part] ** 2):
                scale[part], varying = variance**-0.5, varying + 1
        scale /= np.sqrt(max(varying, 1))
        variances, directions = np.linalg.eigh(covariance * np.outer(scale, scale))
        kept = np.flatnonzero(variances > _NEGLIGIBLE)[::-1]
        axes.append(scale[:, None] * upright(directions[:, kept]))
        numbers += [number] * len(kept)
    return np.hstack(axes), np.array(numbers)


def upright(directions: np.ndarray) -> np.ndarray:
    """Give eigenvectors, in columns, signs that do not depend on the linear algebra library."""
    return directions * np.sign(np.sqrt(np.arange(2.0, len(directions) + 2)) @ directions)


def principal_root(covariance: np.ndarray) -> np.ndarray:
    """R such that R R' is the covariance, with its largest columns first."""
    variances, directions = np.linalg.eigh(covariance)
    return (upright(directions) * np.sqrt(variances.clip(0)))[:, ::-1]


@kernel
def _describe(
    signal: np.ndarray, edges: np.ndarray, above: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Shares above each height, roots of shares, the metrics, and their roots, side by side."""
    size, count = signal.shape[1], len(levels) + len(above) + 4
    raw, share = np.zeros((len(signal), 2 * size + 2 * count)), np.empty(size)
    for row in range(len(signal)):
        total = 1e-300
        for i in range(size):
            total += max(signal[row, i], 0.0)
        for i in range(size):
            share[i] = max(signal[row, i], 0.0) * (1 / total)
            raw[row, size + i] = np.sqrt(share[i])
        metrics, rest = raw[row, 2 * size : 2 * size + count], 0.0
        mean, square, canopy_mean, canopy_square = 0.0, 0.0, 0.0, 0.0
        for i in range(size - 1, -1, -1):
            height = (edges[i] + edges[i + 1]) / 2
            raw[row, i], rest = rest, rest + share[i]
            mean, square = mean + share[i] * height, square + share[i] * height**2
            canopy_mean += share[i] * above[0, i] * height
            canopy_square += share[i] * above[0, i] * height**2
        for k in range(len(above)):
            cover = 0.0
            for i in range(size):
                cover += share[i] * above[k, i]
            metrics[len(levels) + k] = cover
        cover = metrics[len(levels)]
        metrics[-4], metrics[-3] = mean, np.sqrt(square)
        if cover > 1e-9:
            metrics[-2] = canopy_mean / cover
            metrics[-1] = np.sqrt(max(canopy_square / cover - metrics[-2] ** 2, 0.0))
            below, k = 0.0, 0
            for i in range(size):
                part, depth = share[i] * above[0, i], (edges[i + 1] - edges[i]) * above[0, i]
                below += part
                while k < len(levels) and levels[k] * cover < below:
                    metrics[k] = edges[i + 1] - depth * (below - levels[k] * cover) / part
                    k += 1
        for k in range(count):
            raw[row, 2 * size + count + k] = np.sqrt(max(metrics[k], 0.0))
    return raw
