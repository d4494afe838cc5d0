"""Work on several threads, in steps so short that Ctrl-C is noticed and progress is reported."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from .._common.progress import portion, report_progress

T = TypeVar("T")
R = TypeVar("R")

CYCLES_PER_SECOND = 3e9
"""What turns an estimate in seconds into one in cycles."""

STEP_CYCLES = 30_000_000
"""How long compiled code may run before it returns to Python: some 10 ms."""

_WORTH_A_THREAD = 1_500_000  # Cycles.
_QUIET_SECONDS = 0.2  # Quicker work reports no progress.


def cores() -> int:
    """The cores that this process may use, or fewer if ``NUMBA_NUM_THREADS`` says so."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(os.environ.get("NUMBA_NUM_THREADS", count)))


def threads_for(cycles: float, tasks: int) -> int:
    """How many threads should share some work that can be cut into so many tasks."""
    return 1 if cycles < _WORTH_A_THREAD else max(1, min(cores(), tasks, int(cycles // _WORTH_A_THREAD) + 1))


def even_ranges(count: int, parts: int) -> list[tuple[int, int]]:
    """Cut the numbers below ``count`` into at most so many ranges."""
    parts = min(parts, count)
    return [(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def run_together(workers: Sequence[Iterator[float]]) -> None:
    """Exhaust each worker on a thread of its own, the first on this one. They yield the shares that they have done."""
    done, errors, start = [0.0] * len(workers), list[BaseException](), time.monotonic()

    def report() -> None:
        if time.monotonic() - start > _QUIET_SECONDS:
            report_progress(min(sum(done), 1.0))

    def work(number: int) -> None:
        try:
            for share in workers[number]:
                done[number] += share
                if errors:
                    return
                if number == 0:
                    report()
        except BaseException as error:
            errors.append(error)

    others = [threading.Thread(target=work, args=(number,)) for number in range(1, len(workers))]
    try:
        for thread in others:
            thread.start()
        work(0)
        for thread in others:
            while thread.is_alive() and not errors:
                thread.join(_QUIET_SECONDS)
                report()
    except BaseException as error:  # The others stop after their step, and hold nothing that outlives this call.
        errors.append(error)
    if errors:
        raise errors[0]


def paced(items: Sequence[T]) -> Iterator[T]:
    """The items. Progress is reported as they are taken, each an equal part of the work in hand."""
    start = time.monotonic()
    for number, item in enumerate(items):
        if time.monotonic() - start > _QUIET_SECONDS:
            report_progress(number / len(items))
        yield item


def in_turn(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Call a function on each item, with the progress of each call as an equal part of the work in hand."""
    if len(items) == 1:
        return [function(items[0])]
    results = []
    for number, item in enumerate(paced(items)):
        with portion(number / len(items), (number + 1) / len(items)):
            results.append(function(item))
    return results
