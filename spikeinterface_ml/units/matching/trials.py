"""The queue of a detector's peaks at which templates will be tried."""

from typing import NamedTuple

import numpy as np

from ...core.kernels import entry_kernel_using
from ...signal.peaks import Peaks


class Trials(NamedTuple):
    """In the order in which they are tried: hop by hop, and the largest first."""

    samples: np.ndarray
    channels: np.ndarray


NO_TRIALS = Trials(samples=np.empty(0, np.int64), channels=np.empty(0, np.int64))


@entry_kernel_using(allocates=True)
def _queued(waiting: Trials, peaks: Peaks, hop_start: int, hop: int) -> tuple[np.ndarray, np.ndarray]:
    def key(index: int) -> tuple[int, float, int, int]:
        time = peaks.times[index]
        return (time - hop_start) // hop, -peaks.sizes[index], time, peaks.channels[index]

    # By insertion, since peaks come in order of time and so move only within their hop.
    order = np.arange(len(peaks.times))
    for index in range(len(order)):
        place = index
        while place > 0 and key(index) < key(order[place - 1]):
            order[place] = order[place - 1]
            place -= 1
        order[place] = index
    samples = np.concatenate((waiting.samples, peaks.times[order]))
    return samples, np.concatenate((waiting.channels, peaks.channels[order]))


def queued(waiting: Trials, peaks: Peaks, *, hop_start: int, hop: int) -> Trials:
    """Those that are still waiting, then these. `hop_start` is the first sample of any hop."""
    return Trials(*_queued(waiting, peaks, hop_start, hop)) if len(peaks.times) else waiting
