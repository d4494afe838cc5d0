"""Exact work on the user's executor, such as a process pool or a Dask cluster."""

from __future__ import annotations

import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from .._common.errors import JobError
from .._common.progress import report_progress
from .threads import paced

T = TypeVar("T")
R = TypeVar("R")

_IN_FLIGHT = 128
_HEARTBEAT = 0.1  # Seconds. A wait on a lock is not broken by every kind of interrupt, so it is kept short.

_workers: ContextVar[tuple[Executor | None, int]] = ContextVar("workers", default=(None, 0))


@contextmanager
def spreading(executor: Executor | None, retries: int) -> Iterator[None]:
    """Meanwhile, work that can be spread goes to the executor, which is given a task again so often if it fails."""
    token = _workers.set((executor, retries))
    try:
        yield
    finally:
        _workers.reset(token)


def is_spreading() -> bool:
    """Whether there is an executor."""
    return _workers.get()[0] is not None


def on_executor(task_of: Callable[[T], Callable[[], R]], items: Sequence[T]) -> Iterator[R]:
    """The result of each item's task, in order. After an error or Ctrl-C, those that have not begun are cancelled."""
    executor, retries = _workers.get()
    assert executor is not None
    flying = deque[Future[R]]()

    def submitted(item: T) -> Future[R]:
        return executor.submit(_run, task_of(item), uuid.uuid4().hex)

    try:
        for number, item in enumerate(paced(items)):
            for later in items[number + len(flying) : number + _IN_FLIGHT]:
                flying.append(submitted(later))
            for _ in range(retries):
                if _awaited(flying[0], number / len(items)).exception() is not None:
                    flying[0] = submitted(item)
            _awaited(flying[0], number / len(items))
            yield flying.popleft().result()
    except Exception as error:
        raise JobError(f"The executor could not contract a tensor network: {error!r}") from error
    finally:
        for future in flying:
            future.cancel()


def _run(task: Callable[[], R], name: str) -> R:
    """The name keeps Dask from taking a task for one that has failed."""
    return task()


def _awaited(future: Future[R], progress: float) -> Future[R]:
    while wait([future], _HEARTBEAT).not_done and not future.cancelled():
        report_progress(progress)
    return future
