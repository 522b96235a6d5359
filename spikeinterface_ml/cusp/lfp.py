"""Recordings without low frequencies, and the separate stream that supplies them."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal
from spikeinterface.core import BaseRecording, load

from ..core.errors import InputError
from ..signal.geometry import channel_positions_um
from ..signal.source import Source


def is_high_passed(source: Source) -> bool:
    """Wide-band signals have more power at 4-14 Hz than at 100-300 Hz."""
    ratios = []
    for span in source.spread_spans(source.samples(1000), 8.0):
        traces = source.filtered(span, 0, (1.0, np.inf)).traces[:, :: 1 + len(source.channels) // 16]
        frequencies_hz, power = scipy.signal.periodogram(traces, source.rate_hz, "hann", axis=0)
        slow, fast = (power[(frequencies_hz >= low) & (frequencies_hz <= high)] for low, high in ((4, 14), (100, 300)))
        if len(slow) and fast.all():
            ratios.append(np.median(slow) / np.median(fast))
    return bool(ratios) and bool(np.median(ratios) < 0.7)


def open_lfp(value: Any, recording: BaseRecording) -> BaseRecording:
    if isinstance(value, str) and not Path(value).is_dir():
        raise InputError(f"lfp_recording={value!r} is not a folder. Name one that `recording.save` wrote.")
    lfp = value if isinstance(value, BaseRecording) else load(value)
    shapes = [(own.get_num_channels(), own.get_num_segments()) for own in (lfp, recording)]
    segments = range(recording.get_num_segments())
    if shapes[0] != shapes[1] or any(abs(lfp.get_duration(i) - recording.get_duration(i)) > 0.1 for i in segments):
        described = [
            f"{own.get_num_channels()} channels and {own.get_total_duration():.2f} s" for own in (lfp, recording)
        ]
        raise InputError(
            f"lfp_recording has {described[0]}; the recording has {described[1]}. Pass the matching stream."
        )
    if lfp.sampling_frequency < 1000:
        raise InputError(f"lfp_recording has {lfp.sampling_frequency:g} Hz. Pass a stream of at least 1000 Hz.")
    return lfp


def lfp_source(value: Any, source: Source) -> Source:
    """The same sites as `source`, on its scale."""
    recording, lfp = source.recording, open_lfp(value, source.recording)
    channels, gains = source.channels, source.gains
    if set(lfp.channel_ids.tolist()) == set(recording.channel_ids.tolist()):
        channels = lfp.ids_to_indices(recording.channel_ids[source.channels])
    elif (
        (own := channel_positions_um(lfp)) is not None
        and (other := channel_positions_um(recording)) is not None
        and not np.array_equal(own, other)
    ):
        channels = np.linalg.norm(other[source.channels, None, :2] - own[:, :2], axis=2).argmin(axis=1)
    if lfp.get_channel_gains() is not None and recording.get_channel_gains() is not None:
        gains = gains * lfp.get_channel_gains()[channels] / recording.get_channel_gains()[source.channels]
    ratio, blind = lfp.sampling_frequency / source.rate_hz, source.blind.copy()
    blind[:, 1], blind[:, 2] = np.floor(blind[:, 1] * ratio), np.ceil(blind[:, 2] * ratio)
    return Source(lfp, channels, blind, gains, np.full(len(channels), round(0.02 * lfp.sampling_frequency)))
