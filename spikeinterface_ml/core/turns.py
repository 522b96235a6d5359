"""Letting threads take turns."""

import threading
from collections.abc import Callable
from typing import Any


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
