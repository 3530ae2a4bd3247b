"""Choose the word, "plot" or "footprint", for the places at which the response is known.

Summaries, figures and the report use it. The response is usually measured in field plots. It may
instead be a satellite's estimate for each laser footprint, such as GEDI's biomass, which shows in
labels such as `shot_number` among the variables of the fitted Dataset (the cube).
"""

from collections.abc import Container

from xlidar.cube.fit_data import FitData
from xlidar.cube.variables import FOOTPRINT_LABELS


def noun_of_cube(variables: Container[object], *, has_profiles: bool) -> str:
    """Return "footprint" or "plot", for a cube that has variables of these names.

    If the cube has LiDAR profiles, a satellite's labels belong to those, and the response is from
    field plots.
    """
    is_labelled = any(name in variables for name in FOOTPRINT_LABELS)
    return "footprint" if is_labelled and not has_profiles else "plot"


def noun_of_fit(fit: FitData) -> str:
    """Return "footprint" if the fitted response is a satellite's estimate, and otherwise "plot"."""
    if fit.model_errors:
        return "footprint"
    return noun_of_cube(fit.plots.columns, has_profiles=bool(fit.schema.signal))
