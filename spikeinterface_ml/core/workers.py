"""Handing stretches of one recording to the workers of a Dask cluster."""

import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from .._version import __version__
from .errors import InputError
from .memory import recycling
from .turns import results_in_order

_STRETCH_SPANS = 32  # for one task: 8 to 64 s of signal, so that sending it takes little of its time
_TASKS_PER_THREAD = 3  # sent ahead


def _run_stretch(version: str, items: Sequence[Any], pickled_function: bytes) -> list[Any]:
    if version != __version__:
        raise InputError(
            f"A worker has spikeinterface-ml {__version__}, not {version}. Install one version everywhere."
        )
    function = pickle.loads(pickled_function)
    with recycling:
        return [function(item) for item in items]


class Workers:
    def __init__(self, client: Any) -> None:
        self._client = client

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Results in order. The function is sent once, as a task, so that Dask can make it again if a worker dies."""
        import cloudpickle

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = self._client.submit(bytes, cloudpickle.dumps(function), pure=False)
        most_pending = _TASKS_PER_THREAD * max(sum(self._client.nthreads().values()), 1)
        stretches = (tuple(items[start : start + _STRETCH_SPANS]) for start in range(0, len(items), _STRETCH_SPANS))
        tasks = (partial(_run_stretch, __version__, stretch) for stretch in stretches)
        futures = (self._client.submit(task, sent, pure=False) for task in tasks)
        for results in results_in_order(futures, most_ahead=most_pending):
            yield from results


current_workers: ContextVar[Workers | None] = ContextVar("current_workers", default=None)


@contextmanager
def spread_over(client: Any) -> Iterator[None]:
    """Inside this context, fitting and sorting hand stretches of a recording to the workers of a Dask ``Client``.

    The workers survey the signal, detect and sort. Templates are still learnt on this machine, with its ``n_jobs``.
    All must see the recording at the same path. On processors of one kind, the spikes are the same as on one machine.
    """
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError(f"spread_over needs a dask.distributed.Client, not {client!r:.80}. Connect one first.")
    token = current_workers.set(Workers(client))
    try:
        yield
    finally:
        current_workers.reset(token)
