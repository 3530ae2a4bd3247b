"""The parameters as the processes see them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

OfU = tuple[float, float, float, float]  # sigma2_u, a, gamma and c, as kernels take them


@dataclass
class State:
    """One value of the parameters, or the gradient of a log density with respect to them.

    The signal is divided by each height's scale, so here u is stationary, and `tau2_z` and
    `beta_z` cover the measured heights only. The response is `loading @ u(s, support) + v(s)`
    plus its mean and noise.
    """

    sigma2_u: float
    a: float
    gamma: float
    c: float
    sigma2_v: float
    phi_v: float
    tau2_y: float
    tau2_z: np.ndarray  # (height,)
    loading: np.ndarray  # (support,)
    beta_z: np.ndarray  # (height, term)
    beta_y: np.ndarray  # (term,)

    @property
    def of_u(self) -> OfU:
        return float(self.sigma2_u), float(self.a), float(self.gamma), float(self.c)

    def add_of_u(self, gradient: OfU) -> None:
        self.sigma2_u += gradient[0]
        self.a += gradient[1]
        self.gamma += gradient[2]
        self.c += gradient[3]

    def zeros(self) -> Self:
        """A gradient to add to."""
        arrays = (self.tau2_z, self.loading, self.beta_z, self.beta_y)
        return type(self)(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, *(np.zeros(a.shape) for a in arrays))

    def add(self, other: Self) -> None:
        """Add another gradient to this one."""
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)
