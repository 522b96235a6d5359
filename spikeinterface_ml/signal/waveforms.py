"""Mean waveforms of any sorting, from a bounded sample of the recording."""

from dataclasses import dataclass

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.params import SorterParams
from ..core.spike_trains import SEGMENT_GAP, timeline_trains
from .calibration import Calibration, calibrate, check_recording
from .source import Source, Span

SPIKE_BAND_HZ, COMPLEX_BAND_HZ = (300.0, 6000.0), (30.0, 6000.0)


def check_same_clock(sorting: BaseSorting, other: BaseRecording | BaseSorting) -> None:
    if not isinstance(sorting, BaseSorting):
        raise InputError(
            f"Expected a SpikeInterface sorting, not {type(sorting).__name__}. Check the arguments' order."
        )
    shapes = [(own.get_num_segments(), own.sampling_frequency) for own in (sorting, other)]
    if shapes[0][0] != shapes[1][0] or not np.isclose(shapes[0][1], shapes[1][1], rtol=1e-4):
        described = " and ".join(f"{segments} segments at {rate_hz:g} Hz" for segments, rate_hz in shapes)
        raise InputError(f"The two do not belong together: they have {described}. Use a sorting of this recording.")
    if isinstance(other, BaseRecording):
        for segment, spikes in enumerate(sorting.to_spike_vector(concatenated=False)):
            if len(spikes) and spikes["sample_index"].max() >= other.get_num_samples(segment):
                raise InputError("The sorting has spikes after the recording's end. Use a sorting of this recording.")


def open_source(recording: BaseRecording, band_hz: tuple[float, float] = SPIKE_BAND_HZ) -> tuple[Calibration, Source]:
    """The usable channels in units of their noise, for work that has no model."""
    check_recording(recording, fitting=False)
    job = Job(SorterParams(progress_bar=False), quiet=True)
    return calibrate(recording, np.empty((0, 3), np.int64), band_hz, np.inf, job)


def noise_sizes(calibration: Calibration) -> np.ndarray:
    """Each used channel's noise in µV or, if the recording has no gain, in its own units."""
    microvolts = (
        1.0 if calibration.microvolts_per_unit is None else np.array(calibration.microvolts_per_unit)[calibration.used]
    )
    return np.array(calibration.noise) * microvolts


def is_complex(sorting: BaseSorting) -> np.ndarray:
    kinds = sorting.get_property("kind")
    return np.zeros(sorting.get_num_units(), bool) if kinds is None else kinds == "complex"


def complex_units(sorting: BaseSorting) -> BaseSorting:
    """The units marked as complex spikes, or all if the sorting marks none either way."""
    return (
        sorting if sorting.get_property("kind") is None else sorting.select_units(sorting.unit_ids[is_complex(sorting)])
    )


@dataclass(frozen=True)
class Averages:
    """(units, samples, channels) in units of the noise, with the spike in the middle."""

    means: np.ndarray
    variances: np.ndarray
    counts: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.abs(self.means).max(axis=1)

    def main_channels(self, sorting: BaseSorting, source: Source) -> np.ndarray:
        """Among the source's channels: those that the sorter names, or else the largest."""
        names, stated = (
            source.recording.channel_ids[source.channels].astype(str).tolist(),
            sorting.get_property("main_channel_id"),
        )
        if stated is not None and set(stated.astype(str)) <= set(names):
            return np.array([names.index(name) for name in stated.astype(str)], int)
        return self.sizes.argmax(axis=1)


def snippet_at(
    source: Source, segment: int, sample: int, half: int, band_hz: tuple[float, float] = SPIKE_BAND_HZ
) -> np.ndarray:
    """(samples, channels) around one sample, filtered with zero phase."""
    chunk = source.zero_phase(Span(segment, sample, sample + 1), half, band_hz)
    return chunk.traces[chunk.margin - half : chunk.margin + half + 1]


def sample_snippets(
    source: Source, train: np.ndarray, most: int, half: int, band_hz: tuple[float, float] = SPIKE_BAND_HZ
) -> np.ndarray:
    """(spikes, samples, channels) for up to `most` spikes spread over a timeline train."""
    picks = train[np.unique(np.linspace(0, len(train) - 1, most).astype(int))] if len(train) else train
    snippets = [snippet_at(source, *divmod(int(time), SEGMENT_GAP), half, band_hz) for time in picks]
    return np.array(snippets, np.float32).reshape(len(picks), 2 * half + 1, len(source.channels))


def average(
    source: Source,
    sorting: BaseSorting,
    half: int,
    sample_s: float = 20.0,
    band_hz: tuple[float, float] = SPIKE_BAND_HZ,
) -> Averages:
    """Units with few spikes in the sample have up to 30 read one by one instead."""
    spikes, units = sorting.to_spike_vector(concatenated=False), sorting.get_num_units()
    sums, squares = np.zeros((2, units, 2 * half + 1, len(source.channels)), np.float32)
    counts = np.zeros(units, int)

    def add(unit: int, snippet: np.ndarray) -> None:
        sums[unit] += snippet
        squares[unit] += snippet**2
        counts[unit] += 1

    for span in source.spread_spans(source.samples(500), sample_s):
        chunk, own = source.zero_phase(span, half, band_hz), spikes[span.segment]
        own = own[slice(*np.searchsorted(own["sample_index"], [span.start, span.stop]))]
        for place, unit in zip(own["sample_index"] - chunk.first_sample, own["unit_index"]):
            add(unit, chunk.traces[place - half : place + half + 1])
    for unit, train in enumerate(timeline_trains(sorting)):
        if counts[unit] < min(len(train), 30):
            sums[unit] = squares[unit] = counts[unit] = 0
            for snippet in sample_snippets(source, train, 30, half, band_hz):
                add(unit, snippet)
    means = sums / counts.clip(1).astype(np.float32)[:, None, None]
    return Averages(means, squares / counts.clip(1).astype(np.float32)[:, None, None] - means**2, counts)
