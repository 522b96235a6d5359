"""Recordings without low frequencies, and the separate stream that supplies them."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal
from spikeinterface.core import BaseRecording, load

from ..core.errors import InputError
from ..signal.geometry import channel_positions_um
from ..signal.source import Source

# Tuned. A wide-band signal has more power in the first of these bands than in the second.
_SLOW_HZ = (4, 14)
_FAST_HZ = (100, 300)
_MAX_HIGH_PASSED_RATIO = 0.7
_SPAN_MS = 1000
_SAMPLE_S = 8.0
_SAMPLED_CHANNELS = 16
_WHOLE_BAND_HZ = (1.0, np.inf)

_MIN_LFP_RATE_HZ = 1000
_DURATION_TOLERANCE_S = 0.1
_LFP_STUCK_S = 0.02  # a slow signal repeats values for longer than a fast one


def _power_in(band_hz: tuple[float, float], frequencies_hz: np.ndarray, power: np.ndarray) -> np.ndarray:
    bottom_hz, top_hz = band_hz
    return power[(frequencies_hz >= bottom_hz) & (frequencies_hz <= top_hz)]


def is_high_passed(source: Source) -> bool:
    ratios = []
    for span in source.spread_spans(source.samples(_SPAN_MS), _SAMPLE_S):
        traces = source.without_reference().filtered(span, margin=0, band_hz=_WHOLE_BAND_HZ).traces
        traces = traces[:, :: 1 + len(source.channels) // _SAMPLED_CHANNELS]
        frequencies_hz, power = scipy.signal.periodogram(traces, source.rate_hz, "hann", axis=0)
        slow = _power_in(_SLOW_HZ, frequencies_hz, power)
        fast = _power_in(_FAST_HZ, frequencies_hz, power)
        if len(slow) and fast.all():
            ratios.append(np.median(slow) / np.median(fast))
    return bool(ratios) and bool(np.median(ratios) < _MAX_HIGH_PASSED_RATIO)


def _covers_the_same(lfp: BaseRecording, recording: BaseRecording) -> bool:
    segments = recording.get_num_segments()
    if lfp.get_num_channels() != recording.get_num_channels() or lfp.get_num_segments() != segments:
        return False
    gaps_s = [abs(lfp.get_duration(segment) - recording.get_duration(segment)) for segment in range(segments)]
    return max(gaps_s) <= _DURATION_TOLERANCE_S


def _size_of(recording: BaseRecording) -> str:
    return f"{recording.get_num_channels()} channels and {recording.get_total_duration():.2f} s"


def open_lfp(value: Any, recording: BaseRecording) -> BaseRecording:
    if isinstance(value, str) and not Path(value).is_dir():
        raise InputError(f"lfp_recording={value!r} is not a folder. Name one that `recording.save` wrote.")
    lfp = value if isinstance(value, BaseRecording) else load(value)
    if not _covers_the_same(lfp, recording):
        raise InputError(
            f"lfp_recording has {_size_of(lfp)}; the recording has {_size_of(recording)}. Pass the matching stream."
        )
    if lfp.sampling_frequency < _MIN_LFP_RATE_HZ:
        raise InputError(
            f"lfp_recording has {lfp.sampling_frequency:g} Hz. Pass a stream of at least {_MIN_LFP_RATE_HZ} Hz."
        )
    return lfp


def _same_sites(lfp: BaseRecording, source: Source) -> np.ndarray:
    """The stream's channels for the source's: by id, or else by position, or else by order."""
    if set(lfp.channel_ids.tolist()) == set(source.recording.channel_ids.tolist()):
        return lfp.ids_to_indices(source.channel_ids)
    lfp_um = channel_positions_um(lfp)
    recording_um = channel_positions_um(source.recording)
    if lfp_um is None or recording_um is None or np.array_equal(lfp_um, recording_um):
        return source.channels
    return np.linalg.norm(recording_um[source.channels, None, :2] - lfp_um[:, :2], axis=2).argmin(axis=1)


def lfp_source(value: Any, source: Source) -> Source:
    """The same sites as `source`, on its scale."""
    recording = source.recording
    lfp = open_lfp(value, recording)
    channels = _same_sites(lfp, source)
    gains = source.gains
    if lfp.get_channel_gains() is not None and recording.get_channel_gains() is not None:
        gains = gains * lfp.get_channel_gains()[channels] / recording.get_channel_gains()[source.channels]
    ratio = lfp.sampling_frequency / source.rate_hz
    segments, starts, stops = source.blind.T
    blind = np.stack([segments, np.floor(starts * ratio), np.ceil(stops * ratio)], axis=1).astype(np.int64)
    stuck_samples = np.full(len(channels), round(_LFP_STUCK_S * lfp.sampling_frequency))
    return Source(lfp, channels, blind=blind, gains=gains, stuck_samples=stuck_samples)
