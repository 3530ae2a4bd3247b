"""What `aggregate` says of ground that it leaves out, and of areas that get no estimate."""

import numpy as np
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.cube.units import may_need_an_area
from xlidar.doubts import doubt
from xlidar.errors import Message, Option
from xlidar.predict.regions import Regions
from xlidar.workers import warn_later


def report_losses(
    regions: Regions, cover: np.ndarray, size: np.ndarray, unmasked: np.ndarray, most: float
) -> None:
    """Warn of any ground that is left out, unless a mask asked for that.

    Gaps in the covariates are refused if they take more than the share `most` of an area.
    """
    on_grid, coverage = regions.target.is_grid, regions.coverage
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
    if gaps := regions.name(lost := (size > 0) & (size < (1 - 1e-9) * unmasked)):
        names = ", ".join(each.name for each in regions.target.reader.schema.covariates)
        amount = np.sum((unmasked - size)[: len(regions.labels)], where=lost[: len(regions.labels)])
        finding = (
            f"{amount:,.6g} {'ha' if on_grid else 'point(s)'} of {gaps} lack a covariate "
            f"({names}), and are left out of the results."
        )
        if short := regions.name(lost & (size < (1 - most) * unmasked)):
            cause = f" That is over {most:.0%} of {short}. Fill the gaps, or mask them."
            doubt("covariate-gaps", finding, cause)
        warn_later(finding)
    if coverage and (
        cut := regions.name((size > 0) & (cover[:, 0, 0, 0] < 0.999 * coverage.hectares))
    ):
        warn_later(
            f"Parts of {cut} reach outside the grid. Their results are for the part inside; "
            "compare hectares with polygon_hectares."
        )


def report_missing_estimates(
    fit: FitData, areas: xr.Dataset, regions: Regions, size: np.ndarray
) -> None:
    """Warn of a response that has no totals, and of areas whose plots give no estimate."""
    for response, _, categories in fit.schema.outcomes:
        units = fit.schema.units_of(response)
        if "hectares" in areas and not categories and may_need_an_area(units):
            warn_later(
                f"{response} is in {units}, which is not known as an amount per area, so it has "
                "means but no totals. If it is each plot's own amount, divide it by the plot's "
                "area. Then fit it in units such as Mg/ha."
            )
        if (name := f"{fit.schema.prefix(response)}reason") not in areas:
            continue
        if (lacking := (areas[name].values != "") & (size[: len(regions.labels)] > 0)).any():
            warn_later(
                Message(
                    f"There is no estimate for {regions.name(lacking)}. The variable {name} says "
                    f"why, such as: {areas[name].values[lacking][0]}. Join small areas, or use ",
                    Option("estimator", "model"),
                    ".",
                )
            )
