"""One warning for all the tiles of a map, wherever their Dask tasks run.

A task that finds something worth a warning leaves a note, with counts such as that of the pixels
concerned. The notes are added up into one warning at the end of a `gathering`, which xlidar opens
around its own computations. When the user computes a lazy map, a Dask callback adds them up on a
local scheduler, and a plugin (`scheduler_notes.py`) on a cluster.
"""

import pickle
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any
from uuid import uuid4
from weakref import WeakSet

import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback

from xlidar.errors import Message, XlidarWarning, warn

# A message, or a function that takes the summed counts and words them if they are worth it.
Topic = str | Callable[..., str | None]
# A topic; where the tile is, so that one that is read twice counts once; and the tile's counts.
Note = tuple[Topic, Hashable, tuple[float, ...]]

# The notes of each gathering that is open in this context, with the innermost last.
_IN_CONTEXT: ContextVar[tuple[list[Note], ...]] = ContextVar("notes", default=())
# The notes of every open gathering in the process, for threads that do not inherit the context.
_IN_PROCESS: dict[int, list[Note]] = {}
_CONNECTED: WeakSet[Any] = WeakSet()  # workers whose scheduler has the plugin


@dataclass(frozen=True)
class Counted:
    """A topic that is always worth saying. The count goes where the text has {count}."""

    text: str

    def __call__(self, count: float) -> str:
        return self.text.replace("{count}", f"{count:,.0f}")


def leave_note(topic: Topic, where: Hashable, *counts: float) -> None:
    """Leave a `Note` for whoever computes this task. If nobody gathers them, say it at once."""
    note = topic, where, tuple(map(float, counts))
    if gatherings := _IN_CONTEXT.get():
        gatherings[-1].append(note)
    elif worker := _cluster_worker():
        _send(worker, note)
    elif others := list(_IN_PROCESS.values()):
        others[-1].append(note)
    else:
        _say([note])


def warn_later(message: str) -> None:
    """Add a line to the warning of the present `gathering`."""
    leave_note(message, None)


def warn_from_task(message: str, where: Hashable = None) -> None:
    """Warn once for all tiles, with their number. `where` tells this tile from the others."""
    leave_note(message, where or uuid4())


@contextmanager
def gathering(*, quiet: bool = False, local: bool = False) -> Iterator[None]:
    """Give one warning for all the notes left inside, or none if `quiet`. It also decorates.

    Work that is `local` leaves any cluster alone.
    """
    with _from_cluster(None if local else _active_client()) as remote:
        _open()
        try:
            yield
        finally:
            here = _close()
    if not quiet:
        _say([*here, *remote])


def gather_when_computed() -> None:
    """Have Dask's local schedulers gather too. Whatever builds tasks that leave notes calls it."""
    _AROUND_COMPUTE.register()


def _open(*_: Any) -> None:
    """Begin a gathering."""
    notes: list[Note] = []
    _IN_PROCESS[id(notes)] = notes
    _IN_CONTEXT.set((*_IN_CONTEXT.get(), notes))


def _close() -> list[Note]:
    """End the innermost gathering, and return its notes."""
    *outer, notes = _IN_CONTEXT.get()
    _IN_CONTEXT.set(tuple(outer))
    return _IN_PROCESS.pop(id(notes))


def _finish(graph: Any, state: Any, failed: bool) -> None:
    """Dask calls this when a local computation ends."""
    notes = _close()
    if not failed:
        _say(notes)


_AROUND_COMPUTE = Callback(start=_open, finish=_finish)


def _say(notes: list[Note]) -> None:
    """Warn, or hand the notes to a gathering that is still open."""
    if gatherings := _IN_CONTEXT.get():
        gatherings[-1].extend(notes)
    elif message := _summarise(notes):
        if _cluster_worker():  # a plain warning would stay in the worker's log
            sys.modules["distributed"].warn(message, XlidarWarning)
        else:
            warn(message)


def _summarise(notes: list[Note]) -> str:
    """A line for each topic that has something to say. Notes with equal topics add up."""
    topics: dict[Topic, dict[Hashable, tuple[float, ...]]] = {}
    for topic, where, counts in notes:
        topics.setdefault(topic, {})[where] = counts
    lines = (_word(topic, list(tiles.values())) for topic, tiles in topics.items())
    return Message.joined("\n", sorted(filter(None, lines)))


def _word(topic: Topic, tiles: list[tuple[float, ...]]) -> str | None:
    """The line for one topic, from the counts of each tile that left a note on it."""
    if callable(topic):
        return topic(*np.sum(tiles, axis=0))
    return Message(topic, f" This concerns {len(tiles):,} tiles." if len(tiles) > 1 else "")


@contextmanager
def _from_cluster(client: Any) -> Iterator[list[Note]]:
    """A list that, at the end, holds the notes from the client's cluster, if there is one."""
    notes: list[Note] = []
    if client is None:
        yield notes
        return
    from xlidar.scheduler_notes import NoteKeeper, collect, reserve

    client.register_plugin(NoteKeeper(_summarise))
    client.run_on_scheduler(reserve, client.id)
    try:
        yield notes
    finally:
        if client.status == "running":
            notes += client.run_on_scheduler(collect, client.id)


def _send(worker: Any, note: Note) -> None:
    """Send a note to the scheduler. It travels ahead of the task's result, in the same stream."""
    from distributed.utils import sync

    from xlidar.scheduler_notes import TOPIC, NoteKeeper

    if worker not in _CONNECTED:  # A worker's own client would become its default scheduler.
        register = worker.scheduler.register_scheduler_plugin
        keeper = pickle.dumps(NoteKeeper(_summarise))
        sync(worker.loop, register, plugin=keeper, name=TOPIC, idempotent=True)
        _CONNECTED.add(worker)
    worker.log_event(TOPIC, {"note": pickle.dumps(note)})


def _active_client() -> Any:
    """The `distributed` client whose cluster's notes should be collected, if there is one."""
    if _IN_CONTEXT.get() or _cluster_worker():  # An outer gathering, or the client, collects them.
        return None
    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "futures") else None


def _cluster_worker() -> Any:
    """The `distributed` worker that runs this code, or None."""
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return None
