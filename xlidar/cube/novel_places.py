"""Telling the user when too much of a target is unlike anything fitted."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np

from xlidar.cube.support import Support
from xlidar.models.sites import Places, Sites
from xlidar.workers import leave_note

LEVELS = (1.0, 1.5, 2.0)  # of novelty: slight, clear and gross
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and fall in step with no row of a tile


def too_novel(plots: int, places: float, slight: float, clear: float, gross: float) -> bool:
    """Whether the counts beyond each of `LEVELS` are worth a warning.

    Some places always lie a little beyond the plots, and the more the fewer the plots.
    """
    usual = places * (0.06 + 2 / plots)
    return bool(
        slight > usual + 3 * np.sqrt(usual) + 2
        or clear > places * max(0.1, 2 / plots)
        or gross > places * max(0.005, 0.3 / plots)
    )


@dataclass(frozen=True)
class _Novel:
    causes: tuple[str, ...]
    advice: tuple[str, ...]
    plots: int

    def __call__(self, places: float, *counts: float) -> str | None:
        (slight, clear, gross), by_cause = counts[: len(LEVELS)], counts[len(LEVELS) :]
        if not too_novel(self.plots, places, slight, clear, gross):
            return None
        cause = int(np.argmax(by_cause))
        advice = self.advice[cause]
        share = f"{100 * slight / places:.{0 if slight > 0.02 * places else 1}f}%"
        return (
            f"{share} of the {places:,.0f} place(s) are unlike anything fitted, mostly in "
            f"{self.causes[cause]}, so their values and intervals are extrapolated.{advice} "
            "predict(support=True) shows where."
        )


@dataclass(frozen=True)
class NoveltyCheck:
    """Leaves notes on a tile's novelty, from a sample of its places."""

    support: Support
    novel: _Novel

    @classmethod
    def of(cls, support: Support, sites: Sites) -> Self:
        design = sites.design[sites.has_plot]
        advice = [""] * len(support.traits.names)
        advice += [" Check that it has the fitted units and calibration."] * len(support.spectra)
        for column, term in enumerate(support.terms, 1):
            values = design[:, column]
            advice.append(f" The plots have {term} from {values.min():.4g} to {values.max():.4g}.")
        return cls(support, _Novel(support.causes, (*advice, ""), len(design)))

    def __call__(self, places: Places, most: int, where: Hashable) -> None:
        if not (count := len(places)) or len(self.support.causes) == 1:
            return
        if count > most:
            places = places[(np.arange(most) * _GOLDEN % 1 * count).astype(int)]
        by_cause = self.support.by_cause(places)
        novelty = by_cause.max(axis=1)
        novel = np.flatnonzero(novelty > 1)
        # Whatever is out of range is in an unseen combination too, which says less.
        alone = by_cause[novel, :-1]
        causes = np.where(alone.max(axis=1) > 1, alone.argmax(axis=1), alone.shape[1])
        counts = [
            *((novelty > level).sum() for level in LEVELS),
            *np.bincount(causes, minlength=by_cause.shape[1]),
        ]
        leave_note(self.novel, where, count, *(np.array(counts) * count / len(places)))
