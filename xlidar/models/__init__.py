"""The statistical models. Field plots and LiDAR profiles go in as arrays (`sites.py`); posterior
draws and predictive distributions come out.

Read `contract.py` first: it is the interface that the rest of xlidar uses. Each model is a folder
with a class that implements it, and is listed here in `MODELS`, by the name that `fit(model=)`
takes. `factors/` regresses the response, such as biomass, on summaries of the LiDAR profile.
`joint/` models the whole profile and the response together. The other files serve both.
"""

from xlidar.models.contract import Model
from xlidar.models.factors.factor_model import FactorModel
from xlidar.models.joint.joint_model import JointModel

MODELS: dict[str, type[Model]] = {kind.NAME: kind for kind in (JointModel, FactorModel)}
DEFAULT_MODEL = FactorModel.NAME
