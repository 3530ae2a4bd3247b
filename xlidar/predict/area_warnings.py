"""The warnings of `Fit.aggregate`: of ground that is left out, and of areas with no estimate.

An area is a polygon or a zone that a total is asked for, on the target (the grid or points that are
predicted). `Regions` lists the areas, one for each of its `labels`, and then any pieces of ground
where they overlap. `warn_later` collects a warning, to be shown once the call ends. `doubt` raises
an error, unless the user has passed its first argument to `accept=`.
"""

import numpy as np
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.cube.units import may_need_an_area
from xlidar.doubts import doubt
from xlidar.errors import Message, Option
from xlidar.predict.regions import Regions
from xlidar.workers import warn_later


def report_ground_left_out(
    regions: Regions,
    cover: np.ndarray,
    size: np.ndarray,
    unmasked: np.ndarray,
    most_left_out: float,
) -> None:
    """Warn of any ground that is left out, unless the user's mask asked for that.

    `size` and `unmasked` (region,) are the hectares or points that were predicted, and that the
    mask keeps. `cover` is needed only for polygons on a grid. It breaks each region's hectares down
    in several ways, and `cover[:, 0, 0, 0]` is all that lie on the grid. Gaps in the covariates are
    refused if they take more than the share `most_left_out` of an area.
    """
    # `coverage` is the polygons laid over the grid. It is None for zones, or a target of points.
    on_grid, coverage = regions.target.is_grid, regions.coverage
    # `name` lists the chosen areas for a message, and gives "" if there are none.
    if empty := regions.name(size == 0):
        advice = (
            " A mask from xlidar.grid goes by pixel centres: for polygons smaller than a pixel, "
            "use grid.drop_vars('mask')."
        )
        warn_later(
            f"There is no predicted {'pixel' if on_grid else 'point'} in {empty}: they are empty, "
            "outside the target, masked or without covariates. Their results are NaN."
            + (advice if coverage else "")
        )
    has_gaps = (size > 0) & (size < (1 - 1e-9) * unmasked)
    if gaps := regions.name(has_gaps):
        names = ", ".join(each.name for each in regions.target.reader.schema.covariates)
        amount = np.sum(
            (unmasked - size)[: len(regions.labels)], where=has_gaps[: len(regions.labels)]
        )
        finding = (
            f"{amount:,.6g} {'ha' if on_grid else 'point(s)'} of {gaps} lack a covariate "
            f"({names}), and are left out of the results."
        )
        if short := regions.name(has_gaps & (size < (1 - most_left_out) * unmasked)):
            cause = f" That is over {most_left_out:.0%} of {short}. Fill the gaps, or mask them."
            doubt("covariate-gaps", finding, cause)
        warn_later(finding)
    if not coverage:
        return
    hectares_on_grid = cover[:, 0, 0, 0]
    # `coverage.hectares` are the polygons' whole areas, on the grid or off it.
    if cut := regions.name((size > 0) & (hectares_on_grid < 0.999 * coverage.hectares)):
        warn_later(
            f"Parts of {cut} reach outside the grid. Their results are for the part inside; "
            "compare hectares with polygon_hectares."
        )


def report_missing_estimates(
    fit: FitData, areas: xr.Dataset, regions: Regions, size: np.ndarray
) -> None:
    """Warn of a response that has no totals, and of areas whose plots give no estimate.

    `areas` holds the results, and `size` (region,) the hectares or points that were predicted.
    """
    # The `schema` describes the fitted variables. `categories` is empty for a numeric response.
    for response, _, categories in fit.schema.responses:
        units = fit.schema.units_of(response)
        # Units such as kg "may need an area", since they could be those of a whole plot's amount.
        if "hectares" in areas and not categories and may_need_an_area(units):
            warn_later(
                f"{response} is in {units}, which is not known as an amount per area, so it has "
                "means but no totals. If it is each plot's own amount, divide it by the plot's "
                "area. Then fit it in units such as Mg/ha."
            )
        # Design-based results have a variable "reason", which says why an area has no estimate.
        # With several responses, each has its own, under a prefix.
        if (name := f"{fit.schema.prefix(response)}reason") not in areas:
            continue
        if (lacking := (areas[name].values != "") & (size[: len(regions.labels)] > 0)).any():
            warn_later(
                Message(
                    f"There is no estimate for {regions.name(lacking)}. The variable {name} says "
                    f"why, such as: {areas[name].values[lacking][0]}. Join small areas, or use ",
                    Option("estimator", "model"),  # spelled for Python or for the command line
                    ".",
                )
            )
