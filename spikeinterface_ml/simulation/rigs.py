"""What an acquisition system, and its user's filters, do to a signal before it is sorted."""

from typing import NamedTuple

import numpy as np
import scipy.signal

from .shapes import log_uniform

_USUAL_HIGH_PASS_HZ = (150, 250, 300, 300, 500)
_HIGHEST_CORNER = 0.45  # of the sampling rate

# Chosen so that training sees each case often.
_LOW_PASS_SHARE = 0.35
_HIGH_PASS_SHARE = 0.45
_SECOND_HIGH_PASS_SHARE = 0.3  # this and the next two are shares of the high-passed scenes
_USUAL_CORNER_SHARE = 0.5
_ZERO_PHASE_SHARE = 0.3

_UNSATURATED_QUANTILE = 0.9995
_LEAST_SATURATION = 15  # over the noise


class Filter(NamedTuple):
    """A Butterworth filter."""

    kind: str
    corner_hz: float
    order: int
    is_zero_phase: bool

    def apply(self, traces: np.ndarray, rate_hz: float) -> np.ndarray:
        corner_hz = min(self.corner_hz, _HIGHEST_CORNER * rate_hz)
        sections = scipy.signal.butter(self.order, corner_hz, self.kind, fs=rate_hz, output="sos")
        run = scipy.signal.sosfiltfilt if self.is_zero_phase else scipy.signal.sosfilt
        return run(sections, traces, axis=0).astype(np.float32)


def _random_high_pass(rng: np.random.Generator) -> Filter:
    is_usual = rng.random() < _USUAL_CORNER_SHARE
    corner_hz = float(rng.choice(_USUAL_HIGH_PASS_HZ)) if is_usual else log_uniform(rng, 30, 700)
    return Filter("highpass", corner_hz, order=int(rng.integers(1, 5)), is_zero_phase=rng.random() < _ZERO_PHASE_SHARE)


def random_filters(rng: np.random.Generator) -> list[Filter]:
    """Mostly the rig's own, and at times the user's after them."""
    filters = []
    if rng.random() < _LOW_PASS_SHARE:
        filters.append(Filter("lowpass", log_uniform(rng, 2500, 8000), int(rng.integers(1, 5)), is_zero_phase=False))
    if rng.random() < _HIGH_PASS_SHARE:
        filters.append(_random_high_pass(rng))
        if rng.random() < _SECOND_HIGH_PASS_SHARE:
            filters.append(_random_high_pass(rng))
    return filters


def saturated(traces: np.ndarray) -> np.ndarray:
    """For traces in units of their noise."""
    limit = max(np.quantile(np.abs(traces[::7]), _UNSATURATED_QUANTILE), _LEAST_SATURATION)
    return traces.clip(-limit, limit)
