"""Dask workers in Slurm jobs, through dask-jobqueue. Each sorts one recording at a time, on all its cores."""

import inspect
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ..core.errors import InputError

_DEFAULTS = {"cores": 4, "memory": "8GB", "walltime": "12:00:00", "job_name": "spikeinterface-ml"}


class SlurmJobs(NamedTuple):
    options: dict[str, Any]  # of dask-jobqueue's SLURMCluster
    folder: Path  # for the jobs' logs

    @property
    def cores(self) -> int:
        cores = (_DEFAULTS | self.options)["cores"]
        if type(cores) is not int or cores < 1:
            raise InputError(f"A Slurm job cannot have {cores!r} cores. Write it like --slurm-option cores=4.")
        return cores


def _load_jobqueue() -> Any:
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError("--slurm needs dask-jobqueue. In the source folder, run: pip install '.[slurm]'") from None
    if shutil.which("sbatch") is None:
        raise InputError("Slurm's sbatch was not found. Run this where you submit jobs.")
    return dask_jobqueue


def _cluster_arguments(jobs: SlurmJobs, jobqueue: Any) -> dict[str, Any]:
    takers = (jobqueue.JobQueueCluster, jobqueue.core.Job, jobqueue.slurm.SLURMJob)
    known = {name for taker in takers for name in inspect.signature(taker.__init__).parameters}
    unknown = sorted(set(jobs.options) - known)
    if unknown:
        raise InputError(
            f"dask-jobqueue has no option {unknown[0]!r}. The usual ones are cores, memory, walltime, queue, account, "
            "interface and job_extra_directives."
        )
    return {
        **_DEFAULTS,
        "log_directory": str(jobs.folder),
        # Without it, anyone on the cluster's network could run code in these jobs.
        "security": True,
        "shared_temp_directory": str(jobs.folder),
        "scheduler_options": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        # Dask counts mapped recordings as used memory, and would stop a worker for them.
        "worker_extra_args": ["--memory-limit", "0", "--no-dashboard"],
        **jobs.options,
        "job_cpu": jobs.cores,
        "cores": 1,
        "processes": 1,
    }


def _check_acceptance(script: str) -> None:
    """Dask would only log a refusal, and then wait for ever."""
    trial = subprocess.run(["sbatch", "--test-only"], input=script, capture_output=True, text=True)
    if trial.returncode:
        raise InputError(f"Slurm refuses such a job: {trial.stderr.strip()}. Change it with --slurm-option.")


@contextmanager
def slurm_client(jobs: SlurmJobs, *, count: int) -> Iterator[Any]:
    """A job that ends early is replaced, and all are cancelled at the end."""
    jobqueue = _load_jobqueue()
    arguments = _cluster_arguments(jobs, jobqueue)
    jobs.folder.mkdir(parents=True, exist_ok=True)
    try:
        cluster = jobqueue.SLURMCluster(**arguments)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"The Slurm jobs could not be set up ({error}). Check each --slurm-option.") from None
    with cluster:
        _check_acceptance(cluster.job_script())
        cluster.adapt(minimum_jobs=count, maximum_jobs=count)
        with cluster.get_client() as client:
            yield client
