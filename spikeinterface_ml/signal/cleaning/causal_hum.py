"""Following the mains and steady tones as the signal arrives.

Once a second, the mean of the channels is searched as it is offline. Each cycle that is found is then tracked sample
by sample: a phase-locked loop keeps its timing, and every channel learns its own waveform of it.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from ..filters import GOOD
from .cycles import Cycle
from .lines import find_cycles

SEARCHED_FRAMES = 1000
# All tuned.
_LOOP_HZ = 3.0  # how fast the timing follows
_LOOP_DAMPING = 0.8
_MEMORY_S = 0.7  # of the waveforms
_UNCLIPPED_VISITS = 10  # to each bin. After them, a sample counts no more than the next, so that spikes are left alone.
_CLIP_SIZE = 4.0
_BINS_PER_SAMPLE = 2
_MIN_BINS = 64

_LOOP = np.dtype([("phase", "f8"), ("step", "f8")])  # in cycles, and cycles a sample


class _Tracker(NamedTuple):
    loop: Any  # one record
    phase_gain: float
    step_gain: float
    pilot_wave: np.ndarray  # one cycle of the channels' mean
    pilot_slope: np.ndarray  # its slope, over the mean square of that
    pilot_limit: float
    waves: np.ndarray  # (bins, channels)
    visits: np.ndarray
    least_rate: float


@njit(cache=True, nogil=True, fastmath=True)
def _row_means(traces: np.ndarray) -> np.ndarray:
    """The same however the signal is cut, unlike BLAS."""
    means = np.empty(len(traces), np.float32)
    for row in range(len(traces)):
        total = np.float32(0)
        for channel in range(traces.shape[1]):
            total += traces[row, channel]
        means[row] = total / traces.shape[1]
    return means


@njit(cache=True, nogil=True, fastmath=True)
def _track(traces: np.ndarray, flags: np.ndarray, pilot: np.ndarray, is_good: np.ndarray, tracker: _Tracker) -> None:
    """Subtract the cycle from the traces and from their mean, the `pilot`."""
    loop = tracker.loop
    waves = tracker.waves
    for row in range(len(traces)):
        if is_good[row]:
            fine = int(loop.phase * len(tracker.pilot_wave) + 0.5) % len(tracker.pilot_wave)
            pilot[row] -= tracker.pilot_wave[fine]
            lead = min(max(pilot[row], -tracker.pilot_limit), tracker.pilot_limit) * tracker.pilot_slope[fine]

            place = loop.phase * len(waves)
            first = int(place) % len(waves)
            second = (first + 1) % len(waves)
            late = np.float32(place - int(place))
            early = np.float32(1) - late
            tracker.visits[first] += early
            tracker.visits[second] += late
            early_rate = early * np.float32(max(1 / (tracker.visits[first] + 1e-3), tracker.least_rate))
            late_rate = late * np.float32(max(1 / (tracker.visits[second] + 1e-3), tracker.least_rate))
            limit = np.float32(_CLIP_SIZE if tracker.visits[first] > _UNCLIPPED_VISITS else 1e30)
            for channel in range(traces.shape[1]):
                left = traces[row, channel] - early * waves[first, channel] - late * waves[second, channel]
                left *= flags[row, channel] == GOOD
                traces[row, channel] = left
                left = min(max(left, -limit), limit)
                waves[first, channel] += early_rate * left
                waves[second, channel] += late_rate * left
            loop.phase += tracker.phase_gain * lead
            loop.step += tracker.step_gain * lead
        loop.phase = (loop.phase + loop.step) % 1


def _tracker_of(cycle: Cycle, *, channels: int, pilot_size: float) -> _Tracker:
    """From the end of the stretch that the cycle was fitted to."""
    phase_before, phase = cycle.phases(cycle.length - 1, cycle.length + 1)
    loop = np.zeros(1, _LOOP)[0]
    loop["phase"] = phase % 1
    loop["step"] = phase - phase_before
    fine_bins = 16 * cycle.bins  # so that the nearest one will do
    slope = cycle.slope().table(fine_bins)[:, 0]
    speed = 2 * np.pi * _LOOP_HZ / cycle.rate_hz
    bins = max(round(_BINS_PER_SAMPLE * cycle.rate_hz / cycle.frequency_hz), _MIN_BINS)
    return _Tracker(
        loop=loop,
        phase_gain=2 * _LOOP_DAMPING * speed,
        step_gain=speed**2,
        pilot_wave=cycle.table(fine_bins)[:, 0].copy(),
        pilot_slope=slope / np.mean(slope**2),
        pilot_limit=_CLIP_SIZE * pilot_size,
        waves=np.zeros((bins, channels), np.float32),
        visits=np.zeros(bins),
        least_rate=bins / (_MEMORY_S * cycle.rate_hz),
    )


class HumTracker:
    def __init__(self, channels: int, *, rate_hz: float, frame: int) -> None:
        self._rate_hz = rate_hz
        self._channels = channels
        self._trackers: list[_Tracker] = []
        # The channels' mean in the second so far, before and after cleaning.
        self._heard = np.zeros(SEARCHED_FRAMES * frame, np.float32)
        self._left = np.zeros_like(self._heard)
        self._is_good = np.zeros(len(self._heard), bool)
        self._filled = 0

    def skip(self, samples: int) -> None:
        for tracker in self._trackers:
            tracker.loop["phase"] = (tracker.loop["phase"] + samples * tracker.loop["step"]) % 1
        self._is_good[:] = False

    def subtract(self, traces: np.ndarray, flags: np.ndarray, *, has_flags: bool) -> None:
        """In place. The traces must not reach past the end of a searched second."""
        rows = slice(self._filled, self._filled + len(traces))
        self._heard[rows] = _row_means(traces)
        self._is_good[rows] = (flags == GOOD).mean(axis=1) > 0.5 if has_flags else True
        if self._trackers:
            pilot = self._heard[rows].copy()
            for tracker in self._trackers:
                _track(traces, flags, pilot, self._is_good[rows], tracker)
            self._left[rows] = _row_means(traces)
        self._filled = rows.stop % len(self._heard)

    @property
    def is_due(self) -> bool:
        """Whether a second has just ended."""
        return self._filled == 0

    def search(self, *, channel_noise: float) -> list[float]:
        """At the end of a second, start anew if interference is left. Returns the frequencies, if it did."""

        def cycles_in(trace: np.ndarray) -> list[Cycle]:
            return find_cycles(trace, self._is_good, rate_hz=self._rate_hz, channel_noise=channel_noise)

        if self._trackers and not self._is_settled():
            return []
        if self._trackers and not cycles_in(self._left):
            return []
        cycles = cycles_in(self._heard)
        size = float(self._heard.std())
        self._trackers = [_tracker_of(cycle, channels=self._channels, pilot_size=size) for cycle in cycles]
        return [cycle.frequency_hz for cycle in cycles]

    def _is_settled(self) -> bool:
        """A tracker's first second still holds what it had yet to learn."""
        return self._trackers[0].visits.sum() > len(self._heard)
