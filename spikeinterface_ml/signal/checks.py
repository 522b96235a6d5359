"""Refusing recordings and sortings that cannot be used."""

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.errors import InputError
from ..files.streams import MIN_RATE_HZ

MAX_RATE_HZ = 200_000.0
MAX_CHANNELS = 8192
MIN_FIT_S = 1.0
RATE_TOLERANCE = 1e-4  # probes calibrate their clocks anew for each file

_SIGN_PIECES = 8
_SIGN_PIECE_SAMPLES = 1000
_WRAPPED_ROUGHNESS = 4  # a pulse that swings from one limit to the other gives up to 2
_MIN_WRAPPED_SHARE = 0.25  # of pieces and channels: more than a rig's few auxiliary channels


def is_other_rate(rate_hz: float, expected_hz: float) -> bool:
    return abs(rate_hz / expected_hz - 1) > RATE_TOLERANCE


def _roughness(traces: np.ndarray) -> np.ndarray:
    """Each channel's mean step; 0 for one that mostly stands still, as a digital line or a saturated input does."""
    steps = np.abs(np.diff(traces.astype(float), axis=0))
    return np.where((steps == 0).mean(axis=0) < 0.75, steps.mean(axis=0), 0)


def check_sign(recording: BaseRecording) -> None:
    """Integers read with the wrong sign jump across their whole range wherever the signal crosses its middle."""
    dtype = recording.get_dtype()
    segment = max(range(recording.get_num_segments()), key=recording.get_num_samples)
    last_start = recording.get_num_samples(segment) - _SIGN_PIECE_SAMPLES
    if dtype.kind not in "iu" or last_start < 0:
        return
    other = f"{'uint' if dtype.kind == 'i' else 'int'}{8 * dtype.itemsize}"
    starts = np.linspace(0, last_start, _SIGN_PIECES).astype(int)
    pieces = (recording.get_traces(segment, start, start + _SIGN_PIECE_SAMPLES) for start in starts)
    as_read, as_other = np.stack([(_roughness(piece), _roughness(piece.astype(other))) for piece in pieces], axis=1)
    wrapped_as_read = np.mean(as_read > _WRAPPED_ROUGHNESS * as_other)
    wrapped_as_other = np.mean(as_other > _WRAPPED_ROUGHNESS * as_read)
    if wrapped_as_read > max(_MIN_WRAPPED_SHARE, wrapped_as_other):
        raise InputError(
            f"The samples seem to be {other} that was read as {dtype.name}: they jump between the two ends of their "
            f"range, and are smooth as {other}. Give --dtype {other} (in Python, dtype='{other}'), "
            "and do not cast one type to the other."
        )


def check_recording(recording: BaseRecording, *, fitting: bool = True) -> None:
    if not isinstance(recording, BaseRecording):
        raise InputError(f"Expected a SpikeInterface recording, not {type(recording).__name__}. Open the file first.")
    rate_hz = recording.sampling_frequency
    if rate_hz < MIN_RATE_HZ:
        raise InputError(
            f"The sampling rate is {rate_hz:g} Hz, and spikes need at least {MIN_RATE_HZ:g} Hz. If this is a "
            "field-potential (LFP) stream, choose the action-potential or wide-band stream."
        )
    if rate_hz > MAX_RATE_HZ:
        raise InputError(f"The sampling rate is {rate_hz:g} Hz; the limit is {MAX_RATE_HZ:g} Hz. Resample it first.")
    count = recording.get_num_channels()
    if not 1 <= count <= MAX_CHANNELS:
        raise InputError(f"The recording has {count} channels; the limit is 1 to {MAX_CHANNELS}. Sort it by group.")
    if recording.get_dtype().kind not in "iuf":
        raise InputError(f"The traces have type {recording.get_dtype()}. Convert them to integers or floats.")
    duration_s = recording.get_total_samples() / rate_hz
    if fitting and duration_s < MIN_FIT_S:
        raise InputError(
            f"The recording lasts {duration_s:.3g} s, and finding units needs at least {MIN_FIT_S:g} s. "
            "Fit a model on a longer recording; that model sorts any length."
        )
    check_sign(recording)


def check_same_clock(sorting: BaseSorting, other: BaseRecording | BaseSorting) -> None:
    if not isinstance(sorting, BaseSorting):
        raise InputError(
            f"Expected a SpikeInterface sorting, not {type(sorting).__name__}. Check the arguments' order."
        )
    same_segments = sorting.get_num_segments() == other.get_num_segments()
    same_rate = np.isclose(sorting.sampling_frequency, other.sampling_frequency, rtol=RATE_TOLERANCE)
    if not (same_segments and same_rate):
        described = " and ".join(
            f"{each.get_num_segments()} segments at {each.sampling_frequency:g} Hz" for each in (sorting, other)
        )
        raise InputError(f"The two do not belong together: they have {described}. Use a sorting of this recording.")
    if isinstance(other, BaseRecording):
        for segment, spikes in enumerate(sorting.to_spike_vector(concatenated=False)):
            if len(spikes) and spikes["sample_index"].max() >= other.get_num_samples(segment):
                raise InputError("The sorting has spikes after the recording's end. Use a sorting of this recording.")
