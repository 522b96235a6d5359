"""When a sample was recorded, on this computer's clock, and the time of day."""

import math
import time
from typing import Any

_CLOCK_DRIFT = 2e-4  # the most that the acquisition's clock may lose against this one
_PAUSE_CERTAIN_S = 1.0


class SampleClock:
    """Takes the least delayed block so far as having had no delay. A delay that all blocks share cannot be seen."""

    def __init__(self, rate_hz: float, tolerance_s: float) -> None:
        self._rate_hz = rate_hz
        self._tolerance_s = tolerance_s
        self._origin_s = math.inf  # when sample 0 was recorded
        self._last_arrival_s = 0.0
        self._late_since_s: float | None = None
        self.has_caught_up = False  # until then the blocks may all have been queued, and older than they seem

    def arrived(self, end_sample: int, now_s: float, waited: bool) -> bool:
        """Note a block's arrival. True if the acquisition must have paused, so that the clock was set anew."""
        self.has_caught_up |= waited
        implied_origin_s = now_s - end_sample / self._rate_hz
        drifted_origin_s = self._origin_s + _CLOCK_DRIFT * (now_s - self._last_arrival_s)
        self._origin_s = min(drifted_origin_s, implied_origin_s)
        self._last_arrival_s = now_s
        if implied_origin_s - self._origin_s <= self._tolerance_s:
            self._late_since_s = None
            return False
        if not waited:  # it is late because it was queued
            return False
        if self._late_since_s is None:
            self._late_since_s = now_s
        if now_s - self._late_since_s <= _PAUSE_CERTAIN_S:
            return False
        # Nothing is queued anywhere, and yet every block is late.
        self._origin_s = implied_origin_s
        self._late_since_s = None
        return True

    def age_s(self, sample: Any, now_s: float) -> Any:
        return now_s - self._origin_s - sample / self._rate_hz

    def time_of(self, sample: int) -> float:
        return self._origin_s + sample / self._rate_hz

    def sample_at(self, now_s: float) -> int:
        return round((now_s - self._origin_s) * self._rate_hz) if math.isfinite(self._origin_s) else 0


class UnixClock:
    """`time.time()`, with its steps filled in. They last 15.6 ms on Windows before Python 3.13."""

    def __init__(self) -> None:
        self._step_s = time.get_clock_info("time").resolution
        self._offset_s = -math.inf  # from `perf_counter`; best seen just after a step
        for _ in range(round(1000 * self._step_s)):
            self.now_s()
            time.sleep(0.001)

    def now_s(self) -> float:
        stepped_s = time.time()
        counter_s = time.perf_counter()
        least_offset_s = stepped_s - counter_s
        self._offset_s = min(max(self._offset_s, least_offset_s), least_offset_s + self._step_s)
        return counter_s + self._offset_s


unix_clock = UnixClock()
