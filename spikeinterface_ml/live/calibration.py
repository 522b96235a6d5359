"""Fitting a model on the first part of a stream."""

import time
from typing import Any

import numpy as np
from probeinterface import Probe, ProbeGroup
from spikeinterface.core import BaseRecording, NumpyRecording

from ..core.errors import Faults, InputError
from ..core.jobs import Job
from ..files.probes import attach_probe
from ..rt_sort.model import RTSortModel
from ..rt_sort.params import RTSortParams
from ..signal.checks import MIN_FIT_S
from .replay import ReplaySource
from .source import READ_TIMEOUT_S, Block, LiveSource

_MAX_CALIBRATION_S = 3600
_MAX_SILENCE_S = 10.0


class _CalibrationBuffer:
    """The blocks of one acquisition, each at its place, from the first one on."""

    def __init__(self, first_block: Block, samples: int) -> None:
        self.traces = np.zeros((samples, first_block.traces.shape[1]), first_block.traces.dtype)
        self.filled = 0
        self._acquisition = first_block.acquisition
        self._first_sample = first_block.first_sample
        self._gaps: list[tuple[int, int]] = []

    @property
    def blind_periods(self) -> np.ndarray:
        return np.array([(0, start, stop) for start, stop in self._gaps], np.int64).reshape(-1, 3)

    def is_continued_by(self, block: Block) -> bool:
        return block.acquisition == self._acquisition and block.first_sample >= self._first_sample + self.filled

    def add(self, block: Block, faults: Faults) -> None:
        start = min(block.first_sample - self._first_sample, len(self.traces))
        missing = start - self.filled
        if missing:
            faults.report("skipped_samples", f"{missing} during calibration", count=missing)
            self._gaps.append((self.filled, start))
        self.filled = min(start + len(block.traces), len(self.traces))
        self.traces[start : self.filled] = block.traces[: self.filled - start]


def _listen(source: LiveSource, *, samples: int, duration_s: float) -> _CalibrationBuffer:
    buffer = None
    last_heard_s = time.perf_counter()
    while buffer is None or buffer.filled < samples:
        block = source.read(READ_TIMEOUT_S)
        if block is None:
            if source.finished or time.perf_counter() - last_heard_s > _MAX_SILENCE_S:
                heard_s = 0 if buffer is None else buffer.filled / source.sampling_frequency
                raise InputError(
                    f"The stream ended after {heard_s:.1f} s of the {duration_s:g} s of calibration. "
                    "Keep it running, or calibrate on less."
                )
            continue
        last_heard_s = time.perf_counter()
        if buffer is not None and not buffer.is_continued_by(block):
            source.faults.report("restarted_acquisition", "calibration starts again")
            buffer = None
        if buffer is None:
            buffer = _CalibrationBuffer(block, samples)
        buffer.add(block, source.faults)
    return buffer


def _set_sample_shifts(recording: BaseRecording, probes: list[Probe]) -> None:
    """As the readers of Neuropixels files do. The recording's channel ids are their places in the stream."""
    from spikeinterface.extractors.neuropixels_utils import get_neuropixels_sample_shifts_from_probe

    shift_of: dict[int, float] = {}
    for probe in probes:
        if "adc_sample_order" in probe.contact_annotations and probe.device_channel_indices is not None:
            shifts = get_neuropixels_sample_shifts_from_probe(probe)
            shift_of.update(zip(probe.device_channel_indices, () if shifts is None else shifts))
    if shift_of:
        recording.set_property("inter_sample_shift", [shift_of.get(place, 0.0) for place in recording.channel_ids])


def _as_recording(traces: np.ndarray, source: LiveSource, probe: Probe | ProbeGroup | None) -> NumpyRecording:
    if isinstance(source, ReplaySource):
        recording = NumpyRecording([traces], source.sampling_frequency, channel_ids=source.recording.channel_ids)
        source.recording.copy_metadata(recording)
    else:
        recording = NumpyRecording([traces], source.sampling_frequency)
        if source.microvolts_per_unit is not None:
            recording.set_channel_gains(source.microvolts_per_unit)
        probes = probe.probes if isinstance(probe, ProbeGroup) else [probe]
        _set_sample_shifts(recording, [each for each in (*probes, source.probe) if each is not None])
    return recording if probe is None else attach_probe(recording, probe)


def calibrate(
    source: LiveSource, duration_s: float = 60.0, *, probe: Probe | ProbeGroup | None = None, **params: Any
) -> RTSortModel:
    """Hold the next part of a stream in memory and fit RT-Sort on it.

    Parameters
    ----------
    source
        A connected source.
    duration_s
        How much to take. A restart of the acquisition starts the count again.
    probe
        Wired to the stream's channels. Others, such as analogue inputs, are then left out. By default, the probe
        that SpikeGLX reports, or a replayed recording's.
    **params
        RT-Sort's parameters.
    """
    if not MIN_FIT_S <= duration_s <= _MAX_CALIBRATION_S:
        raise InputError(f"Calibration takes from {MIN_FIT_S:g} to {_MAX_CALIBRATION_S} s, not {duration_s:g} s.")
    if params.get("preset") == "paper":  # which would otherwise learn from its own length only
        params = {"fit_duration_s": duration_s, **params}
    settings = RTSortParams.resolve(params)
    probe = source.probe if probe is None else probe
    samples = round(duration_s * source.sampling_frequency)
    # Checked on a stand-in that takes no memory, so that an error comes before the wait.
    zeros = np.broadcast_to(np.int16(0), (samples, source.num_channels))
    RTSortModel._check(_as_recording(zeros, source, probe), settings)

    buffer = _listen(source, samples=samples, duration_s=duration_s)
    recording = _as_recording(buffer.traces, source, probe)
    model, _ = RTSortModel._fit(recording, settings, blind=buffer.blind_periods, job=Job(settings))
    model._forget_recording()
    source._calibrations.add(model._fitted.calibration.fingerprint)
    return model
