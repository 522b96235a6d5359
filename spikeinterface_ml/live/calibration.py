"""Fitting a model on the first part of a stream."""

import time
from typing import Any

import numpy as np
from probeinterface import Probe, ProbeGroup
from spikeinterface.core import NumpyRecording

from ..core.errors import InputError
from ..core.jobs import Job
from ..rt_sort.model import RTSortModel
from ..rt_sort.params import RTSortParams
from ..signal.calibration import MIN_FIT_S
from ..signal.geometry import attach_probe
from .replay import ReplaySource
from .source import LiveSource

_PATIENCE_S = 10.0


def _as_recording(traces: np.ndarray, source: LiveSource, probe: Probe | ProbeGroup | None) -> NumpyRecording:
    original = source.recording if isinstance(source, ReplaySource) else None
    recording = NumpyRecording(
        [traces], source.sampling_frequency, channel_ids=None if original is None else original.channel_ids
    )
    if original is not None:
        original.copy_metadata(recording)
    elif source.microvolts_per_unit is not None:
        recording.set_channel_gains(source.microvolts_per_unit)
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
        Wired to the stream's channels. A replay uses its recording's.
    **params
        RT-Sort's parameters.
    """
    if not MIN_FIT_S <= duration_s <= 3600:
        raise InputError(f"Calibration takes from {MIN_FIT_S:g} to 3600 s, not {duration_s:g} s.")
    settings, samples = (
        RTSortParams.resolve({"fit_duration_s": duration_s, **params}),
        round(duration_s * source.sampling_frequency),
    )
    RTSortModel._check(
        _as_recording(np.broadcast_to(np.int16(0), (samples, source.num_channels)), source, probe), settings
    )
    traces, gaps, acquisition, start, filled, heard_s = (
        None,
        list[tuple[int, int, int]](),
        None,
        0,
        0,
        time.perf_counter(),
    )
    while filled < samples:
        if (block := source.read(0.1)) is None:
            if source.finished or time.perf_counter() - heard_s > _PATIENCE_S:
                raise InputError(
                    f"The stream ended after {filled / source.sampling_frequency:.1f} s of the {duration_s:g} s "
                    "of calibration. Keep it running, or calibrate on less."
                )
            continue
        heard_s = time.perf_counter()
        if traces is None or block.acquisition != acquisition or block.first_sample < start + filled:
            if traces is not None:
                source.faults.report("restarted_acquisition", "calibration starts again")
            traces, gaps = np.zeros((samples, source.num_channels), block.traces.dtype), []
            acquisition, start, filled = block.acquisition, block.first_sample, 0
        if (first := min(block.first_sample - start, samples)) > filled:
            source.faults.report("skipped_samples", f"{first - filled} during calibration", first - filled)
            gaps.append((0, filled, first))
        filled = min(first + len(block.traces), samples)
        traces[first:filled] = block.traces[: filled - first]
    blind = np.array(gaps, np.int64).reshape(-1, 3)
    return RTSortModel._fit(_as_recording(np.asarray(traces), source, probe), settings, blind, Job(settings))[0]
