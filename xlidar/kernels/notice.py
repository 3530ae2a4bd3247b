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
    """Prints the notice once in a process. A worker's process never does, since it cannot know
    whether the user asked for progress."""

    def __init__(self) -> None:
        self.is_due = True  # until it has been shown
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
    """Say whether the notice is wanted, by the user's latest option `progress`. That holds too for
    later steps, which have no such option."""
    _notice.is_wanted = shown
