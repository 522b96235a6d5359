"""Looking at complex spikes: their pause, their position over time, and the network's probability."""

from pathlib import Path

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.errors import InputError
from ..core.spike_trains import SEGMENT_GAP, count_pairs, timeline_trains
from ..signal.source import Span
from ..signal.waveforms import complex_units, open_source, sample_snippets, snippet_at
from .units import measure_units

_POSITION_UM, _POSITION_BAND_HZ = 120.0, (100.0, 3000.0)


def unit_train(sorting: BaseSorting, unit_id: object) -> np.ndarray:
    if unit_id not in sorting.unit_ids.tolist():
        raise InputError(f"The sorting has no unit {unit_id!r}. Its units are {sorting.unit_ids.tolist()[:20]}.")
    return timeline_trains(sorting)[sorting.id_to_index(unit_id)]


def pause_correlogram(sorting: BaseSorting, complex_unit_id: object, simple_unit_id: object) -> pd.DataFrame:
    """The simple spikes' rate in 1 ms bins within 50 ms of the complex spikes; ``lag_ms`` starts a bin."""
    events, spikes, per_ms = (
        unit_train(sorting, complex_unit_id),
        unit_train(sorting, simple_unit_id),
        sorting.sampling_frequency / 1000,
    )
    lags_ms = np.arange(-50, 50)
    counts = np.array([count_pairs(events, spikes, lag * per_ms, (lag + 1) * per_ms) for lag in lags_ms])
    return pd.DataFrame({"lag_ms": lags_ms, "rate_hz": 1000 * counts / max(len(events), 1)})


def event_positions(sorting: BaseSorting, recording: BaseRecording, *, max_events: int = 300) -> pd.DataFrame:
    """The energy-weighted position of up to `max_events` events of each complex-spike unit.

    Time runs on through the segments.
    """
    sorting = complex_units(sorting)
    calibration, source, _, mains = measure_units(sorting, recording)
    rows, half = [], source.samples(4)
    for unit_id, train, main in zip(sorting.unit_ids.tolist(), timeline_trains(sorting), mains):
        near = np.flatnonzero(calibration.layout.distances_um[main] <= _POSITION_UM)
        around, main_slot = source.select(near), int(np.searchsorted(near, main))
        typical = sample_snippets(around, train, 40, half, _POSITION_BAND_HZ)[:, :, main_slot].sum(axis=0)
        for time in train[:: 1 + len(train) // (max_events + 1)]:
            segment, sample = divmod(int(time), SEGMENT_GAP)
            # Only the energy along the unit's own waveform, since other cells fire in the same window.
            energies = (typical @ snippet_at(around, segment, sample, half, _POSITION_BAND_HZ)).clip(0) ** 2
            weights = (energies - 0.25 * energies.max()).clip(0) + 1e-12
            position_um = weights @ calibration.layout.positions_um[near, :2] / weights.sum()
            rows.append((unit_id, (source.timeline_start(segment) + sample) / source.rate_hz, *position_um))
    return pd.DataFrame(rows, columns=["unit_id", "time_s", "x_um", "y_um"])


def probability_trace(
    recording: BaseRecording,
    channel_id: object,
    start_s: float,
    stop_s: float,
    *,
    segment_index: int = 0,
    network: str | Path | None = None,
) -> pd.DataFrame:
    """The network's probability around one channel, with that channel's two bands in units of the noise.

    Times count from the segment's first sample, and may span up to a minute.
    """
    from ..core.networks import torch_threads
    from ..cusp.bands import AP, AP_BAND_HZ, BLOCK_MS, LFP
    from ..cusp.bands import Block as BandBlock
    from ..cusp.network_files import load_network
    from ..cusp.paper import candidates as paper_steps

    calibration, source = open_source(recording, AP_BAND_HZ)
    names, model = recording.channel_ids[source.channels].astype(str).tolist(), load_network(network)
    if str(channel_id) not in names or not 0 <= segment_index < len(source.lengths):
        raise InputError(f"There is no usable channel {channel_id!r} in segment {segment_index}. Check both.")
    start, stop = round(start_s * source.rate_hz), min(round(stop_s * source.rate_hz), source.lengths[segment_index])
    if not 0 <= start < stop <= start + 60 * source.rate_hz:
        raise InputError(f"{start_s} to {stop_s} s must lie inside the segment and span at most 60 s.")
    channel, size, parts = names.index(str(channel_id)), source.samples(BLOCK_MS), []
    for first in range(start // size * size, stop, size):
        block = BandBlock(
            source, calibration.layout, Span(segment_index, first, min(first + size, source.lengths[segment_index]))
        )
        steps = np.arange(block.inside.start, block.inside.stop - 1)
        samples = block.to_samples(steps)
        with torch_threads():
            trace = paper_steps.probability_trace(block, model, model.cutter(block), channel)
        probability = trace[block.to_steps(samples, model.rate_hz).astype(int)]
        samples = samples + block.chunk.first_sample
        table = {
            "time_s": samples / source.rate_hz,
            "probability": probability,
            "ap": block.bands[AP, channel, steps],
            "lfp": block.bands[LFP, channel, steps],
        }
        parts.append(pd.DataFrame(table)[(samples >= start) & (samples < stop)])
    return pd.concat(parts, ignore_index=True)
