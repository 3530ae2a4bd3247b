"""What summaries, figures and the report call the places at which the response is known."""

from collections.abc import Container

from xlidar.cube.fit_data import FitData
from xlidar.cube.variables import FOOTPRINT_LABELS


def noun_of_cube(variables: Container[object], *, has_profiles: bool) -> str:
    """Either "footprint" or "plot", for sites that have these variables.

    Beside profiles a satellite's labels are the profiles', and the response is from field plots.
    """
    is_labelled = any(name in variables for name in FOOTPRINT_LABELS)
    return "footprint" if is_labelled and not has_profiles else "plot"


def noun_of_fit(fit: FitData) -> str:
    """Either "footprint", if the fitted response is a satellite's estimate, or "plot"."""
    if fit.model_errors:
        return "footprint"
    return noun_of_cube(fit.plots.columns, has_profiles=bool(fit.schema.signal))
