"""The distribution of each place's change between two dates.

The two transformed responses are jointly normal, but the difference of what comes back from them
has no closed form. So it is summarised from an even lattice of points, with no random numbers.
"""

import numpy as np
from scipy.special import ndtri

from xlidar.models.contract import Layer, Moments
from xlidar.models.factors.cokriging import Cokriging, System, both_loads
from xlidar.models.factors.kriging import Items
from xlidar.models.factors.mapping import FactorPredictor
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
        dates, found = (places.before, places.after), {}
        for key, cokriging in zip(self.layers, self._system.cokrigings, strict=False):
            if self.layers[key].dim:
                change = self._plain(dates[1])[key].mean - self._plain(dates[0])[key].mean
            else:
                change = self._differences(cokriging, dates)[None]
            found[key] = Moments(
                change * places.has_aged[:, None], np.broadcast_to(0.0, change.shape)
            )
        return found

    def _differences(self, cokriging: Cokriging, dates: tuple[Places, Places]) -> np.ndarray:
        """(place, point). The lattice's finer axis is turned to where the change is steepest."""
        (centre, spread), link = cokriging.response.standardisation, cokriging.response.link
        mean, sd, correlation = joint_normal(cokriging, dates)
        mean, sd = centre + spread * mean, spread * sd
        rise = link.inverse(mean + 2 * sd) - link.inverse(mean - 2 * sd)
        # Each date is a unit vector in the plane, as a complex number.
        units = np.exp(1j * np.outer([0, 1], np.arccos(correlation.clip(-1, 1))))
        units *= np.exp(-1j * np.angle(rise[1] * units[1] - rise[0] * units[0]))
        slopes = sd[..., None] * np.stack([units.real, units.imag], axis=-1)
        before, after = link.inverse(mean[..., None] + slopes @ self._points)
        return after - before


def joint_normal(cokriging: Cokriging, dates: tuple[Places, Places]) -> tuple[np.ndarray, ...]:
    """t's means and sds (date, place), and their correlation.

    A kriging error is uncorrelated with all that it was kriged from. So the covariance of two is
    that of one with the other's true value, if the one has the more data, as a blind place does.
    """
    field, count = cokriging.response.field, len(dates[0])
    mean, variance, cross = np.empty((3, 2, count))
    moved = np.empty((2, count, cokriging.draws.theta.shape[1]))
    on_u = [cokriging.load_on_u(each) for each in dates]
    for own, other in ((0, 1), (1, 0)):
        twins = Items(field.locate(dates[other]), both_loads(on_u[other]), np.zeros(count))
        for rows, terms in cokriging.groups(dates[own]):
            mean[own, rows], variance[own, rows], moved[own, rows] = cokriging.normal(terms)
            cross[own, rows] = cokriging.linear(terms, terms.load, twins.at(rows))[1]
    covariance = np.where(on_u[0] > 0, *cross) + np.vecdot(*moved)
    return mean, np.sqrt(variance), covariance / np.sqrt(variance.prod(axis=0))
