"""Where the jobs of a batch run: in this process, in local processes, on a Dask cluster, or in Slurm jobs."""

from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import get_context
from typing import Any, NamedTuple

from ..core.errors import InputError
from ..core.jobs import available_cores
from ..core.workers import spread_over
from .slurm import SlurmJobs, slurm_client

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


class Placement(NamedTuple):
    """What a user said about where to sort."""

    workers: int
    scheduler: str | None
    stretches: bool
    slurm: SlurmJobs | None

    def check(self) -> None:
        if self.slurm is not None and (self.scheduler is not None or self.stretches):
            raise InputError("--slurm starts workers of its own. Leave out --scheduler and --stretches.")
        if self.stretches and (self.scheduler is None or self.workers > 1):
            raise InputError("--stretches hands parts of a recording to a cluster. Give --scheduler, and no --workers.")

    @property
    def local_workers(self) -> int:
        return min(self.workers, available_cores())

    def with_job_settings(self, settings: dict[str, Any]) -> dict[str, Any]:
        """The sorter's parameters, with each job's share of the cores."""
        if self.slurm is not None:
            return {"progress_bar": False, **settings, "n_jobs": self.slurm.cores}
        if self.scheduler is not None and not self.stretches:  # a Dask worker runs as many jobs as it has threads
            return {"progress_bar": False, **settings, "n_jobs": 1}
        if self.local_workers > 1:
            return {"progress_bar": False, **settings, "n_jobs": available_cores() // self.local_workers}
        return {"progress_bar": True, "n_jobs": -1, **settings}


def _on_cluster(client: Any) -> Engine:
    return Engine("dask", {"client": client}, jobs_at_a_time=_MAX_SUBMITTED, has_workers=bool(client.nthreads()))


@contextmanager
def open_engine(placement: Placement, *, task_count: int) -> Iterator[Engine]:
    if placement.slurm is not None:
        with slurm_client(placement.slurm, count=min(placement.workers, task_count)) as client:
            yield _on_cluster(client)
    elif placement.scheduler is not None and placement.stretches:  # one recording at a time, here
        with _dask_client(placement.scheduler) as client, spread_over(client):
            yield Engine("loop", {}, jobs_at_a_time=1, has_workers=bool(client.nthreads()))
    elif placement.scheduler is not None:
        with _dask_client(placement.scheduler) as client:
            yield _on_cluster(client)
    elif placement.local_workers == 1:
        yield Engine("loop", {}, jobs_at_a_time=1)
    else:  # each job gets a process of its own
        options = {"max_workers": 1, "mp_context": get_context("spawn")}
        yield Engine("processpoolexecutor", options, jobs_at_a_time=placement.local_workers)
