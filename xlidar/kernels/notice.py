"""Telling the user that kernels are being compiled, since nothing else moves meanwhile.

Numba reports each compilation, and none for code that it loads from its cache. A lazy map compiles
in Dask's threads, long after the call that made it, so one listener serves the whole process.
"""

import multiprocessing
import sys
from typing import Any

from numba.core import event

NOTICE = "xlidar is compiling for its first use. A new kind of step takes some seconds more, once."


class _Notice(event.Listener):
    """Shown once in a process, and never in a worker's, which cannot know what the user asked."""

    def __init__(self) -> None:
        self.is_due = True
        self.is_wanted = True

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        is_wanted = self.is_wanted and multiprocessing.parent_process() is None
        if self.is_due and is_wanted and module.startswith("xlidar.") and sys.stderr:
            from tqdm import tqdm

            self.is_due = False
            tqdm.write(NOTICE, file=sys.stderr)  # above any progress bar

    def on_end(self, _: Any) -> None:
        pass


_notice = _Notice()
event.register("numba:compile", _notice)


def show_compiling(shown: bool) -> None:
    """Follow the user's latest `progress`. It holds for steps that have no such option too."""
    _notice.is_wanted = shown
