"""What stimuli at given times leave outside their blanks: a tail, and the end of a light pulse."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...core.spike_trains import SEGMENT_GAP
from ..filters import filter_clean
from .repeats import MIN_REPEATS, Repeat, learn_repeat, median_around, sizes_of_tails

if TYPE_CHECKING:
    from ..source import Source

# All tuned. When a light goes off, the signal does what it did when it went on, with the other sign.
_MAX_PULSE_MS = 2100.0
_SEARCHED_CHANNELS = 8
_COMPARED_MS = 1.5
_MIN_ONSET_SIZE = 3.0
_MAX_CORRELATION = -0.8
_MIN_SIZE_RATIO = 0.3
_BAND_HZ = (300.0, 6000.0)


def stimulus_starts(blind: np.ndarray, *, blank: int) -> np.ndarray:
    """Of the blind periods that are one stimulus's blank, with segments SEGMENT_GAP apart."""
    segments, starts, stops = blind.T
    return (segments * SEGMENT_GAP + starts)[stops - starts == blank]


def _pulse_length(source: "Source", starts: np.ndarray, *, blank: int) -> int | None:
    """None unless the mirror image of the onset's artefact comes at one time after the blanks."""
    compared = blank + source.samples(_COMPARED_MS) // 2
    length = int(min(source.samples(_MAX_PULSE_MS), np.median(np.diff(starts))))
    if length <= blank + compared:
        return None
    few = source.select(np.unique(np.linspace(0, len(source.channels) - 1, _SEARCHED_CHANNELS).astype(int)))
    median = median_around(few, starts, np.ones(len(starts)), length=length) * few.gains
    filtered = filter_clean(median.astype(np.float32), source.rate_hz, _BAND_HZ).astype(float)
    onset = filtered[:compared]
    if np.abs(onset).max() < _MIN_ONSET_SIZE:
        return None
    products = np.sum([np.correlate(trace, first) for trace, first in zip(filtered.T, onset.T)], axis=0)
    energies = np.convolve((filtered**2).sum(axis=1), np.ones(compared), "valid")
    lag = blank // 2 + int(products[blank // 2 :].argmin())
    is_mirrored = products[lag] < _MAX_CORRELATION * np.sqrt(energies[0] * energies[lag])
    return lag if is_mirrored and -products[lag] > _MIN_SIZE_RATIO * energies[0] else None


def _learn_at_own_sizes(
    source: "Source", onsets: np.ndarray, *, masked: int, earliest_tail: int = 0, longest: float = np.inf
) -> Repeat:
    """Stimuli may differ in strength, as for an input-output curve."""
    everywhere = slice(0, len(source.channels))
    learn = partial(
        learn_repeat, source, onsets, channels=everywhere, masked=masked, earliest_tail=earliest_tail, longest=longest
    )
    alike = learn(sizes=np.ones(len(onsets)))
    return learn(sizes=sizes_of_tails(source, alike)) if len(alike.tail) else alike


def learn_stimuli(source: "Source", starts: np.ndarray, *, blank: int) -> list[Repeat]:
    """`starts` are those of the blanks."""
    if len(starts) < MIN_REPEATS:
        return []
    source = source.without_blind_periods()
    pulse = _pulse_length(source, starts, blank=blank)
    onset = _learn_at_own_sizes(source, starts, masked=blank, earliest_tail=blank, longest=pulse or np.inf)
    if pulse is None:
        return [onset]
    ends = starts + pulse
    ends = ends[ends % SEGMENT_GAP < np.array(source.lengths)[ends // SEGMENT_GAP]]
    return [onset, _learn_at_own_sizes(source, ends, masked=blank)]
