"""Warn when too much of a map, or of a set of points, is unlike anything that was fitted.

A place's novelty comes from `support.py`. It is above 1 where the place lies beyond what the plots
cover: in a covariate, in a trait of its LiDAR profile such as height, in a further signal such as a
spectrum, or in their combination. Each of those is a cause. Every tile counts its novel places and
leaves the counts as a note. The notes of all the tiles are summed, and give one warning at most.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np

from xlidar.cube.support import Support
from xlidar.models.sites import Places, Sites
from xlidar.workers import leave_note

NOVELTY_LEVELS = (1.0, 1.5, 2.0)  # of novelty: slight, clear and gross
# The golden ratio less one. Its multiples, modulo 1, spread evenly and never fall in step with the
# rows of a tile.
_GOLDEN = (5**0.5 - 1) / 2


def too_novel(plots: int, places: float, slight: float, clear: float, gross: float) -> bool:
    """Whether enough of the `places` are novel to be worth a warning, given the count of `plots`.

    `slight`, `clear` and `gross` count the places beyond each of `NOVELTY_LEVELS`. Some places
    always lie a little beyond the plots, and the fewer the plots, the more do.
    """
    usual = places * (0.06 + 2 / plots)
    return bool(
        slight > usual + 3 * np.sqrt(usual) + 2
        or clear > places * max(0.1, 2 / plots)
        or gross > places * max(0.005, 0.3 / plots)
    )


@dataclass(frozen=True)
class _NoveltyWarning:
    """Words the warning, from the counts summed over all the tiles."""

    causes: tuple[str, ...]
    advice: tuple[str, ...]  # a sentence for each cause, which may be empty
    plots: int  # how many were fitted

    def __call__(self, places: float, *counts: float) -> str | None:
        """Return the warning, or None. `counts` are by level of novelty, and then by cause."""
        slight, clear, gross = counts[: len(NOVELTY_LEVELS)]
        by_cause = counts[len(NOVELTY_LEVELS) :]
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
    """Estimates how many of a tile's places are novel, from a sample of them."""

    support: Support
    warning: _NoveltyWarning

    @classmethod
    def of(cls, support: Support, sites: Sites) -> Self:
        design = sites.design[sites.has_plot]
        advice = [""] * len(support.traits.names)
        advice += [" Check that it has the fitted units and calibration."] * len(support.spectra)
        for column, term in enumerate(support.terms, 1):
            values = design[:, column]
            advice.append(f" The plots have {term} from {values.min():.4g} to {values.max():.4g}.")
        return cls(support, _NoveltyWarning(support.causes, (*advice, ""), len(design)))

    def __call__(self, places: Places, sample_size: int, where: Hashable) -> None:
        """Check up to `sample_size` of the places, and leave a note for the tile `where`."""
        if not (count := len(places)) or len(self.support.causes) == 1:
            return
        if count > sample_size:
            places = places[(np.arange(sample_size) * _GOLDEN % 1 * count).astype(int)]
        by_cause = self.support.by_cause(places)
        novelty = by_cause.max(axis=1)
        novel = np.flatnonzero(novelty > 1)
        # The last cause, an unseen combination, says least. It is blamed only if no other applies.
        single_causes = by_cause[novel, :-1]
        causes = np.where(
            single_causes.max(axis=1) > 1, single_causes.argmax(axis=1), single_causes.shape[1]
        )
        counts = [
            *((novelty > level).sum() for level in NOVELTY_LEVELS),
            *np.bincount(causes, minlength=by_cause.shape[1]),
        ]
        leave_note(self.warning, where, count, *(np.array(counts) * count / len(places)))
