"""How each stage uses more cores: python benchmarks/cores.py [FOLDER]

A folder holds a saved `recording` for RT-Sort; by default it is the simulator's `packed_shank`. A stage's serial time
is what one job spends outside the pieces that threads would share.
"""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import spikeinterface.core as si
from measure import print_row, stored

from spikeinterface_ml.core.jobs import Job
from spikeinterface_ml.rt_sort.model import RTSortModel
from spikeinterface_ml.rt_sort.params import RTSortParams
from spikeinterface_ml.signal.periods import NO_BLIND_PERIODS

WARM_UP_S = 10


class CountingJob(Job):
    def __init__(self, params: RTSortParams) -> None:
        super().__init__(params, quiet=True)
        self.shared_seconds: Counter[str] = Counter()
        self.most_pieces: Counter[str] = Counter()  # at one time

    def map(self, function: Callable[[Any], Any], items: Sequence[Any], stateful: bool = False) -> Iterator[Any]:
        def timed(item: Any) -> Any:
            start_s = time.perf_counter()
            result = function(item)
            self.shared_seconds[self._stage] += time.perf_counter() - start_s
            return result

        self.most_pieces[self._stage] = max(self.most_pieces[self._stage], len(items))
        return super().map(timed, items, stateful)


def sort(recording: si.BaseRecording, n_jobs: int) -> CountingJob:
    params = RTSortParams(n_jobs=n_jobs, progress_bar=False)
    job = CountingJob(params)
    model, source = RTSortModel._fit(recording, params, blind=NO_BLIND_PERIODS, job=job)
    model._sort(source, params, job)
    return job


def print_stages(name: str, stages: list[str], one: CountingJob, two: CountingJob) -> None:
    one_s = sum(one.stage_seconds[stage] for stage in stages)
    two_s = sum(two.stage_seconds[stage] for stage in stages)
    serial_share = 1 - sum(one.shared_seconds[stage] for stage in stages) / one_s
    pieces = one.most_pieces[name] if len(stages) == 1 else ""
    print_row(name, one_s, two_s, one_s / two_s, f"{serial_share:.0%}", pieces)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else stored("packed_shank", 0)
    recording = si.load(folder / "recording")
    sort(recording.frame_slice(0, round(WARM_UP_S * recording.sampling_frequency)), n_jobs=2)
    one, two = sort(recording, n_jobs=1), sort(recording, n_jobs=2)
    print_row("Stage", "One job (s)", "Two jobs (s)", "Ratio", "Serial", "Pieces")
    for stage in one.stage_seconds:
        print_stages(stage, [stage], one, two)
    print_stages("all", list(one.stage_seconds), one, two)
