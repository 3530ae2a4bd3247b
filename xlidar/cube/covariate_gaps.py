"""Decide which places are predicted though a covariate is unknown there, and tell the user.

Clouds take bands of imagery away, and a map meets classes that no plot has. Leaving such ground out
would shrink every total. So the unknown values are filled with their mean given the other
covariates, and the model widens those places' intervals.

In go the covariates of a target, the points or grid to predict at. Out comes the design matrix,
which has a column for each term of the regression. `doubt` raises an error that the user can
override with `accept=`.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from xlidar.cube.schema import Covariate, Schema, is_missing
from xlidar.doubts import doubt
from xlidar.errors import InputError
from xlidar.models.filled_covariates import CovariateFiller
from xlidar.models.sites import Sites
from xlidar.workers import Counted, leave_note

_MOST_UNSEEN = 0.5  # the share of a target that may be in classes unknown to the fit
_LACK_BANDS = Counted(
    "{count} place(s) lack some bands, as under clouds. They are predicted from the other bands "
    "and from the data nearby, with wider intervals."
)


def can_be_filled(covariates: Sequence[Covariate], values: Sequence[np.ndarray]) -> np.ndarray:
    """Return where each covariate could be filled if it were unknown: (covariate, place).

    Imagery can be filled anywhere. A band of another variable can be filled where that variable has
    at least one band. A categorical covariate can be filled where it has a class, which may be one
    that the fit has not seen. Any other covariate is never filled.
    """
    has_a_band: dict[str, np.ndarray] = {}
    for covariate, column in zip(covariates, values, strict=True):
        if covariate.band:
            so_far = has_a_band.get(covariate.band.variable, np.False_)
            has_a_band[covariate.band.variable] = (
                so_far | ~is_missing(column) | bool(covariate.resolution)
            )
    return np.array(
        [
            has_a_band[covariate.band.variable]
            if covariate.band
            else ~is_missing(column) & bool(covariate.levels)
            for covariate, column in zip(covariates, values, strict=True)
        ]
    )


@dataclass(frozen=True)
class CovariateReader:
    """Turns a target's covariates into a design matrix. It is small, and can be pickled."""

    covariates: tuple[Covariate, ...]
    filler: CovariateFiller | None  # None if this fit fills nothing

    @classmethod
    def of(cls, schema: Schema, sites: Sites) -> Self:
        fills = schema.fills_gaps and any(each.band or each.levels for each in schema.covariates)
        return cls(schema.covariates, CovariateFiller.of(sites) if fills else None)

    def __call__(
        self, values: Sequence[np.ndarray], count: int, where: Hashable = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Encode each covariate's `values` at `count` places, and fill what can be filled.

        Returns which places can be predicted at (count,), and for those the design matrix and which
        of its entries were filled, both (place, term). If `where` identifies a tile, the filled
        places are counted towards a warning.
        """
        columns = [
            covariate.encode(array, takes_unseen=self.filler is not None)
            for covariate, array in zip(self.covariates, values, strict=True)
        ]
        design = np.hstack([np.ones((count, 1)), *columns])
        is_unknown = np.isnan(design)
        is_usable = ~is_unknown.any(axis=1)
        if self.filler is None or not len(rows := np.flatnonzero(~is_usable)):
            return is_usable, design[is_usable], is_unknown[is_usable]

        values = [array[rows] for array in values]
        lacks = np.array([np.isnan(array[rows]).any(axis=1) for array in columns])
        is_kept = (~lacks | can_be_filled(self.covariates, values)).all(axis=0)
        is_usable[rows] = is_kept
        if where is not None:
            self._leave_notes(lacks[:, is_kept], where)
        return is_usable, self.filler(design[is_usable]), is_unknown[is_usable]

    def _leave_notes(self, lacks: np.ndarray, where: Hashable) -> None:
        """Count the filled places towards warnings.

        `lacks` (covariate, place) marks what was filled.
        """
        is_band = np.array([each.band is not None for each in self.covariates])
        if count := lacks[is_band].any(axis=0).sum():
            leave_note(_LACK_BANDS, where, count)
        for index in np.flatnonzero(~is_band & lacks.any(axis=1)):
            text = (
                f"{{count}} place(s) have a class of {self.covariates[index].name} that no fitted "
                "site has. They are predicted as if their class were unknown, with wider "
                "intervals. Mask them if they hold nothing, as water does."
            )
            leave_note(Counted(text), where, lacks[index].sum())


def check_classes(covariate: Covariate, values: np.ndarray) -> None:
    """Refuse a target whose classes, judged by a sample, are spelled or coded unlike the fit's."""
    assert covariate.levels is not None
    values = values[~is_missing(values)]
    unseen = covariate.unseen_levels(values)
    fitted = {str(each).strip().casefold() for each in covariate.levels}
    finding = (
        f"The covariate {covariate.name} has {unseen[:5]}, but the fit knows only "
        f"{list(covariate.levels)}."
    )
    if any(str(each).strip().casefold() in fitted for each in unseen):
        raise InputError(f"{finding} Spell each class as the fitted cube does.")
    is_unseen = np.isnan(covariate.encode(values, takes_unseen=True)).any(axis=1)
    if unseen and is_unseen.mean() > _MOST_UNSEEN:
        doubt("unseen-classes", f"{finding} That is most of the target. Recode them, or mask them.")
