"""What a nearby unit's spikes do around a cell's complex spikes: pause, or crowd into them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.spike_trains import count_pairs, pairs_within
from ..signal.source import Source
from ..signal.waveforms import sample_snippets

# Windows around the onsets.
_BASELINE_MS = (-50.0, -5.0)
_PAUSE_MS = (2.0, 10.0)  # it starts late, because a sorter may take the complex spike itself for a simple spike
_ONSET_MS = (-1.0, 1.0)
INSIDE_MS = (-1.0, 10.0)

# Tuned.
MIN_EXPECTED_SPIKES = 10  # in the pause window over all events; with fewer, an empty one may be chance
_MIN_FULL_SIZE = 0.7  # of the unit's template: a smaller spike in the pause is a spikelet
_MAIN_CHANNEL_SHARE = 0.5  # size is measured on the channels that have this share of the template's peak
_MAX_MEASURED_SPIKES = 60
_EXCESS_FACTOR = 2  # a clear excess is this many times the usual count, plus this many standard deviations:
_EXCESS_SDS = 4


class Pause(NamedTuple):
    baseline_hz: float
    expected_spikes: float
    pause_spikes: float
    pause_ratio: float
    has_excess: bool  # far more spikes at the onset, or in the whole event, than the unit's rate explains


def _length_ms(window_ms: tuple[float, float]) -> float:
    start_ms, stop_ms = window_ms
    return stop_ms - start_ms


def _count_in(window_ms: tuple[float, float], *, onsets: np.ndarray, times: np.ndarray, rate_hz: float) -> int:
    start, stop = (limit_ms * (rate_hz / 1000) for limit_ms in window_ms)
    return count_pairs(onsets, times, start, stop)


def is_during(window_ms: tuple[float, float], *, onsets: np.ndarray, times: np.ndarray, rate_hz: float) -> np.ndarray:
    """Which of the `times` lie in that window around one of the `onsets`."""
    per_ms = rate_hz / 1000
    middle = sum(window_ms) / 2 * per_ms
    inside, _ = pairs_within(times - middle, onsets, reach=_length_ms(window_ms) / 2 * per_ms)
    return np.isin(np.arange(len(times)), inside)


def _full_size_share(source: Source, times: np.ndarray, template: np.ndarray) -> float:
    """Sorters take some spikelets for simple spikes, and these would fill the pause. They are smaller."""
    template = template * (np.abs(template).max(axis=0) > _MAIN_CHANNEL_SHARE * np.abs(template).max())
    snippets = sample_snippets(source, times, most=_MAX_MEASURED_SPIKES, half=len(template) // 2)
    return float(((snippets * template).sum(axis=(1, 2)) >= _MIN_FULL_SIZE * (template**2).sum()).mean())


def measure_pause(source: Source, *, onsets: np.ndarray, times: np.ndarray, template: np.ndarray) -> Pause:
    """Of the unit with these spike `times` and this mean waveform."""
    count_in = partial(_count_in, onsets=onsets, times=times, rate_hz=source.rate_hz)
    usual_per_ms = count_in(_BASELINE_MS) / _length_ms(_BASELINE_MS)  # summed over all events

    def has_excess_in(window_ms: tuple[float, float]) -> bool:
        usual = usual_per_ms * _length_ms(window_ms)
        return count_in(window_ms) > _EXCESS_FACTOR * usual + _EXCESS_SDS * np.sqrt(usual + 1)

    expected = usual_per_ms * _length_ms(_PAUSE_MS)
    in_pause = times[is_during(_PAUSE_MS, onsets=onsets, times=times, rate_hz=source.rate_hz)]
    count = float(len(in_pause))
    if expected >= MIN_EXPECTED_SPIKES and count:
        count *= _full_size_share(source, in_pause, template)
    return Pause(
        baseline_hz=1000 * usual_per_ms / max(len(onsets), 1),
        expected_spikes=expected,
        pause_spikes=count,
        pause_ratio=count / expected if expected else np.nan,
        has_excess=has_excess_in(_ONSET_MS) or has_excess_in(INSIDE_MS),
    )
