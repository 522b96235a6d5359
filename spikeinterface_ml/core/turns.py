"""Letting threads take turns."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, ExitStack
from typing import Any, TypeVar

Result = TypeVar("Result")


class PortableLock:
    """For an object that may be sent to another process, where it gets a lock of its own."""

    def __init__(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: Any) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return PortableLock, ()


class InOrder:
    """Runs tasks one at a time, by their numbers from 0. No thread waits: an early task is left to a later caller."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._tasks: dict[int, Callable[[], None]] = {}
        self._next = 0

    def hand_in(self, number: int, task: Callable[[], None]) -> None:
        """Once all calls have returned, all tasks are done."""
        with self._lock:
            if number != self._next:
                self._tasks[number] = task
                return
        due: Callable[[], None] | None = task
        while due is not None:
            due()
            with self._lock:
                self._next += 1
                due = self._tasks.pop(self._next, None)


class SharedContext:
    """For a setting of the whole process. The first thread to come enters the context, and the last to go leaves it."""

    def __init__(self, new_context: Callable[[], AbstractContextManager[Any]]) -> None:
        self._new_context = new_context
        self._lock = threading.Lock()
        self._entered = ExitStack()
        self.users = 0

    def __enter__(self) -> None:
        with self._lock:
            if self.users == 0:
                self._entered.enter_context(self._new_context())
            self.users += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self.users -= 1
            if self.users == 0:
                self._entered.close()


def results_in_order(futures: Iterable[Future[Result]], *, most_ahead: int) -> Iterator[Result]:
    """`futures` submits each task only when it is asked for, so that few results wait in memory."""
    pending: deque[Future[Result]] = deque()
    for future in futures:
        pending.append(future)
        if len(pending) > most_ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
