"""Refractory violations: spikes too close together to be one neuron's."""

from typing import NamedTuple

import numpy as np

from ...core.spike_trains import count_pairs

# Tuned. Matching forbids closer spikes of one template, so the period starts after that; the flank gives the rate.
FIRST_COUNTED_MS = 0.8
_REFRACTORY_MS = (FIRST_COUNTED_MS, 1.9)
_FLANK_MS = (4.0, 30.0)


class Violations(NamedTuple):
    observed: int
    expected: float  # if the spikes ignored each other


def _pairs_between(first: np.ndarray, second: np.ndarray, lags_ms: tuple[float, float], rate_hz: float) -> int:
    """In either order. A train with itself counts each pair once."""
    low, high = (lag_ms * (rate_hz / 1000) for lag_ms in lags_ms)
    if first is second:
        return count_pairs(first, second, low, high)
    return count_pairs(first, second, low, high) + count_pairs(second, first, low, high)


def count_violations(
    first: np.ndarray,
    second: np.ndarray,
    *,
    rate_hz: float,
    period_ms: tuple[float, float] = _REFRACTORY_MS,
    flank_ms: tuple[float, float] = _FLANK_MS,
) -> Violations:
    in_flank = _pairs_between(first, second, flank_ms, rate_hz)
    return Violations(
        observed=_pairs_between(first, second, period_ms, rate_hz),
        expected=in_flank * (period_ms[1] - period_ms[0]) / (flank_ms[1] - flank_ms[0]),
    )
