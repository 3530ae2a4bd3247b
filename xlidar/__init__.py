"""Forest biomass maps with honest uncertainty, from sparse LiDAR and a few field plots.

The names listed here and the accessor `ds.lidarbhm` are the public interface. Every other module
is private, and may change.
"""

from xlidar import accessor, datasets  # noqa: F401  (importing the accessor registers it)
from xlidar.cube.combine import combine
from xlidar.cube.percentiles import from_percentiles
from xlidar.datasets.simulation import simulate
from xlidar.errors import ConvergenceWarning, XlidarError, XlidarWarning
from xlidar.evaluate.folds import SpatialBlocks
from xlidar.fit import Fit, compare, load
from xlidar.geo.grid import grid
from xlidar.geo.transect import transect
from xlidar.io.plots import read_plots
from xlidar.lidar.canopy.reader import read_chm
from xlidar.lidar.point_clouds.reader import read_las
from xlidar.lidar.satellites.atl08 import read_atl08
from xlidar.lidar.satellites.gedi import read_gedi
from xlidar.models.distributions import InverseGamma, LogNormal, Normal, Uniform
from xlidar.models.joint.processes.exact import Exact
from xlidar.models.joint.processes.nearest import NearestNeighbor
from xlidar.models.joint.processes.predictive import PredictiveProcess
from xlidar.version import __version__

__all__ = [
    "ConvergenceWarning",
    "Exact",
    "Fit",
    "InverseGamma",
    "LogNormal",
    "NearestNeighbor",
    "Normal",
    "PredictiveProcess",
    "SpatialBlocks",
    "Uniform",
    "XlidarError",
    "XlidarWarning",
    "__version__",
    "combine",
    "compare",
    "datasets",
    "from_percentiles",
    "grid",
    "load",
    "read_atl08",
    "read_chm",
    "read_gedi",
    "read_las",
    "read_plots",
    "simulate",
    "transect",
]
