"""When a sample was recorded, on this computer's clock."""

import math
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

    def sample_at(self, now_s: float) -> int:
        return round((now_s - self._origin_s) * self._rate_hz) if math.isfinite(self._origin_s) else 0
