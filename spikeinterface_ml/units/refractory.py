"""Refractory violations: spikes too close together to be one neuron's."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from ..core.spike_trains import count_pairs

# Chosen. Matching forbids a template's spikes closer than the first time. No cell fires within the second, and only
# one that bursts very fast does within the third. The flank gives the rate to expect.
_FIRST_COUNTED_MS = 0.8
_SURE_PERIOD_MS = 1.2
_USUAL_PERIOD_MS = 2.0
_FAST_BURST_ONSETS_MS = (1.2, 1.5)
_FAST_BURSTS_COST = 2.0  # minus the log of their prior odds
_FLANK_MS = (4.0, 30.0)


class Violations(NamedTuple):
    observed: int
    expected: float  # if the spikes ignored each other


def refractory_period_ms(times: np.ndarray, rate_hz: float) -> float:
    """Foreign spikes fall evenly over the short intervals, but a cell's own bursts start where its period ends."""

    def pairs_under(period_ms: float) -> int:
        return count_pairs(times, times, _FIRST_COUNTED_MS * rate_hz / 1000, period_ms * rate_hz / 1000)

    total = pairs_under(_USUAL_PERIOD_MS)
    for onset_ms in _FAST_BURST_ONSETS_MS:
        early = pairs_under(onset_ms)
        late = total - early
        if_even = total * (onset_ms - _FIRST_COUNTED_MS) / (_USUAL_PERIOD_MS - _FIRST_COUNTED_MS)
        if (
            early < if_even
            and xlogy(early, early / if_even) + xlogy(late, late / (total - if_even)) > _FAST_BURSTS_COST
        ):
            return _SURE_PERIOD_MS
    return _USUAL_PERIOD_MS


def count_violations(times: np.ndarray, *, rate_hz: float, period_ms: float | None = None) -> Violations:
    """Of sorted times. By default, within their own refractory period."""
    period_ms = period_ms or refractory_period_ms(times, rate_hz)
    per_ms = rate_hz / 1000
    observed = count_pairs(times, times, _FIRST_COUNTED_MS * per_ms, period_ms * per_ms)
    flank_start_ms, flank_stop_ms = _FLANK_MS
    in_flank = count_pairs(times, times, flank_start_ms * per_ms, flank_stop_ms * per_ms)
    return Violations(observed, expected=in_flank * (period_ms - _FIRST_COUNTED_MS) / (flank_stop_ms - flank_start_ms))


def count_violations_between(first: np.ndarray, second: np.ndarray, *, rate_hz: float) -> tuple[Violations, Violations]:
    """Those within the two trains, and those across them, for the period that they would have as one."""
    both = np.sort(np.concatenate([first, second]))
    period_ms = refractory_period_ms(both, rate_hz)
    counts = np.array(
        [count_violations(times, rate_hz=rate_hz, period_ms=period_ms) for times in (first, second, both)]
    )
    within = counts[0] + counts[1]
    return Violations(*within), Violations(*(counts[2] - within))
