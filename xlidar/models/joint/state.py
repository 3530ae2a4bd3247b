"""The joint model's parameters, in the form that its likelihoods and predictors take.

In the joint model, the LiDAR signal z(s, x) at a place s and a height x is a regression plus a
Gaussian process u(s, x) plus noise. The response y(s) of a field plot is a regression plus
`loading @ u`, a weighted sum of u over height, plus a process v(s) that the LiDAR cannot see, plus
noise.

`equations.py` makes a `State` from parameters in the user's units, and the likelihoods and
predictors in `processes/` compute with it. `covariance.py` has the covariance functions.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

GneitingParameters = tuple[float, float, float, float]  # sigma2_u, a, gamma and c, for numba


@dataclass
class State:
    """One value of the parameters, or the gradient of a log density with respect to them.

    At each height the signal is divided by a scale, by default its standard deviation there, so
    here u is stationary. `tau2_z` and `beta_z` cover only the heights at which the signal is
    measured. The "support" lists those, and then any others at which the response depends on u.
    """

    sigma2_u: float  # the variance of u
    a: float  # the decay of u's correlation over squared height
    gamma: float  # the interaction of distance and height in u's correlation
    c: float  # the decay of u's correlation over distance
    sigma2_v: float  # the variance of v
    phi_v: float  # the decay of v's correlation over distance
    tau2_y: float  # the variance of the response's noise
    tau2_z: np.ndarray  # (height,), the variance of the signal's noise
    loading: np.ndarray  # (support,), the weight of u in the response at each height
    beta_z: np.ndarray  # (height, term), the signal's coefficients: intercept, then covariates
    beta_y: np.ndarray  # (term,), the response's regression coefficients

    @property
    def u_parameters(self) -> GneitingParameters:
        """The parameters of u's covariance, which is Gneiting's space-time family."""
        return float(self.sigma2_u), float(self.a), float(self.gamma), float(self.c)

    def add_gneiting_gradient(self, gradient: GneitingParameters) -> None:
        """Add a gradient for `u_parameters` to this gradient."""
        self.sigma2_u += gradient[0]
        self.a += gradient[1]
        self.gamma += gradient[2]
        self.c += gradient[3]

    def zeros(self) -> Self:
        """Return a gradient of zeros with this state's shapes, to add to."""
        arrays = (self.tau2_z, self.loading, self.beta_z, self.beta_y)
        return type(self)(
            0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, *(np.zeros(array.shape) for array in arrays)
        )

    def add(self, other: Self) -> None:
        """Add another gradient to this one."""
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)
