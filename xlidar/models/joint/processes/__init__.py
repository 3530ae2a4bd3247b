"""Ways to compute with u and v, the joint model's two Gaussian processes.

u varies over place and height, and is the smooth part of the LiDAR profiles. v varies over place,
and is the part of the plots' response that the LiDAR cannot see.

In go `Observations`, the profiles and plots, and a `State`, one value of every parameter. Out come
the likelihood with its gradient, means and variances at new places, and joint draws there. Read
`process.py` first: it is all that the rest of xlidar may ask. `exact.py` is the plain algebra,
which `nearest/` (nearest neighbours) and `predictive/` (the reduced-rank predictive process)
approximate.
"""

from xlidar.models.joint.processes.exact import Exact
from xlidar.models.joint.processes.nearest import NearestNeighbor
from xlidar.models.joint.processes.predictive import PredictiveProcess
from xlidar.models.joint.processes.process import Process

# Under the names that saved fits use.
PROCESSES: dict[str, type[Process]] = {
    kind.__name__: kind for kind in (Exact, NearestNeighbor, PredictiveProcess)
}
