"""Where the jobs of a batch run: in this process, in local processes, or on a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import get_context
from typing import Any, NamedTuple

from ..core.errors import InputError
from ..core.jobs import available_cores
from ..core.workers import spread_over

_MAX_SUBMITTED = 512


class Engine(NamedTuple):
    """The first two are as `run_sorter_jobs` takes them."""

    name: str
    options: dict[str, Any]
    jobs_at_a_time: int
    has_workers: bool = True


def _dask_client(scheduler: str) -> Any:
    try:
        from dask.distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. In the source folder, run: pip install '.[distributed]'") from None
    try:
        return Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from None


@contextmanager
def open_engine(*, scheduler: str | None, workers: int, stretches: bool) -> Iterator[Engine]:
    if scheduler is not None and stretches:  # one recording at a time, here
        with _dask_client(scheduler) as client, spread_over(client):
            yield Engine("loop", {}, jobs_at_a_time=1, has_workers=bool(client.nthreads()))
    elif scheduler is not None:
        with _dask_client(scheduler) as client:
            yield Engine("dask", {"client": client}, jobs_at_a_time=_MAX_SUBMITTED, has_workers=bool(client.nthreads()))
    elif workers == 1:
        yield Engine("loop", {}, jobs_at_a_time=1)
    else:  # each job gets a process of its own
        yield Engine(
            "processpoolexecutor", {"max_workers": 1, "mp_context": get_context("spawn")}, jobs_at_a_time=workers
        )


def with_job_settings(
    settings: dict[str, Any], *, scheduler: str | None, workers: int, stretches: bool
) -> dict[str, Any]:
    """The sorter's parameters, with each job's share of the cores."""
    if stretches and (scheduler is None or workers > 1):
        raise InputError("--stretches hands parts of each recording to a cluster. Give --scheduler, and no --workers.")
    if scheduler is not None and not stretches:  # a Dask worker runs as many jobs as it has threads
        return {"progress_bar": False, **settings, "n_jobs": 1}
    if workers > 1:
        return {"progress_bar": False, **settings, "n_jobs": available_cores() // workers}
    return {"progress_bar": True, "n_jobs": -1, **settings}
