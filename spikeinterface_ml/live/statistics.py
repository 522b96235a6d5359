"""The running figures of a live sort."""

from collections import deque
from typing import Any

import numpy as np

_RECENT_SPIKES = 2000  # that the latencies are over
_RECENT_REPORTS = 10  # that the rates are over


class Statistics:
    def __init__(self, *, units: int, rate_hz: float) -> None:
        self.sorted_samples = 0
        self.lag_s = 0.0
        self._rate_hz = rate_hz
        self._busy_s = 0.0
        self._counts = np.zeros(units, np.int64)
        self._latencies_ms: deque[float] = deque(maxlen=_RECENT_SPIKES)
        self._at_reports = deque([(0, self._counts.copy())], maxlen=_RECENT_REPORTS)

    def add_block(self, *, samples: int, busy_s: float) -> None:
        self.sorted_samples += samples
        self._busy_s += busy_s

    def add_unit(self) -> None:
        self._counts = np.append(self._counts, 0)

    def add_spikes(self, spikes: np.ndarray) -> None:
        np.add.at(self._counts, spikes["unit_index"], 1)
        self._latencies_ms.extend(spikes["latency_ms"].tolist())

    def mark_report(self) -> None:
        self._at_reports.append((self.sorted_samples, self._counts.copy()))

    def summary(self) -> dict[str, Any]:
        sorted_s = self.sorted_samples / self._rate_hz
        earlier_samples, earlier_counts = self._at_reports[0]
        earlier_counts = np.pad(earlier_counts, (0, len(self._counts) - len(earlier_counts)))
        rates_hz = (self._counts - earlier_counts) * self._rate_hz / max(self.sorted_samples - earlier_samples, 1)
        median_ms = p99_ms = None
        if self._latencies_ms:
            median_ms, p99_ms = np.percentile(self._latencies_ms, [50, 99]).round(2).tolist()
        return {
            "sorted_s": round(sorted_s, 3),
            "spikes": int(self._counts.sum()),
            "rates_hz": rates_hz.round(2).tolist(),
            "latency_ms": median_ms,
            "latency_p99_ms": p99_ms,
            "lag_ms": round(1000 * self.lag_s, 2),
            "load": round(self._busy_s / max(sorted_s, 1e-9), 3),
        }
