"""Reading the waveforms of any sorting."""

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.jobs import Job
from ..core.params import PUBLISHED_SIGNAL, SorterParams
from ..core.spike_trains import SEGMENT_GAP
from .calibration import Calibration, calibrate
from .checks import check_recording
from .cleaning.hum import Hum
from .periods import NO_BLIND_PERIODS
from .source import Source
from .spans import Span

SPIKE_BAND_HZ = (300.0, 6000.0)
COMPLEX_BAND_HZ = (30.0, 6000.0)


def open_source(
    recording: BaseRecording,
    band_hz: tuple[float, float] = SPIKE_BAND_HZ,
    *,
    sorting: BaseSorting | None = None,
    job: Job | None = None,
) -> tuple[Calibration, Source]:
    """The usable channels in units of their noise, for work that has no model.

    If interference was subtracted when `sorting` was made, it is here too. Artefacts stay, so that users can see them.
    """
    check_recording(recording, fitting=False)
    run = {} if sorting is None else sorting.get_annotation("spikeinterface_ml") or {}
    switches = {
        **PUBLISHED_SIGNAL,
        "remove_hum": bool(run.get("interference_s")),
        "remove_reference_noise": bool(run.get("reference_noise")),
    }
    params = SorterParams(progress_bar=False).model_copy(update={**switches, "max_noise_ratio": np.inf})
    job = job or Job(params, quiet=True)
    calibration, source = calibrate(recording, blind=NO_BLIND_PERIODS, band_hz=band_hz, params=params, job=job)
    if params.remove_hum and calibration.used:  # sorting found it, so the recording needs no survey
        source = source.with_plan(source.plan.adding(Hum(source.without_reference(), band_hz)))
    return calibration, source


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
