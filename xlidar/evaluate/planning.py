"""Choose where more plots or LiDAR footprints would help most. This is `Fit.plan`.

A normal posterior's covariance does not depend on the values measured, so the worth of a
measurement is known beforehand. Places are chosen greedily from a weighted sample of the user's
candidates. Out come the chosen places in order, each with the sd that the candidates' mean response
is expected to have once it is measured.

The covariance has two parts. One is that of the spatial processes given the parameters, from
`dense_kriging.py`: u, which LiDAR sees, and v, which only plots see. The other is that of the
parameters, from posterior draws of the expected response.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.linalg import cholesky, solve_triangular

from xlidar.cube.fit_data import FitData
from xlidar.cube.targets import Target
from xlidar.cube.unlocated import is_located
from xlidar.cube.variables import ABOVE_TOP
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
    """Return the `n` best places of `ds` for a `measure`, "plot" or "lidar". See `Fit.plan`."""
    check_choice("measure", measure, MEASURES)
    if measure == "lidar":
        fit.require_profiles("measure='lidar'")
    n = check_count("n", n)
    draws = check_draws(draws, least=2)
    target = fit.target(ds)
    sample = sample_candidates(fit, target, n, measure)
    with serial_blas():
        kriging = DenseKriging(fit, sample.places)
        covariances = _covariances(fit, kriging, sample, measure, draws)
        chosen = _choose(covariances, sample, n)
        variances = _variances_of_mean(covariances, sample.weights, chosen)
        if measure == "plot":
            # A margin is the variance added by kriging from only the nearest plots. The present
            # one is already in the draws, so it is scaled out before each step's own is added.
            margins = kriging.margins(sample.places, covariances.slope, chosen)
            variances = variances * max(1 - margins[0] / variances[0], 0.0) + margins
    sd = np.hypot(np.sqrt(np.minimum.accumulate(variances).clip(0)), covariances.shared_sd)

    name = fit.schema.response
    attrs = {"long_name": f"expected standard deviation of the mean {name}", "before": sd[0]}
    attrs |= {"units": fit.schema.units[name]} if name in fit.schema.units else {}
    result = _sites_at(ds, target, sample.cells[chosen])
    result["expected_sd"] = "space", sd[1:], attrs
    result["order"] = "space", np.arange(1, n + 1)
    result.attrs = provenance(fit) | {"measure": measure}
    return georeference(result, target.crs) if is_located(ds) else result


class _Covariances(NamedTuple):
    """Covariances of the responses at the sampled places, and of a measurement at each of them.

    Responses are in their own units, and measurements on the transformed scale.
    """

    variance: float  # of the sum of the responses over all the candidates
    slope: np.ndarray  # (place,), the derivative of the response by its transform
    cross: np.ndarray  # (response, measurement)
    among: np.ndarray  # (measurement, measurement), without noise
    noise: np.ndarray  # (measurement,), its variance
    shared_sd: float = 0.0  # of the mean, from the error common to all plots, which no plan lowers


def _covariances(
    fit: FitData, kriging: DenseKriging, sample: Candidates, measure: str, draws: int
) -> _Covariances:
    """Work out the covariances, taking the response as locally linear in its transform."""
    link = fit.model.link
    places = sample.places
    weights = sample.weights
    expected = fit.simulator(min(draws, count_draws(fit.draws))).expected(places, 1)
    transformed = link.forward(expected)
    plots = kriging.plots(places)
    field = kriging(plots, plots)
    centre = transformed.mean(axis=1)
    sd = np.sqrt(field.diagonal() + plots.noise + transformed.var(axis=1))
    slope = (link.inverse(centre + sd) - link.inverse(centre - sd)) / (2 * sd)
    # Centred draws (place, draw), whose outer products are the covariances due to the parameters.
    response_spread, transformed_spread = (
        (values - values.mean(axis=1, keepdims=True)) / np.sqrt(values.shape[1])
        for values in (expected, transformed)
    )
    response_covariance = (
        response_spread @ response_spread.T
        + slope[:, None] * (field + np.diag(plots.noise)) * slope
    )
    mean = weights @ expected.mean(axis=1) / weights.sum()
    shared_sd = mean * fit.schema.shared_errors.get(fit.schema.response, 0.0)
    variance = weights @ _weighted_column_sums(response_covariance, weights)
    if measure == "plot":
        cross = response_spread @ transformed_spread.T + slope[:, None] * field
        return _Covariances(
            variance,
            slope,
            cross,
            transformed_spread @ transformed_spread.T + field,
            plots.noise,
            shared_sd,
        )
    # Among the parameters, a LiDAR footprint informs only the trend in u.
    profiles = kriging.profiles(places)
    cross = kriging(plots, profiles, trends=True) + kriging.shared_noise * np.eye(len(places))
    among = kriging(profiles, profiles, trends=True)
    return _Covariances(variance, slope, slope[:, None] * cross, among, profiles.noise, shared_sd)


def _weighted_column_sums(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Estimate each column's sum over all the candidates, from a matrix over the sample.

    A place counts by its weight, except in its own column, where it counts once.
    """
    return weights @ matrix - (weights - 1) * matrix.diagonal()


def _choose(covariances: _Covariances, sample: Candidates, n: int) -> list[int]:
    """Choose `n` of the sample's open places, the best first, and return their rows.

    A measurement lowers the sum of the responses' variances, and the variance of their sum. Each of
    the two gains counts as a share of the best on offer. The first alone would favour rare kinds of
    forest.

    A regression that is trusted everywhere asks for its extremes, where it is least true. So
    covariances are made to fade between unlike places, as if its coefficients drifted from one kind
    of forest to another.

    Conditioning on a measurement is a step of Cholesky's method. It subtracts a b' from the cross
    covariance C, where a and b are the measurement's covariances with the responses and with the
    other measurements, over its sd. Only the weighted column sums of C and of C^2 are kept current.
    """
    weights = sample.weights
    keys = place_keys(sample.places.xy)
    is_open = sample.is_open.copy()
    # The variance of the difference between two places' measurements.
    dissimilarity = np.add.outer(*[covariances.among.diagonal()] * 2) - 2 * covariances.among
    mean_dissimilarity = weights @ dissimilarity @ weights / weights.sum() ** 2
    likeness = np.exp(-0.5 * dissimilarity / (mean_dissimilarity or 1.0))
    cross = likeness * covariances.cross
    among = likeness * covariances.among + np.diag(covariances.noise)
    sums = weights @ cross
    squares = weights @ cross**2
    cross_diagonal = cross.diagonal().copy()
    variances = among.diagonal().copy()
    a, b = np.zeros((2, n, len(weights)))
    chosen = []
    for step in range(n):
        rows = np.flatnonzero(is_open)
        gain_at_places = (squares - (weights - 1) * cross_diagonal**2)[rows] / variances[rows]
        gain_in_total = (sums - (weights - 1) * cross_diagonal)[rows] ** 2 / variances[rows]
        best = int(
            rows[
                np.argmax(
                    gain_at_places * gain_in_total.max() + gain_in_total * gain_at_places.max()
                )
            ]
        )
        chosen.append(best)
        is_open &= keys != keys[best]

        past_a = a[:step]
        past_b = b[:step]
        a[step] = (cross[:, best] - past_b[:, best] @ past_a) / np.sqrt(variances[best])
        b[step] = (among[best] - past_b[:, best] @ past_b) / np.sqrt(variances[best])
        weighted = weights * a[step]
        projected = weighted @ cross - past_a @ weighted @ past_b
        squares += b[step] * (weighted @ a[step] * b[step] - 2 * projected)
        sums -= weighted.sum() * b[step]
        cross_diagonal -= a[step] * b[step]
        variances -= b[step] ** 2
    return chosen


def _variances_of_mean(
    covariances: _Covariances, weights: np.ndarray, chosen: list[int]
) -> np.ndarray:
    """Return the variance of the candidates' mean, at first and after each measurement: (n + 1,).

    This is under the model itself, without the fading that `_choose` adds.
    """
    among = covariances.among[np.ix_(chosen, chosen)] + np.diag(covariances.noise[chosen])
    with_total = _weighted_column_sums(covariances.cross, weights)[chosen]
    whitened = solve_triangular(cholesky(among, lower=True), with_total, lower=True)
    return (covariances.variance - np.append(0.0, whitened**2).cumsum()) / weights.sum() ** 2


def _sites_at(ds: xr.Dataset, target: Target, cells: np.ndarray) -> xr.Dataset:
    """Return the candidates at `cells` of the flattened target, as points along `space`.

    They keep the variables that have one value at each place.
    """
    dims, shape = tuple(target.sizes), tuple(target.sizes.values())
    axes = [axis for axis in "xy" if axis in ds.variables]
    if not set(dims) <= set(ds.dims):  # a single site, as `isel` leaves it
        ds = ds.expand_dims(dims).assign_coords({k: (dims, [ds[k].item()]) for k in axes})
    ds = ds.drop_dims(set(ds.dims) - set(dims)).drop_vars(["mask", ABOVE_TOP], errors="ignore")
    indices = (xr.Variable("space", each) for each in np.unravel_index(cells, shape))
    sites = ds.isel(dict(zip(dims, indices, strict=True))).set_coords(axes).compute()
    has_labels = target.is_grid or "space" in sites.coords
    return sites if has_labels else sites.assign_coords(space=cells)
