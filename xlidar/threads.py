"""Keeping every core busy, without letting thread pools multiply."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache, partial
from typing import TypeVar

from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_limit = ExitStack()
_holders = 0  # threads that are inside `serial_blas`
_claimed = 0  # cores that `claim_cores` has marked as busy
_spare = ThreadPoolExecutor(max(CPU_COUNT - 1, 1), "xlidar")  # starts threads on first use

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The limit is the process's, so it lifts when the last one leaves."""
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


@contextmanager
def claim_cores(count: int) -> Iterator[None]:
    """Say that this many threads are at work, so that `run_on_spare_cores` uses only the rest."""
    global _claimed
    with _lock:
        _claimed += count
    try:
        yield
    finally:
        with _lock:
            _claimed -= count


def run_on_spare_cores(tasks: Sequence[Callable[[], _Value]]) -> list[_Value]:
    """Run tasks that release the GIL, in this thread and on any cores that nobody has claimed."""
    if len(tasks) == 1 or not 0 < _claimed < CPU_COUNT:
        return [task() for task in tasks]
    # The context carries `numpy.errstate` over to the other threads.
    futures = [_spare.submit(copy_context().run, task) for task in tasks[1:]]
    results = [tasks[0]()]
    for task, future in zip(tasks[1:], futures, strict=True):
        results.append(task() if future.cancel() else future.result())
    return results


def map_on_all_cores(function: Callable[[_Item], _Value], items: Iterable[_Item]) -> list[_Value]:
    """Apply a function that releases the GIL to each item. The results keep the items' order."""
    pool = ThreadPoolExecutor(CPU_COUNT)
    try:
        with claim_cores(CPU_COUNT):
            futures = [pool.submit(copy_context().run, function, item) for item in items]
            return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for the rest


def made_ahead(*streams: Iterator[_Value], count: int) -> Iterator[_Value]:
    """Yield an item of each stream in turn, while a thread for each stream makes the next `count`.

    No item may be None, which marks the end of a stream.
    """
    pools = [ThreadPoolExecutor(1) for _ in streams]
    makers = [partial(copy_context().run, next, items, None) for items in streams]
    try:
        turns = [*zip(pools, makers, strict=True)] * count
        waiting = deque((pool, make, pool.submit(make)) for pool, make in turns)
        while waiting:
            pool, make, made = waiting.popleft()
            if (item := made.result()) is not None:
                waiting.append((pool, make, pool.submit(make)))
                yield item
    finally:
        for pool in pools:
            pool.shutdown(cancel_futures=True)
