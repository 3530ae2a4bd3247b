"""Where more plots or footprints would help most.

A normal posterior's covariance does not depend on the values measured, so the worth of a
measurement is known beforehand. The covariance here has two parts: that of u and v given the
parameters, by dense kriging; and that of the parameters, as a few columns that every place shares.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.linalg import cholesky, solve_triangular

from xlidar.cube.fit_data import FitData
from xlidar.cube.targets import Target
from xlidar.cube.unlocated import is_located
from xlidar.cube.variables import ABOVE
from xlidar.evaluate.candidates import MEASURES, Candidates, place_keys, sample_candidates
from xlidar.evaluate.dense_kriging import DenseKriging
from xlidar.geo.georeference import georeference
from xlidar.models.contract import count_draws
from xlidar.options import check_choice, check_count, check_draws
from xlidar.predict.labels import provenance
from xlidar.threads import serial_blas
from xlidar.workers import gathering


@gathering()
def plan(fit: FitData, ds: xr.Dataset, n: int, measure: str, *, draws: int) -> xr.Dataset:
    check_choice("measure", measure, MEASURES)
    if measure == "lidar":
        fit.require_profiles("measure='lidar'")
    n, draws = check_count("n", n), check_draws(draws, least=2)
    target = fit.target(ds)
    sample = sample_candidates(fit, target, n, measure)
    with serial_blas():
        kriging = DenseKriging(fit, sample.places)
        outlook = _outlook(fit, kriging, sample, measure, draws)
        chosen = _choose(outlook, sample, n)
        variances = _variances(outlook, sample.weights, chosen)
        if measure == "plot":  # today's margin is in the draws, and shrinks with the rest
            margins = kriging.margins(sample.places, outlook.slope, chosen)
            variances = variances * max(1 - margins[0] / variances[0], 0.0) + margins
    sd = np.hypot(np.sqrt(np.minimum.accumulate(variances).clip(0)), outlook.shared_sd)

    name = fit.schema.response
    attrs = {"long_name": f"expected standard deviation of the mean {name}", "before": sd[0]}
    attrs |= {"units": fit.schema.units[name]} if name in fit.schema.units else {}
    found = _sites_at(ds, target, sample.cells[chosen])
    found["expected_sd"] = "space", sd[1:], attrs
    found["order"] = "space", np.arange(1, n + 1)
    found.attrs = provenance(fit) | {"measure": measure}
    return georeference(found, target.crs) if is_located(ds) else found


class _Outlook(NamedTuple):
    """Covariances of the responses, on their own scale, and of what a measurement would see."""

    variance: float  # of the candidates' sum
    slope: np.ndarray  # (place,), of the response on its transform
    cross: np.ndarray  # (response, measurement)
    among: np.ndarray  # (measurement, measurement), without noise
    noise: np.ndarray  # (measurement,)
    shared_sd: float = 0.0  # of their mean, by the error common to all plots, which none lowers


def _outlook(
    fit: FitData, kriging: DenseKriging, sample: Candidates, measure: str, draws: int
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
    mean = weights @ expected.mean(axis=1) / weights.sum()
    shared = mean * fit.schema.shared_errors.get(fit.schema.response, 0.0)
    variance = weights @ _sums(responses, weights)
    if measure == "plot":
        cross = moved @ measured.T + slope[:, None] * field
        return _Outlook(variance, slope, cross, measured @ measured.T + field, plots.noise, shared)
    # Of the parameters, a footprint tells of the trend in u alone.
    profiles = kriging.profiles(places)
    cross = kriging(plots, profiles, trends=True) + kriging.shared_noise * np.eye(len(places))
    among = kriging(profiles, profiles, trends=True)
    return _Outlook(variance, slope, slope[:, None] * cross, among, profiles.noise, shared)


def _sums(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over all the candidates. A place counts once in its own column, and elsewhere by weight."""
    return weights @ matrix - (weights - 1) * matrix.diagonal()


def _choose(outlook: _Outlook, sample: Candidates, n: int) -> list[int]:
    """The places in turn.

    A measurement lowers the sum of the responses' variances, and the variance of their sum. Each
    gain counts as a share of the best on offer. The first alone would go to rare kinds of forest.

    Trusted everywhere, a regression asks for its extremes, where it is least true. So covariances
    fade between places that are unlike, as if its coefficients drifted from one kind to another.

    A step of Cholesky's method takes a b' from the cross covariance C, where a and b are the chosen
    measurement's covariances over its sd. Only the columns' `_sums` of C and C^2 are kept current.
    """
    weights, keys, is_open = sample.weights, place_keys(sample.places.xy), sample.is_open.copy()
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
    axes = [axis for axis in "xy" if axis in ds.variables]
    if not set(dims) <= set(ds.dims):  # a single site, as `isel` leaves it
        ds = ds.expand_dims(dims).assign_coords({k: (dims, [ds[k].item()]) for k in axes})
    ds = ds.drop_dims(set(ds.dims) - set(dims)).drop_vars(["mask", ABOVE], errors="ignore")
    indices = (xr.Variable("space", each) for each in np.unravel_index(cells, shape))
    sites = ds.isel(dict(zip(dims, indices, strict=True))).set_coords(axes).compute()
    has_labels = target.is_grid or "space" in sites.coords
    return sites if has_labels else sites.assign_coords(space=cells)
