"""Where more plots or footprints would help most.

A normal posterior's covariance does not depend on the values measured, so the worth of a
measurement is known beforehand. The covariance here has two parts: that of u and v given the
parameters, by dense kriging; and that of the parameters, as a few columns that every place shares.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.array.core import slices_from_chunks
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xlidar.cube.fit_data import FitData
from xlidar.cube.targets import ABOVE, BlockReader, Target
from xlidar.errors import InputError
from xlidar.geo.georeference import georeference
from xlidar.models.contract import count_draws, thin
from xlidar.models.sites import Places, concatenate
from xlidar.options import check_choice, check_count
from xlidar.predict.chunks import choose_chunks, chunked
from xlidar.predict.labels import provenance
from xlidar.threads import serial_blas
from xlidar.workers import gathering

_MEASURES = {"plot": "a plot", "lidar": "LiDAR"}
_SAMPLE = 2_000  # candidates that stand for the rest; and the most sites in a plan
_FITTED = 1_500  # plots, and profiles, beyond which neighbours are merged
_FEW = 100  # candidates, that are enough for a mean of kriging weights
_COVARIANCE_DRAWS = 50
_SEASON, _DAYS = 0.75, 0.005  # years, within which a site is not visited again, and is unchanged
_LEAST_NOISE = 1e-4  # of the processes' variance; it covers the error of interpolating them


@gathering()
def plan(fit: FitData, ds: xr.Dataset, n: int, measure: str, *, draws: int) -> xr.Dataset:
    check_choice("measure", measure, _MEASURES)
    n, draws = check_count("n", n), check_count("draws", draws, least=2)
    target, sites = fit.target(ds), fit.model.sites
    taken = _Visits.of(
        fit, sites[sites.has_plot if measure == "plot" else sites.has_profile], _SEASON
    )
    size = max(_SAMPLE, 2 * min(n, _SAMPLE))
    sample = _Sampler(target.reader, measure == "lidar", taken, size).of(target)
    _check_room(sample, n, measure)
    with serial_blas():
        kriging = _Kriging(fit, sample.places)
        outlook = _outlook(fit, kriging, sample, measure, draws)
        chosen = _choose(outlook, sample, n)
        variances = _variances(outlook, sample.weights, chosen)
        if measure == "plot":  # today's margin is in the draws, and shrinks with the rest
            margins = kriging.margins(sample.places, outlook.slope, chosen)
            variances = variances * max(1 - margins[0] / variances[0], 0.0) + margins
    sd = np.sqrt(np.minimum.accumulate(variances).clip(0))

    name = fit.schema.response
    attrs = {"long_name": f"expected standard deviation of the mean {name}", "before": sd[0]}
    attrs |= {"units": fit.schema.units[name]} if name in fit.schema.units else {}
    found = _sites_at(ds, target, sample.cells[chosen])
    found["expected_sd"] = "space", sd[1:], attrs
    found["order"] = "space", np.arange(1, n + 1)
    found.attrs = provenance(fit) | {"measure": measure}
    return georeference(found, target.crs)


class _Sample(NamedTuple):
    """Some of the open candidates, where one may measure, and some of the others."""

    cells: np.ndarray  # (place,), each one's position in the flattened target
    places: Places
    is_open: np.ndarray  # (place,)
    counts: np.ndarray  # of all the candidates: those that are not open, and those that are

    @property
    def weights(self) -> np.ndarray:
        """How many candidates each place stands for."""
        kinds = self.is_open.astype(int)
        return self.counts[kinds] / np.bincount(kinds)[kinds]


class _Visits(NamedTuple):
    """Where some sites are and, in a fit that has a time, when."""

    keys: np.ndarray
    dated: KDTree | None  # in which a place and a date that count as theirs are within one
    scale: np.ndarray

    @classmethod
    def of(cls, fit: FitData, sites: Places, years: float) -> "_Visits":
        scale = np.array([1e6, 1e6, 1 / years])
        dated = KDTree(_in_time(sites) * scale) if fit.schema.time else None
        return cls(_keys(sites.xy), dated, scale)

    def include(self, places: Places) -> np.ndarray:
        found = pd.Index(_keys(places.xy)).isin(self.keys)
        if self.dated is not None:
            found[found] = self.dated.query(_in_time(places[found]) * self.scale)[0] < 1
        return found


def _in_time(places: Places) -> np.ndarray:
    return np.column_stack([places.xy, places.design[:, -1]])


@dataclass(frozen=True)
class _Sampler:
    """Keeps the candidates whose positions have the least hashes, so that chunks play no part."""

    reader: BlockReader
    wants_lidar: bool
    taken: _Visits  # the fitted sites that have the measurement
    size: int

    def of(self, target: Target) -> _Sample:
        chunks, shape = choose_chunks(target, None, 1), tuple(target.sizes.values())
        arrays = {name: each.to_delayed() for name, each in chunked(target, chunks).items()}
        sampler, parts = dask.delayed(self, traverse=False), []
        tiles = np.ndindex(*map(len, chunks))
        for tile, window in zip(tiles, slices_from_chunks(chunks), strict=True):
            block = {
                name: blocks[*np.mod(tile, blocks.shape[: len(tile)]), ...].item()
                for name, blocks in arrays.items()
            }
            parts.append(sampler.read(block, window, shape))
        while len(parts) > 1:  # a tree, so that the tiles' samples are not all held at once
            parts = [sampler.merge(*parts[at : at + 16]) for at in range(0, len(parts), 16)]
        return parts[0].compute()

    def read(self, block: dict[str, np.ndarray], window: Any, shape: tuple[int, ...]) -> _Sample:
        active, places = self.reader(block)
        corner = np.array([each.start for each in window])
        cells = np.ravel_multi_index((np.argwhere(active) + corner).T, shape)
        is_open = ~self.taken.include(places)
        if self.wants_lidar:
            is_open &= ~places.has_profile
        return self._thin(_Sample(cells, places, is_open, np.bincount(is_open, minlength=2)))

    def merge(self, *parts: _Sample) -> _Sample:
        cells, places, is_open, counts = zip(*parts, strict=True)
        joined = np.concatenate(cells), concatenate(*places), np.concatenate(is_open)
        return self._thin(_Sample(*joined, np.sum(counts, axis=0)))

    def _thin(self, sample: _Sample) -> _Sample:
        order = np.argsort(pd.util.hash_array(sample.cells.astype(np.int64)))
        is_open = sample.is_open[order]
        kept = np.append(order[is_open][: self.size], order[~is_open][: _SAMPLE // 2])
        return _Sample(sample.cells[kept], sample.places[kept], sample.is_open[kept], sample.counts)


def _keys(xy: np.ndarray) -> np.ndarray:
    """One number for each place."""
    return xy[:, 0] + 1j * xy[:, 1]


def _check_room(sample: _Sample, n: int, measure: str) -> None:
    (taken, room), what = sample.counts, _MEASURES[measure]
    if not taken + room:
        raise InputError("Every candidate is masked or lacks a covariate, so none can be chosen.")
    if not room:
        raise InputError(
            f"All {taken:,} candidate(s) have {what} already, so measure={measure!r} has nowhere "
            "to go. Give candidates that lack it, such as a grid from xlidar.grid."
        )
    if n > _SAMPLE and room >= n:
        raise InputError(f"n is {n:,}, but a plan has {_SAMPLE:,} sites at most. Plan in stages.")
    places = len(np.unique(_keys(sample.places.xy[sample.is_open])))
    if n > places:
        raise InputError(
            f"n is {n:,}, but the candidates have only {room if n > _SAMPLE else places:,} "
            f"distinct place(s) that are unmasked, have every covariate and lack {what}."
        )


class _Values(NamedTuple):
    """Each is a weighted sum of u and v, plus independent noise."""

    xy: np.ndarray  # (value, 2)
    design: np.ndarray  # (value, term)
    loads: np.ndarray  # (value, 2), on u and v
    noise: np.ndarray  # (value,)
    blur: np.ndarray  # (value,), the mean squared distance from xy of the sites that it averages


class _Kriging:
    """The covariance of u and v given the parameters, the fitted sites and the places' profiles."""

    def __init__(self, fit: FitData, places: Places) -> None:
        sites = fit.model.sites
        extent = np.hypot(*np.ptp(np.vstack([sites.xy, places.xy]), axis=0)) or 1.0
        self._distances = np.append(0.0, extent * np.geomspace(1e-8, 1, 4096))
        self._prior = fit.model.covariances(thin(fit.draws, _COVARIANCE_DRAWS), self._distances)
        self._variance = self._prior.u[0] + self._prior.v[0]
        self._design, profiles = sites.design, sites[sites.has_profile]
        self._scanned = _Visits.of(fit, profiles, _DAYS)

        plots = sites[sites.has_plot]
        error = fit.model.link.error_variance(plots.response, plots.response_sd)
        self._plots = self._merged(self.plots(plots, error))
        known = [self._plots, self._merged(self.profiles(profiles))]
        if not self._prior.has_e:
            is_new = places.has_profile & ~self._scanned.include(places)
            known.append(self.profiles(places[is_new]))
        self._known = _Values(*map(np.concatenate, zip(*known, strict=True)))
        among = self._between(self._known, self._known)
        among[np.diag_indices_from(among)] += self._known.noise
        self._root = cholesky(among, lower=True, overwrite_a=True)

    def plots(self, places: Places, error: Any = 0.0) -> _Values:
        prior, is_seen = self._prior, places.has_profile | self._scanned.include(places)
        loads = np.column_stack([~(is_seen & prior.has_e), np.ones(len(places))])
        noise = prior.noise + error + prior.e * (~is_seen & prior.has_e)
        return _Values(places.xy, places.design, loads, self._floor(noise), 0 * noise)

    def profiles(self, places: Places) -> _Values:
        loads, noise = np.tile([1.0, 0.0], (len(places), 1)), np.full(len(places), self._prior.e)
        return _Values(places.xy, places.design, loads, self._floor(noise), 0 * noise)

    @property
    def shared_noise(self) -> float:
        """The covariance of a profile's noise with that of a plot at its place."""
        return self._prior.e * self._prior.has_e

    def __call__(self, these: _Values, those: _Values, *, trends: bool = False) -> np.ndarray:
        """Without the values' noise. With `trends`, u and v each have an unknown one."""
        left = self._whiten(self._between(self._known, these))
        right = left if those is these else self._whiten(self._between(self._known, those))
        covariance = self._between(these, those) - left.T @ right
        if trends:
            fitted = self._whiten(self._terms(self._known))
            precision = fitted.T @ fitted + np.eye(fitted.shape[1])
            unknown = np.linalg.solve(precision, self._terms(those).T - fitted.T @ right)
            covariance += (self._terms(these) - left.T @ fitted) @ unknown
        return covariance

    def margins(self, places: Places, slope: np.ndarray, chosen: list[int]) -> np.ndarray:
        """What kriging from few plots adds to the mean's variance, before and after each new one.

        The part of a prediction that is not kriged rests on the intercept, which v keeps uncertain.
        Among all the plots that part would dwindle, but among the nearest each displaces another.
        """
        count, fitted = self._prior.nearest, len(self._plots.xy)
        if count is None:
            return np.zeros(1)
        both = zip(self._plots, self.plots(places[chosen]), strict=True)
        plots, some = _Values(*map(np.concatenate, both)), self.plots(places[:_FEW])
        plots, some = (each._replace(loads=each.loads * (0, 1)) for each in (plots, some))
        among, cross = (
            self._between(plots, plots) + np.diag(plots.noise),
            self._between(some, plots),
        )
        slope, rows = slope[:_FEW] / len(cross), np.arange(len(cross))[:, None]
        sides = np.column_stack([np.ones(len(among)), slope @ cross])
        ones, pulled = solve_triangular(cholesky(among, lower=True), sides, lower=True).T
        dense, precision = np.cumsum([ones * pulled, ones**2], axis=1)[:, fitted - 1 :]
        near, local = np.tile(np.arange(fitted - 1), (len(cross), 1)), []
        for last in range(fitted - 1, len(among)):
            near = np.insert(near, 0, last, axis=1)
            near = near[rows, np.argsort(-cross[rows, near])[:, :count]]
            found = np.linalg.solve(
                among[near[..., None], near[:, None]], cross[rows, near][..., None]
            )
            local.append(slope @ found.sum(axis=(1, 2)))
        return ((slope.sum() - local) ** 2 - (slope.sum() - dense) ** 2) / precision

    def _merged(self, values: _Values) -> _Values:
        """With the mean of each square in place of its values, if they are too many.

        What varies within a square joins the noise, and averages out with it.
        """
        if len(values.xy) <= _FITTED:
            return values
        offsets = values.xy - values.xy.min(axis=0)
        side = (offsets.max() or 1.0) / _FITTED
        years = values.design[:, -1] * any(self._prior.ageing)
        dates = 2 * _FITTED * pd.factorize(years // max(np.ptp(years) / 7.5, 1.0))[0]
        while (squares := pd.factorize(_keys(offsets // side) + dates)[0]).max() >= _FITTED:
            side *= 1.1
        counts = np.bincount(squares)

        def mean(each: np.ndarray) -> np.ndarray:
            return pd.DataFrame(each).groupby(squares).mean().to_numpy()

        xy, design, loads = map(mean, values[:3])
        blur = mean((values.xy - xy[squares]) ** 2).sum(axis=1)
        apart = np.sqrt(2 * blur)
        within = [table[0] - np.interp(apart, self._distances, table) for table in self._prior[:2]]
        noise = mean(values.noise)[:, 0] + np.vecdot(loads, np.transpose(within))
        return _Values(xy, design, loads, self._floor(noise / counts), blur)

    def _between(self, these: _Values, those: _Values) -> np.ndarray:
        squared = cdist(these.xy, those.xy, "sqeuclidean") + these.blur[:, None] + those.blur
        distances, total = np.sqrt(squared, out=squared), np.zeros(squared.shape)
        each = zip(self._prior[:2], self._prior.ageing, these.loads.T, those.loads.T, strict=True)
        for table, ageing, rows, columns in each:
            if rows.any() and columns.any():
                term = np.interp(distances, self._distances, table) * rows[:, None] * columns
                if ageing:
                    term *= np.exp(-ageing * np.abs(these.design[:, -1:] - those.design[:, -1]))
                total += term
        return total

    def _terms(self, values: _Values) -> np.ndarray:
        """Of the two trends, for standard normal coefficients: (value, 2 term)."""
        fitted = self._design[:, 1:]
        slopes = (values.design[:, 1:] - fitted.mean(axis=0)) / fitted.std(axis=0)
        terms = np.hstack([values.design[:, :1], slopes / np.sqrt(max(fitted.shape[1], 1))])
        scale = np.sqrt(self._variance + self._prior.noise + self._prior.e)
        return scale * np.hstack([terms * load[:, None] for load in values.loads.T])

    def _whiten(self, matrix: np.ndarray) -> np.ndarray:
        return solve_triangular(self._root, matrix, lower=True)

    def _floor(self, noise: np.ndarray) -> np.ndarray:
        return np.maximum(noise, _LEAST_NOISE * self._variance)


class _Outlook(NamedTuple):
    """Covariances of the responses, on their own scale, and of what a measurement would see."""

    variance: float  # of the candidates' sum
    slope: np.ndarray  # (place,), of the response on its transform
    cross: np.ndarray  # (response, measurement)
    among: np.ndarray  # (measurement, measurement), without noise
    noise: np.ndarray  # (measurement,)


def _outlook(
    fit: FitData, kriging: _Kriging, sample: _Sample, measure: str, draws: int
) -> _Outlook:
    """The response is taken to be linear in its transform, with a slope at each place."""
    link, places, weights = fit.model.link, sample.places, sample.weights
    expected = fit.simulator(min(draws, count_draws(fit.draws))).expected(places, 1)
    transformed, plots = link.forward(expected), kriging.plots(places)
    field = kriging(plots, plots)
    middle = transformed.mean(axis=1)
    sd = np.sqrt(field.diagonal() + plots.noise + transformed.var(axis=1))
    slope = (link.inverse(middle + sd) - link.inverse(middle - sd)) / (2 * sd)
    moved, measured = (
        (each - each.mean(axis=1, keepdims=True)) / np.sqrt(each.shape[1])
        for each in (expected, transformed)
    )
    responses = moved @ moved.T + slope[:, None] * (field + np.diag(plots.noise)) * slope
    variance = weights @ _sums(responses, weights)
    if measure == "plot":
        cross = moved @ measured.T + slope[:, None] * field
        return _Outlook(variance, slope, cross, measured @ measured.T + field, plots.noise)
    # Of the parameters, a footprint tells of the trend in u alone.
    profiles = kriging.profiles(places)
    cross = kriging(plots, profiles, trends=True) + kriging.shared_noise * np.eye(len(places))
    among = kriging(profiles, profiles, trends=True)
    return _Outlook(variance, slope, slope[:, None] * cross, among, profiles.noise)


def _sums(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over all the candidates. A place counts once in its own column, and elsewhere by weight."""
    return weights @ matrix - (weights - 1) * matrix.diagonal()


def _choose(outlook: _Outlook, sample: _Sample, n: int) -> list[int]:
    """The places in turn.

    A measurement lowers the sum of the responses' variances, and the variance of their sum. Each
    gain counts as a share of the best on offer. The first alone would go to rare kinds of forest.

    Trusted everywhere, a regression asks for its extremes, where it is least true. So covariances
    fade between places that are unlike, as if its coefficients drifted from one kind to another.

    A step of Cholesky's method takes a b' from the cross covariance C, where a and b are the chosen
    measurement's covariances over its sd. Only the columns' `_sums` of C and C^2 are kept current.
    """
    weights, keys, is_open = sample.weights, _keys(sample.places.xy), sample.is_open.copy()
    unlike = np.add.outer(*[outlook.among.diagonal()] * 2) - 2 * outlook.among
    usual = weights @ unlike @ weights / weights.sum() ** 2
    likeness = np.exp(-0.5 * unlike / (usual or 1.0))
    cross, among = likeness * outlook.cross, likeness * outlook.among + np.diag(outlook.noise)
    sums, squares = weights @ cross, weights @ cross**2
    own, left = cross.diagonal().copy(), among.diagonal().copy()
    a, b = np.zeros((2, n, len(weights)))
    chosen = []
    for step in range(n):
        rows = np.flatnonzero(is_open)
        for_each = (squares - (weights - 1) * own**2)[rows] / left[rows]
        for_all = (sums - (weights - 1) * own)[rows] ** 2 / left[rows]
        best = int(rows[np.argmax(for_each * for_all.max() + for_all * for_each.max())])
        chosen.append(best)
        is_open &= keys != keys[best]

        past_a, past_b = a[:step], b[:step]
        a[step] = (cross[:, best] - past_b[:, best] @ past_a) / np.sqrt(left[best])
        b[step] = (among[best] - past_b[:, best] @ past_b) / np.sqrt(left[best])
        weighted = weights * a[step]
        pulled = weighted @ cross - past_a @ weighted @ past_b
        squares += b[step] * (weighted @ a[step] * b[step] - 2 * pulled)
        sums -= weighted.sum() * b[step]
        own -= a[step] * b[step]
        left -= b[step] ** 2
    return chosen


def _variances(outlook: _Outlook, weights: np.ndarray, chosen: list[int]) -> np.ndarray:
    """Of the candidates' mean, before any measurement and after each, under the model itself."""
    among = outlook.among[np.ix_(chosen, chosen)] + np.diag(outlook.noise[chosen])
    told = solve_triangular(
        cholesky(among, lower=True), _sums(outlook.cross, weights)[chosen], lower=True
    )
    return (outlook.variance - np.append(0.0, told**2).cumsum()) / weights.sum() ** 2


def _sites_at(ds: xr.Dataset, target: Target, cells: np.ndarray) -> xr.Dataset:
    """The candidates at some positions, with all that has one value at each, over `space`."""
    dims, shape = tuple(target.sizes), tuple(target.sizes.values())
    if not ds["x"].ndim:  # a single site, as `isel` leaves it
        ds = ds.expand_dims(dims).assign_coords({k: (dims, [ds[k].item()]) for k in "xy"})
    ds = ds.drop_dims(set(ds.dims) - set(dims)).drop_vars(["mask", ABOVE], errors="ignore")
    indices = (xr.Variable("space", each) for each in np.unravel_index(cells, shape))
    sites = ds.isel(dict(zip(dims, indices, strict=True))).set_coords(["x", "y"]).compute()
    has_labels = target.is_grid or "space" in sites.coords
    return sites if has_labels else sites.assign_coords(space=cells)
