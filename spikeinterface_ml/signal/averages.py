"""Mean waveforms of any sorting, from a bounded sample of the recording."""

from dataclasses import dataclass

import numpy as np
from numba import njit
from spikeinterface.core import BaseSorting

from ..core.jobs import Job
from ..core.spike_trains import timeline_trains
from .geometry import Layout
from .source import Source
from .spans import Chunk, Span
from .waveforms import SPIKE_BAND_HZ, sample_snippets, spikes_between

_SPAN_MS = 500
_MIN_AVERAGED_SPIKES = 30
_NEAR_CHANNELS = 64


@dataclass(frozen=True)
class Averages:
    """(units, samples, slots) in units of the noise, with the spike in the middle."""

    means: np.ndarray
    variances: np.ndarray
    channels: np.ndarray  # (units, slots), in order; all channels, unless fewer were asked for

    def select(self, units: list[int]) -> "Averages":
        return Averages(self.means[units], self.variances[units], self.channels[units])

    @property
    def sizes(self) -> np.ndarray:
        """(units, slots)"""
        return np.abs(self.means).max(axis=1)

    @property
    def largest_channels(self) -> np.ndarray:
        return self.channels[np.arange(len(self.channels)), self.sizes.argmax(axis=1)]

    def mean_on(self, unit: int, channel: int) -> np.ndarray:
        return self.means[unit, :, np.searchsorted(self.channels[unit], channel)]

    def variance_on(self, unit: int, channel: int) -> np.ndarray:
        return self.variances[unit, :, np.searchsorted(self.channels[unit], channel)]

    def main_channels(self, stated: np.ndarray | None) -> np.ndarray:
        """Those that the sorter names, or else the largest."""
        return self.largest_channels if stated is None else stated


def stated_main_channels(sorting: BaseSorting, source: Source) -> np.ndarray | None:
    """Among the source's channels; None unless the sorter names one of them for every unit."""
    rows = {name: row for row, name in enumerate(source.channel_ids.astype(str).tolist())}
    stated = sorting.get_property("main_channel_id")
    if stated is None or not set(map(str, stated)) <= set(rows):
        return None
    return np.array([rows[name] for name in map(str, stated)], int)


def channels_near_units(mains: np.ndarray | None, layout: Layout) -> np.ndarray | None:
    """Where sorting has found each unit's main channel, the rest of a large array need not be averaged."""
    if mains is None or len(layout) <= _NEAR_CHANNELS:
        return None
    return np.sort(layout.neighbours(np.inf, _NEAR_CHANNELS)[mains], axis=1)


@njit(cache=True, nogil=True)
def _add_snippets(
    traces: np.ndarray, starts: np.ndarray, units: np.ndarray, channels: np.ndarray, sums: np.ndarray
) -> None:
    """`sums` are (units, 2, samples, slots): of the values, and of their squares."""
    for start, unit in zip(starts, units):
        for sample in range(sums.shape[2]):
            for slot in range(channels.shape[1]):
                channel = np.uint64(channels[unit, slot])  # unsigned: no test for a negative index
                value = traces[start + sample, channel]
                sums[unit, 0, sample, slot] += value
                sums[unit, 1, sample, slot] += value * value


def average(
    source: Source,
    sorting: BaseSorting,
    job: Job,
    *,
    half: int,
    sample_s: float = 20.0,
    band_hz: tuple[float, float] = SPIKE_BAND_HZ,
    channels: np.ndarray | None = None,
) -> Averages:
    """On each unit's row of `channels`, or on all. A unit with few spikes in the sample has 30 read one by one."""
    trains = timeline_trains(sorting)
    if channels is None:
        channels = np.tile(np.arange(len(source.channels)), (len(trains), 1))
    sums = np.zeros((len(trains), 2, 2 * half + 1, channels.shape[1]), np.float32)
    counts = np.zeros(len(trains), int)

    def read(span: Span) -> Chunk:
        return source.zero_phase(span, margin=half, band_hz=band_hz)

    by_segment = sorting.to_spike_vector(concatenated=False)
    for chunk in job.map(read, source.spread_spans(source.samples(_SPAN_MS), sample_s)):
        spikes = spikes_between(by_segment[chunk.span.segment], chunk.span.start, chunk.span.stop)
        units = spikes["unit_index"].copy()
        _add_snippets(chunk.traces, spikes["sample_index"] - chunk.first_sample - half, units, channels, sums)
        counts += np.bincount(units, minlength=len(counts))

    wanted_counts = [min(len(train), _MIN_AVERAGED_SPIKES) for train in trains]
    for unit in job.progress(np.flatnonzero(counts < wanted_counts).tolist()):
        narrow, places = source.covering(channels[unit])
        snippets = sample_snippets(narrow, trains[unit], most=_MIN_AVERAGED_SPIKES, half=half, band_hz=band_hz)
        snippets = snippets[..., places]
        sums[unit] = snippets.sum(axis=0), (snippets**2).sum(axis=0)
        counts[unit] = len(snippets)

    means, squares = np.moveaxis(sums / counts.clip(1).astype(np.float32)[:, None, None, None], 1, 0)
    return Averages(means, variances=squares - means**2, channels=channels)
