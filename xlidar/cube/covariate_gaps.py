"""Which places are predicted though a covariate is unknown there, and what the user is told.

Clouds take bands away, and a map meets classes that no plot has. Leaving such ground out would
shrink every total. So the unknown values are filled, and the model widens those places' intervals.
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

_MOST_UNSEEN = 0.5  # of a target, before its classes are in doubt
_LACK_BANDS = Counted(
    "{count} place(s) lack some bands, as under clouds. They are predicted from the other bands "
    "and from the data nearby, with wider intervals."
)


def can_be_filled(covariates: Sequence[Covariate], values: Sequence[np.ndarray]) -> np.ndarray:
    """For each covariate's `values`, where it may be unknown: (covariate, place).

    That is anywhere for imagery; for another band, where its variable has some band; and for
    classes, where there is one.
    """
    has_a_band: dict[str, np.ndarray] = {}
    for each, own in zip(covariates, values, strict=True):
        if each.band:
            so_far = has_a_band.get(each.band.variable, np.False_)
            has_a_band[each.band.variable] = so_far | ~is_missing(own) | bool(each.resolution)
    return np.array(
        [
            has_a_band[each.band.variable] if each.band else ~is_missing(own) & bool(each.levels)
            for each, own in zip(covariates, values, strict=True)
        ]
    )


@dataclass(frozen=True)
class CovariateReader:
    """Turns a target's covariates into a design. It is small, and can be pickled."""

    covariates: tuple[Covariate, ...]
    filler: CovariateFiller | None  # unless nothing is ever filled

    @classmethod
    def of(cls, schema: Schema, sites: Sites) -> Self:
        fills = schema.fills_gaps and any(each.band or each.levels for each in schema.covariates)
        return cls(schema.covariates, CovariateFiller.of(sites) if fills else None)

    def __call__(
        self, values: Sequence[np.ndarray], count: int, where: Hashable = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which of `count` places can be predicted at; and for those, the design and which of its
        entries were filled, both (place, term). A note on those is left, given a tile `where`."""
        each = zip(self.covariates, values, strict=True)
        columns = [one.encode(own, takes_unseen=self.filler is not None) for one, own in each]
        design = np.hstack([np.ones((count, 1)), *columns])
        is_unknown = np.isnan(design)
        is_usable = ~is_unknown.any(axis=1)
        if self.filler is None or not len(rows := np.flatnonzero(~is_usable)):
            return is_usable, design[is_usable], is_unknown[is_usable]

        values = [own[rows] for own in values]
        lacks = np.array([np.isnan(own[rows]).any(axis=1) for own in columns])
        is_kept = (~lacks | can_be_filled(self.covariates, values)).all(axis=0)
        is_usable[rows] = is_kept
        if where is not None:
            self._leave_notes(lacks[:, is_kept], where)
        return is_usable, self.filler(design[is_usable]), is_unknown[is_usable]

    def _leave_notes(self, lacks: np.ndarray, where: Hashable) -> None:
        """`lacks` is (covariate, place)."""
        is_band = np.array([each.band is not None for each in self.covariates])
        if count := lacks[is_band].any(axis=0).sum():
            leave_note(_LACK_BANDS, where, count)
        for at in np.flatnonzero(~is_band & lacks.any(axis=1)):
            text = (
                f"{{count}} place(s) have a class of {self.covariates[at].name} that no fitted "
                "site has. They are predicted as if their class were unknown, with wider "
                "intervals. Mask them if they hold nothing, as water does."
            )
            leave_note(Counted(text), where, lacks[at].sum())


def check_classes(covariate: Covariate, values: np.ndarray) -> None:
    """Refuse a sample of a target's classes that are spelled or coded otherwise than the fit's."""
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
