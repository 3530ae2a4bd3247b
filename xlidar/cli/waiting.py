"""Show a status line whenever the command has printed nothing for a few seconds.

The line names the present step and the seconds spent on it. Steps that can count their work have
progress bars of their own. This covers the rest, such as reading a large file, finding the
posterior's mode, or compiling with numba, in which even a bar stands still.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from threading import Event, RLock, Thread
from typing import Any, TextIO

from numba.core import event

_PATIENCE = 3.0  # seconds of silence before the status is shown
_BETWEEN_LINES = 15.0  # seconds, in a log, where a line cannot be redrawn
_TICK = 0.5  # seconds between checks


class Waiting:
    """Stands in for standard error, and fills its silences with the present step and its time."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._lock = RLock()
        self._step = "Starting"
        self._step_began = self._last_written = time.monotonic()
        self._patience = _PATIENCE
        self._open_line = 0  # characters that a bar has left on the present line
        self._drawn = 0  # characters of the status that is on the terminal now
        self.compilations = 0  # that are under way

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def begin(self, step: str) -> None:
        """Name what is waited for from now on."""
        with self._lock:
            self._step = step
            self._step_began = time.monotonic()
            self._patience = _PATIENCE

    def write(self, text: str) -> int:
        with self._lock:
            if not text:
                return self._stream.write(text)
            self.erase()
            count = self._stream.write(text)
            self._last_written = time.monotonic()
            self._open_line = len(text.rpartition("\n")[2].rpartition("\r")[2])
            return count

    def erase(self) -> None:
        """Take the status line off the terminal."""
        with self._lock:
            if self._drawn:
                self._stream.write(f"\r{' ' * self._drawn}\r")
                self._drawn = 0

    def tick(self, now: float) -> None:
        """Show the status line, if it is due at this time of the monotonic clock."""
        with self._lock:
            if now - self._last_written < self._patience or now - self._step_began < 1:
                return
            cause = ", compiling for the first use" if self.compilations else ""
            status = f"  {self._step}{cause}: {now - self._step_began:.0f} s"
            if self._stream.isatty():
                self._drawn = max(len(status), self._drawn, self._open_line)
                self._stream.write(f"\r{status:<{self._drawn}}")
            else:
                self._stream.write("\n" * bool(self._open_line) + f"{status}\n")
                self._last_written = now
                self._patience = _BETWEEN_LINES
            self._open_line = 0
            self._stream.flush()


class _Compilations(event.Listener):
    """Counts numba's compilations. Code that is loaded from its cache raises no such event."""

    def __init__(self, waiting: Waiting) -> None:
        self._waiting = waiting

    def on_start(self, _: Any) -> None:
        self._waiting.compilations += 1

    def on_end(self, _: Any) -> None:
        self._waiting.compilations -= 1


@contextmanager
def showing_waits() -> Iterator[Waiting]:
    """Watch standard error from a thread of its own, until the block ends."""
    waiting: Any = Waiting(sys.stderr)
    has_ended = Event()

    def watch() -> None:
        while not has_ended.wait(_TICK):
            waiting.tick(time.monotonic())

    watcher = Thread(target=watch, daemon=True)
    with redirect_stderr(waiting), event.install_listener("numba:compile", _Compilations(waiting)):
        watcher.start()
        try:
            yield waiting
        finally:
            has_ended.set()
            watcher.join()
            waiting.erase()
