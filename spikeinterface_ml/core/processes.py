"""Other processes on this machine, for work of many small NumPy calls. Threads would take turns at Python's lock."""

import signal
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from loky import ProcessPoolExecutor  # unlike the standard one, it does not run the user's script again

from .turns import results_in_order

_ITEMS_PER_TASK = 8  # what they share is sent once for each task
_TASKS_PER_PROCESS = 4  # sent ahead
_IDLE_S = 120  # after which a process ends, also if its parent was killed


def _run_task(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]


class Processes:
    def __init__(self, count: int) -> None:
        self._count = count
        # Ctrl-C is for the parent, which then closes them.
        self._pool = ProcessPoolExecutor(
            count, timeout=_IDLE_S, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN)
        )

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Results in order."""
        tasks = (items[start : start + _ITEMS_PER_TASK] for start in range(0, len(items), _ITEMS_PER_TASK))
        futures = (self._pool.submit(_run_task, function, task) for task in tasks)
        for results in results_in_order(futures, most_ahead=_TASKS_PER_PROCESS * self._count):
            yield from results

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)
