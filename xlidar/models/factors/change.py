"""The distribution of each place's change between two dates.

The two transformed responses are jointly normal, but the difference of what comes back from them
has no closed form. So it is summarised from an even lattice of points, with no random numbers.
"""

import numpy as np
from scipy.special import ndtri

from xlidar.models.contract import Layer, Moments
from xlidar.models.factors.kriging import Items
from xlidar.models.factors.predictor import FactorPredictor
from xlidar.models.factors.residual_kriging import ResidualKriging, System, both_loads
from xlidar.models.factors.responses import Amount
from xlidar.models.mixtures import summarise_points
from xlidar.models.sites import Places, Revisits

_POINTS, _STRIDE = 377, 233  # Fibonacci's numbers give the most even lattice


def _lattice() -> np.ndarray:
    """Points (2, point) whose mean is zero and whose covariance is the identity."""
    ranks = np.arange(_POINTS) - _POINTS // 2
    points = ndtri((np.array([ranks, _STRIDE * ranks]) / _POINTS + 0.5) % 1)
    return np.linalg.solve(np.linalg.cholesky(np.cov(points, bias=True)), points)


class ChangePredictor:
    """A `Predictor` at `Revisits`. For classes it gives the change in their probabilities."""

    components = _POINTS

    def __init__(self, system: System) -> None:
        self._system, self._plain, self._points = system, FactorPredictor(system), _lattice()
        self.draws, number = self._plain.draws, Layer(units="response", summarise=summarise_points)
        self.layers = {
            key: each if each.dim else number for key, each in self._plain.layers.items()
        }

    def __call__(self, places: Places) -> dict[str, Moments]:
        assert isinstance(places, Revisits)
        dates = places.before, places.after
        found = {}
        for key, response, own in zip(
            self.layers, self._system.responses, self._system.slices, strict=True
        ):
            if isinstance(response, Amount):
                change = self._differences(response, self._system.krigings[own.start], dates)[None]
            else:
                change = self._plain(dates[1])[key].mean - self._plain(dates[0])[key].mean
            no_variance = np.broadcast_to(0.0, change.shape)
            found[key] = Moments(change * places.has_aged[:, None], no_variance)
        return found

    def _differences(
        self, response: Amount, kriging: ResidualKriging, dates: tuple[Places, Places]
    ) -> np.ndarray:
        """(place, point). The lattice's finer axis is turned to where the change is steepest."""
        mean, sd, correlation = joint_normal(kriging, dates)
        (high,), (low,) = (response.values((mean + z * sd)[None]) for z in (2, -2))
        rise = high - low
        # Each date is a unit vector in the plane, as a complex number.
        units = np.exp(1j * np.outer([0, 1], np.arccos(correlation.clip(-1, 1))))
        units *= np.exp(-1j * np.angle(rise[1] * units[1] - rise[0] * units[0]))
        slopes = sd[..., None] * np.stack([units.real, units.imag], axis=-1)
        ((before, after),) = response.values((mean[..., None] + slopes @ self._points)[None])
        return after - before


def joint_normal(kriging: ResidualKriging, dates: tuple[Places, Places]) -> tuple[np.ndarray, ...]:
    """The outcome's means and sds (date, place), and their correlation.

    A kriging error is uncorrelated with all that it was kriged from. So the covariance of two is
    that of one with the other's true value, if the one has the more data. A place that lacks a
    signal has more, since it is kriged from profiles too.
    """
    field = kriging.equation.field
    count = len(dates[0])
    mean, variance, cross = np.empty((3, 2, count))
    slopes = np.empty((2, count, kriging.draws.theta.shape[1]))
    on_u = [kriging.load_on_u(each) for each in dates]
    for own, other in ((0, 1), (1, 0)):
        twins = Items(field.locate(dates[other]), both_loads(on_u[other]), np.zeros(count))
        for rows, located in kriging.locate(dates[own]):
            mean[own, rows], variance[own, rows], slopes[own, rows] = kriging.normal(located)
            cross[own, rows] = kriging.error_covariance(located, twins.at(rows))
    covariance = np.where(on_u[0] > 0, *cross) + np.vecdot(*slopes)
    return mean, np.sqrt(variance), covariance / np.sqrt(variance.prod(axis=0))
