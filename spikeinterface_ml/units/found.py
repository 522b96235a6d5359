"""What a method finds in a recording, before it becomes a sorting."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.spike_trains import SEGMENT_GAP
from ..signal.peaks import Peaks
from ..signal.source import Source
from ..signal.spans import Chunk
from .quality import Evidence


class SpanSpikes(NamedTuple):
    segment: int
    samples: np.ndarray
    units: np.ndarray

    @staticmethod
    def in_chunk(chunk: Chunk, samples: np.ndarray, units: np.ndarray) -> "SpanSpikes":
        """`samples` index the chunk."""
        return SpanSpikes(segment=chunk.span.segment, samples=samples + chunk.first_sample, units=units)


class Found(NamedTuple):
    """What a method finds in a whole recording."""

    spans: list[SpanSpikes]
    large_events: Peaks  # each should be some unit's spike; segments lie SEGMENT_GAP apart
    # What the method knows of the units' accuracy, given their trains.
    weigh_evidence: Callable[[list[np.ndarray]], Evidence] | None = None
    moves: Sequence[tuple[int, int]] = ()  # each unit and its new main channel, whenever the tissue took one far
    lost_channels: Sequence[int] = ()  # where the tissue's motion could not be followed
    masks: Sequence[np.ndarray] = ()  # PATCHes that a stream's own cleaning has set
    least_alarming_size: float = 0.0  # of large events; lesser ones are returned with those, but show no missing cell


def on_one_timeline(found: list[SpanSpikes], source: Source) -> tuple[np.ndarray, np.ndarray]:
    """The times, in order and with segments SEGMENT_GAP apart, and the units of the spikes inside the recording."""
    times = [np.empty(0, np.int64)]
    units = [np.empty(0, np.int64)]
    for spikes in found:
        is_inside = (spikes.samples >= 0) & (spikes.samples < source.lengths[spikes.segment])
        times.append(spikes.samples[is_inside] + spikes.segment * SEGMENT_GAP)
        units.append(spikes.units[is_inside])
    order = np.argsort(np.concatenate(times), kind="stable")
    return np.concatenate(times)[order], np.concatenate(units)[order]
