"""Counting, as a stream runs, the large events that no unit explains."""

import numpy as np
import scipy.sparse

from ..core.errors import Faults
from ..pipeline.unexplained import BIN_S, MAX_UNEXPLAINED_SHARE, Reach, are_alarming, are_nearby, find_unexplained
from ..signal.calibration import Calibration
from ..signal.cleaning.summary import name_some
from ..signal.peaks import Peaks

_KEPT_S = 0.2  # of spikes, for peaks that are found later
_MIN_JUDGED_S = 10.0  # of a minute: before that, a share says little


class Accounts:
    """Times are the stream's own."""

    def __init__(self, reach: Reach, calibration: Calibration, faults: Faults) -> None:
        self._reach = reach
        self._channel_ids = np.array(calibration.channel_ids)[calibration.used]
        self._layout = calibration.layout
        self._nearby = scipy.sparse.csr_array(are_nearby(calibration.layout))
        self._rate_hz = calibration.rate_hz
        self._faults = faults
        self._samples = [np.empty(0, np.int64)]
        self._units = [np.empty(0, np.int64)]
        self._minute_start = 0.0
        self._large, self._unexplained, self._reported = np.zeros((3, len(calibration.used)), np.int64)

    def add_unit(self, main_channel: int) -> None:
        added = Reach.near(np.array([main_channel]), self._layout, rate_hz=self._rate_hz)
        self._reach = self._reach.followed_by(added)

    def add_moves(self, moves: list[tuple[int, int]]) -> None:
        self._reach = self._reach.with_moves(moves, self._layout)

    def add_spikes(self, samples: np.ndarray, units: np.ndarray) -> None:
        self._samples.append(samples)
        self._units.append(units)

    def check(self, large_peaks: list[Peaks], *, certain_until: int) -> None:
        """Takes the peaks whose spikes would have been reported by now out of the list."""
        peaks = Peaks.join(large_peaks)
        is_due = peaks.times < certain_until - self._reach.furthest
        large_peaks[:] = [peaks.select(~is_due)]
        samples = np.concatenate(self._samples)
        units = np.concatenate(self._units)
        self._count(peaks.select(is_due), samples, units)
        is_kept = samples > certain_until - _KEPT_S * self._rate_hz
        self._samples = [samples[is_kept]]
        self._units = [units[is_kept]]

        elapsed_s = (certain_until - self._minute_start) / self._rate_hz
        if elapsed_s >= _MIN_JUDGED_S:
            self._report()
        if elapsed_s >= BIN_S:
            self._minute_start = certain_until
            self._large[:] = self._unexplained[:] = self._reported[:] = 0

    def _count(self, peaks: Peaks, samples: np.ndarray, units: np.ndarray) -> None:
        is_unexplained = find_unexplained(peaks, samples, units, self._reach)
        self._large += np.bincount(peaks.channels, minlength=len(self._large))
        self._unexplained += np.bincount(peaks.channels[is_unexplained], minlength=len(self._large))

    def _report(self) -> None:
        is_alarming = are_alarming(self._unexplained, self._large, self._nearby) & (self._unexplained > self._reported)
        if not is_alarming.any():
            return
        names = name_some(self._channel_ids[is_alarming].tolist())
        detail = f"over {MAX_UNEXPLAINED_SHARE:.0%} of the large events on channels {names} belong to no unit"
        self._faults.report(
            "unexplained_spikes", detail, count=int((self._unexplained - self._reported)[is_alarming].sum())
        )
        self._reported[is_alarming] = self._unexplained[is_alarming]
