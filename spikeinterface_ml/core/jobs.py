"""Threads, progress bars, and the log of stages and warnings."""

import multiprocessing
import os
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache, partial
from subprocess import Popen
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)
from spikeinterface.core import BaseRecording, get_global_job_kwargs
from spikeinterface.core.job_tools import ensure_chunk_size
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from .errors import InputError, SortingWarning, logger
from .memory import recycling
from .params import CHUNK_NAMES, JOB_NAMES, SorterParams
from .processes import Processes
from .turns import SharedContext, results_in_order
from .workers import Workers, current_workers

Item = TypeVar("Item")
Result = TypeVar("Result")
_CHUNK_VALUES = 2**20  # small enough to stay in the CPU's cache
_SPARE_ITEMS = 5  # keep the other threads busy while one item, such as a network burst, takes longer
_ITEMS_WORTH_PROCESSES = 100  # each takes about 2 s to start, and 250 MB
_MAX_PROCESSES = 16
_MAX_CHUNKS_PER_S = 5  # shorter chunks would be mostly margin


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _thread_count(n_jobs: float) -> int:
    """As SpikeInterface reads it: a count, a share of the cores, or a negative count back from all of them."""
    cores = available_cores()
    if isinstance(n_jobs, float) and 0 < n_jobs <= 1:
        n_jobs *= cores
    if n_jobs <= 0:
        n_jobs += cores + 1
    return max(1, min(cores, int(n_jobs)))


@lru_cache(maxsize=1)
def _thread_pools(num_modules: int) -> ThreadpoolController:
    """The search takes longer than a short stage, so it is repeated only when an import may have loaded a library."""
    return ThreadpoolController()


def _limit_blas() -> AbstractContextManager[Any]:
    return _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas")


# Sums that are split over threads differ in their last bits.
one_blas_thread = SharedContext(_limit_blas)


def _as_in_a_stage(function: Callable[[Item], Result], item: Item) -> Result:
    with one_blas_thread:
        return function(item)


class Job:
    """One run of fitting or sorting: how it uses the machine, and what it has to report."""

    def __init__(self, params: SorterParams, quiet: bool = False) -> None:
        shared = get_global_job_kwargs()
        self.threads = _thread_count(shared.get("n_jobs", 1) if params.n_jobs is None else params.n_jobs)
        self.progress_bar = shared.get("progress_bar", True) if params.progress_bar is None else params.progress_bar
        self.stage_seconds: dict[str, float] = {}
        self.notes: list[str] = []
        self.work: Counter[str] = Counter()  # what was done, in steps that do not depend on the machine
        self.compilers: list[Popen[bytes]] = []  # other processes, in a first run
        self._chunk = {name: getattr(params, name) for name in CHUNK_NAMES if getattr(params, name) is not None}
        self._stage = ""
        self._quiet = quiet
        self._workers = current_workers.get()
        self._processes: Processes | None = None  # once started, until the stage ends

    @staticmethod
    def of(job_kwargs: dict[str, Any]) -> "Job":
        """For a public function that takes SpikeInterface's job arguments and no other parameters."""
        job = Job(SorterParams.checked(job_kwargs))
        unknown = sorted(set(job_kwargs) - set(JOB_NAMES))
        if unknown:
            raise InputError(f"{unknown} are not job arguments. Leave them out.")
        return job

    @staticmethod
    def silent() -> "Job":
        """For short work, with SpikeInterface's number of jobs."""
        return Job(SorterParams(progress_bar=False), quiet=True)

    def chunk_samples(self, recording: BaseRecording) -> int:
        if not self._chunk:
            shortest = round(recording.sampling_frequency / _MAX_CHUNKS_PER_S)
            return max(_CHUNK_VALUES // recording.get_num_channels(), shortest)
        try:
            size = ensure_chunk_size(recording, n_jobs=self.threads, **self._chunk)
        except (AssertionError, ValueError, KeyError, IndexError):
            size = 0
        if size < 1:
            raise InputError(
                f"Bad chunk size {self._chunk}. Use a form like chunk_duration='1s' or chunk_memory='50M'."
            )
        return int(size)

    def note(self, message: str) -> None:
        """For the log and the report only."""
        if message not in self.notes:
            self.notes.append(message)
            logger.info(message)

    def warn(self, message: str) -> None:
        if message in self.notes:
            return
        self.notes.append(message)
        if not self._quiet:
            warnings.warn(message, SortingWarning, stacklevel=3)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        from .kernels import showing_compilation  # importing numba would slow the command's start

        self._stage = name
        start = time.perf_counter()
        try:
            with one_blas_thread, showing_compilation() if self.progress_bar else nullcontext():
                yield
        finally:
            if self._processes is not None:
                self._processes.close()
                self._processes = None
        seconds = time.perf_counter() - start
        self.stage_seconds[name] = self.stage_seconds.get(name, 0.0) + seconds
        logger.info("%s: %.2f s", name, seconds)

    def wait_for_compilers(self) -> None:
        for process in self.progress(self.compilers):
            process.wait()

    def progress(self, items: Sequence[Item]) -> Iterator[Item]:
        yield from tqdm(items, desc=self._stage, disable=not self.progress_bar, leave=False, delay=0.5)

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], stateful: bool = False
    ) -> Iterator[Result]:
        """Results in order. Only a few are computed ahead, so memory does not grow with the number of items.

        A `stateful` function gets the items one after another, while the caller works on earlier results.
        """
        if self.threads == 1:
            with recycling:
                yield from map(function, self.progress(items))
            return
        with recycling, ThreadPoolExecutor(1 if stateful else self.threads) as pool:
            futures = (pool.submit(function, item) for item in self.progress(items))
            yield from results_in_order(futures, most_ahead=self.threads + _SPARE_ITEMS)

    def map_anywhere(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """The same for spans of a recording, which may go to other machines. Only the results come back."""
        return self._map_on(self._workers, function, items)

    def map_in_processes(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """The same for a function that holds Python's lock. It may get copies of the items, and return copies."""
        may_start = self.threads > 1 and not multiprocessing.current_process().daemon
        if self._processes is None and may_start and len(items) >= _ITEMS_WORTH_PROCESSES:
            self._processes = Processes(min(self.threads, _MAX_PROCESSES))
        return self._map_on(self._processes, function, items)

    def _map_on(
        self, others: Workers | Processes | None, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> Iterator[Result]:
        if others is None:
            return self.map(function, items)
        results = others.map(partial(_as_in_a_stage, function), items)
        return (result for _, result in zip(self.progress(items), results))

    def __getstate__(self) -> dict[str, Any]:
        """A function that goes to another machine may hold its job, but not the connection or processes."""
        return vars(self) | {"_workers": None, "_processes": None, "compilers": []}
