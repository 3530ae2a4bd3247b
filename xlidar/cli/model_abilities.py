"""What the model that `--model` names can do.

The command asks before it reads any LiDAR, so that it can refuse at once what the fit would refuse
much later. Each function takes the options of `fit` or `map`.
"""

from collections.abc import Mapping
from typing import Any

from xlidar.models import MODELS


def model_takes(options: Mapping[str, Any], name: str) -> bool:
    """Whether the model has this option of `ds.lidarbhm.fit`, such as "groups" or "time"."""
    return name in MODELS[options["model"]].OPTIONS


def model_needs_profiles(options: Mapping[str, Any]) -> bool:
    """Whether the model cannot be fitted without LiDAR profiles."""
    return MODELS[options["model"]].NEEDS_PROFILES


def model_takes_any_variables(options: Mapping[str, Any]) -> bool:
    """Whether the model can fit several responses, classes, and signals beside the LiDAR."""
    return MODELS[options["model"]].TAKES_ANY_VARIABLES
