"""One progress bar for terminals and notebooks, and the caveat on a run that was cut short."""

import warnings
from typing import Any

from xlidar.kernels.notice import show_compiling

INTERRUPTED = "Sampling was interrupted"


def progress_bar(name: str, total: int, shown: bool, *, unit: str = "draw") -> Any:
    """A tqdm bar. `shown` also decides whether the user is told when numba compiles."""
    show_compiling(shown)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a notebook has no widgets; it gets a bar of text
        from tqdm.auto import tqdm
    return tqdm(total=total, desc=name, unit=unit, disable=not shown)


def interrupted(chains: int, draws: int) -> str:
    """The caveat on a run that Ctrl-C cut short."""
    return f"{INTERRUPTED}: the fit has only {chains} chain(s) of {draws} draws."
