"""When a sample was recorded, on this computer's clock."""

import math
from typing import Any

_CLOCK_DRIFT = 2e-4
_SETTLED_S = 1.0


class SampleClock:
    """Takes the promptest block so far as having had no delay. A delay that all blocks share cannot be seen."""

    def __init__(self, rate_hz: float, tolerance_s: float) -> None:
        self._rate_hz, self._tolerance_s = rate_hz, tolerance_s
        self._origin_s, self._last_s = math.inf, 0.0
        self._late_since_s: float | None = None

    def arrived(self, end_sample: int, now_s: float, waited: bool) -> bool:
        """Note a block's arrival. True if the acquisition must have paused, so that the clock was set anew."""
        origin_s = now_s - end_sample / self._rate_hz
        self._origin_s, self._last_s = min(self._origin_s + _CLOCK_DRIFT * (now_s - self._last_s), origin_s), now_s
        if origin_s - self._origin_s <= self._tolerance_s:
            self._late_since_s = None
        elif waited and self._late_since_s is None:
            self._late_since_s = now_s
        elif waited and self._late_since_s is not None and now_s - self._late_since_s > _SETTLED_S:
            # Nothing is queued anywhere, and yet every block is late.
            self._origin_s, self._late_since_s = origin_s, None
            return True
        return False

    def age_s(self, sample: Any, now_s: float) -> Any:
        return now_s - self._origin_s - sample / self._rate_hz

    def sample_at(self, now_s: float) -> int:
        return round((now_s - self._origin_s) * self._rate_hz) if math.isfinite(self._origin_s) else 0
