"""The models. Sites go in as arrays; posterior draws and predictive distributions come out.

Read `contract.py` first. Each model is a folder with a class that meets it, and is listed here.
"""

from xlidar.models.contract import Model
from xlidar.models.factors.factor_model import FactorModel
from xlidar.models.joint.joint_model import JointModel

MODELS: dict[str, type[Model]] = {kind.NAME: kind for kind in (JointModel, FactorModel)}
DEFAULT_MODEL = FactorModel.NAME
