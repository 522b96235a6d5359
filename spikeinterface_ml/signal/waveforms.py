"""Mean waveforms of any sorting, from a bounded sample of the recording."""

from dataclasses import dataclass

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.jobs import Job
from ..core.params import SorterParams
from ..core.spike_trains import SEGMENT_GAP, timeline_trains
from .calibration import Calibration, calibrate
from .checks import check_recording
from .cleaning.survey import survey
from .periods import NO_BLIND_PERIODS
from .source import Source
from .spans import Span

SPIKE_BAND_HZ = (300.0, 6000.0)
COMPLEX_BAND_HZ = (30.0, 6000.0)
_SPAN_MS = 500
_MIN_AVERAGED_SPIKES = 30


def open_source(
    recording: BaseRecording, band_hz: tuple[float, float] = SPIKE_BAND_HZ, *, sorting: BaseSorting | None = None
) -> tuple[Calibration, Source]:
    """The usable channels in units of their noise, for work that has no model.

    If interference was subtracted when `sorting` was made, it is here too. Artefacts stay, so that users can see them.
    """
    check_recording(recording, fitting=False)
    run = {} if sorting is None else sorting.get_annotation("spikeinterface_ml") or {}
    switches = {
        **SorterParams.safeguards_off(),
        "remove_hum": bool(run.get("interference_s")),
        "remove_reference_noise": bool(run.get("reference_noise")),
    }
    params = SorterParams(progress_bar=False).model_copy(update={**switches, "max_noise_ratio": np.inf})
    job = Job(params, quiet=True)
    calibration, source = calibrate(recording, blind=NO_BLIND_PERIODS, band_hz=band_hz, params=params, job=job)
    return calibration, survey(source, calibration.layout, band_hz=band_hz, params=params, counts_peaks=False, job=job)


def is_complex(sorting: BaseSorting) -> np.ndarray:
    kinds = sorting.get_property("kind")
    if kinds is None:
        return np.zeros(sorting.get_num_units(), bool)
    return kinds == "complex"


def complex_units(sorting: BaseSorting) -> BaseSorting:
    """The units marked as complex spikes, or all if the sorting marks none either way."""
    if sorting.get_property("kind") is None:
        return sorting
    return sorting.select_units(sorting.unit_ids[is_complex(sorting)])


def spikes_between(spikes: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Of one segment's spike vector."""
    first, last = np.searchsorted(spikes["sample_index"], [start, stop])
    return spikes[first:last]


@dataclass(frozen=True)
class Averages:
    """(units, samples, channels) in units of the noise, with the spike in the middle."""

    means: np.ndarray
    variances: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.abs(self.means).max(axis=1)

    def main_channels(self, sorting: BaseSorting, source: Source) -> np.ndarray:
        """Among the source's channels: those that the sorter names, or else the largest."""
        names = source.channel_ids.astype(str).tolist()
        stated = sorting.get_property("main_channel_id")
        if stated is not None and set(stated.astype(str)) <= set(names):
            return np.array([names.index(name) for name in stated.astype(str)], int)
        return self.sizes.argmax(axis=1)


def snippet_at(source: Source, time: int, *, half: int, band_hz: tuple[float, float] = SPIKE_BAND_HZ) -> np.ndarray:
    """(samples, channels) around one time of a timeline train, filtered with zero phase."""
    segment, sample = divmod(int(time), SEGMENT_GAP)
    chunk = source.zero_phase(Span(segment, sample, sample + 1), margin=half, band_hz=band_hz)
    return chunk.traces[chunk.margin - half : chunk.margin + half + 1]


def sample_snippets(
    source: Source, train: np.ndarray, *, most: int, half: int, band_hz: tuple[float, float] = SPIKE_BAND_HZ
) -> np.ndarray:
    """(spikes, samples, channels) for up to `most` spikes spread over a timeline train."""
    if len(train):
        train = train[np.unique(np.linspace(0, len(train) - 1, most).astype(int))]
    snippets = [snippet_at(source, time, half=half, band_hz=band_hz) for time in train]
    return np.array(snippets, np.float32).reshape(len(train), 2 * half + 1, len(source.channels))


def average(
    source: Source,
    sorting: BaseSorting,
    *,
    half: int,
    sample_s: float = 20.0,
    band_hz: tuple[float, float] = SPIKE_BAND_HZ,
) -> Averages:
    """Units with few spikes in the sample have up to 30 read one by one instead."""
    sums = np.zeros((sorting.get_num_units(), 2 * half + 1, len(source.channels)), np.float32)
    squares = np.zeros_like(sums)
    counts = np.zeros(len(sums), int)

    def add(unit: int, snippet: np.ndarray) -> None:
        sums[unit] += snippet
        squares[unit] += snippet**2
        counts[unit] += 1

    by_segment = sorting.to_spike_vector(concatenated=False)
    for span in source.spread_spans(source.samples(_SPAN_MS), sample_s):
        chunk = source.zero_phase(span, margin=half, band_hz=band_hz)
        spikes = spikes_between(by_segment[span.segment], span.start, span.stop)
        for row, unit in zip(spikes["sample_index"] - chunk.first_sample, spikes["unit_index"]):
            add(unit, chunk.traces[row - half : row + half + 1])

    for unit, train in enumerate(timeline_trains(sorting)):
        if counts[unit] < min(len(train), _MIN_AVERAGED_SPIKES):
            sums[unit] = squares[unit] = counts[unit] = 0
            for snippet in sample_snippets(source, train, most=_MIN_AVERAGED_SPIKES, half=half, band_hz=band_hz):
                add(unit, snippet)

    divisors = counts.clip(1).astype(np.float32)[:, None, None]
    means = sums / divisors
    return Averages(means, variances=squares / divisors - means**2)
