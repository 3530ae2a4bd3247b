"""Keeping the workers' notes on a cluster's scheduler until a computation ends.

This module needs `distributed`, so it is imported only once a cluster is in use.
"""

import pickle
from collections.abc import Callable
from typing import Any

from distributed import SchedulerPlugin

from xlidar.errors import XlidarWarning

TOPIC = "xlidar-notes"


class NoteKeeper(SchedulerPlugin):
    """Holds the notes that tasks leave (see `workers.py`), and turns them into one warning.

    The clients are warned just before one of them gets its last result. If a client has called
    `reserve`, the notes wait instead until it calls `collect`.
    """

    name = TOPIC
    idempotent = True

    def __init__(self, summarise: Callable[[list[Any]], str]) -> None:
        self.summarise = summarise
        self.notes: list[Any] = []
        self.collectors: list[str] = []

    def start(self, scheduler: Any) -> None:  # type: ignore[override]
        self.scheduler = scheduler

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == TOPIC:
            self.notes.append(pickle.loads(msg["note"]))

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if not self.notes or self.collectors or finish not in ("memory", "erred", "forgotten"):
            return
        task = self.scheduler.tasks.get(key)
        if not self.scheduler.tasks or finish == "erred":  # cancelled or failed: no map came of it
            self.notes = []
        elif task and any(map(_has_all, task.who_wants or ())):
            message, self.notes = self.summarise(self.notes), []
            if message:
                event = {"message": pickle.dumps(message), "category": pickle.dumps(XlidarWarning)}
                self.scheduler.log_event("warn", event)

    def remove_client(self, scheduler: Any, client: str) -> None:
        self.collectors = [each for each in self.collectors if each != client]


def _has_all(client: Any) -> bool:
    """Whether every result that a client waits for is ready."""
    return all(task.state in ("memory", "erred") for task in client.wants_what)


def reserve(client: str, dask_scheduler: Any) -> None:
    """Run on the scheduler: keep the notes for this client."""
    dask_scheduler.plugins[TOPIC].collectors.append(client)


def collect(client: str, dask_scheduler: Any) -> list[Any]:
    """Run on the scheduler: hand over the notes that were kept, and end the reservation."""
    keeper = dask_scheduler.plugins[TOPIC]
    keeper.collectors.remove(client)
    notes, keeper.notes = keeper.notes, []
    return notes
