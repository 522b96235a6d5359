"""Looking at complex spikes: their pause, their position over time, and the network's probability."""

from pathlib import Path

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.errors import InputError
from ..core.spike_trains import SEGMENT_GAP, timeline_trains
from ..signal.spans import Span
from ..signal.waveforms import complex_units, open_source, sample_snippets, snippet_at
from .measured import MeasuredUnits, check_has_unit, measure_units
from .observed import observed_by_unit, rate_around

SHAPE_BAND_HZ = (100.0, 3000.0)  # without the field potential, which all channels share
_CORRELOGRAM_MS = 50
_POSITION_RADIUS_UM = 120.0
_POSITION_HALF_MS = 4
_TYPICAL_EVENTS = 40
_MIN_ENERGY_SHARE = 0.25  # of the largest channel's: a channel with less has no say in the position
_MAX_TRACE_S = 60


def _unit_train(sorting: BaseSorting, unit_id: object) -> np.ndarray:
    check_has_unit(sorting, unit_id)
    return timeline_trains(sorting)[sorting.id_to_index(unit_id)]


def pause_correlogram(sorting: BaseSorting, complex_unit_id: object, simple_unit_id: object) -> pd.DataFrame:
    """The simple spikes' rate in 1 ms bins within 50 ms of the complex spikes, as in `stimulus_histogram`."""
    onsets = _unit_train(sorting, complex_unit_id)
    spikes = _unit_train(sorting, simple_unit_id)
    observed = observed_by_unit(sorting, sorting._recording)[sorting.id_to_index(simple_unit_id)]
    edges_ms = np.arange(-_CORRELOGRAM_MS, _CORRELOGRAM_MS + 1)
    return rate_around(onsets, spikes, observed, edges_ms=edges_ms, rate_hz=sorting.sampling_frequency)


def locate_events(units: MeasuredUnits, *, max_events: int) -> pd.DataFrame:
    layout = units.calibration.layout
    half = units.source.samples(_POSITION_HALF_MS)
    rows = []
    for unit_id, train, main in zip(units.sorting.unit_ids.tolist(), units.trains, units.main_channels):
        near = np.flatnonzero(layout.distances_um[main] <= _POSITION_RADIUS_UM)
        source = units.source.select(near)
        snippets = sample_snippets(source, train, most=_TYPICAL_EVENTS, half=half, band_hz=SHAPE_BAND_HZ)
        typical = snippets[:, :, np.searchsorted(near, main)].sum(axis=0)
        for time in train[:: 1 + len(train) // (max_events + 1)].tolist():
            # Only the energy along the unit's own waveform, since other cells fire in the same window.
            energies = (typical @ snippet_at(source, time, half=half, band_hz=SHAPE_BAND_HZ)).clip(0) ** 2
            weights = (energies - _MIN_ENERGY_SHARE * energies.max()).clip(0) + 1e-12
            x_um, y_um = weights @ layout.positions_um[near, :2] / weights.sum()
            segment, sample = divmod(time, SEGMENT_GAP)
            rows.append((unit_id, (source.timeline_start(segment) + sample) / source.rate_hz, x_um, y_um))
    return pd.DataFrame(rows, columns=["unit_id", "time_s", "x_um", "y_um"])


def event_positions(sorting: BaseSorting, recording: BaseRecording, *, max_events: int = 300) -> pd.DataFrame:
    """The energy-weighted position of up to `max_events` events of each complex-spike unit.

    Time runs on through the segments.
    """
    return locate_events(measure_units(complex_units(sorting), recording), max_events=max_events)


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
    # Imported here, so that the other analyses do not need torch.
    from ..core.networks import torch_threads
    from ..cusp.band_chunk import BandChunk
    from ..cusp.bands import AP, AP_BAND_HZ, LFP, SPAN_MS
    from ..cusp.network_files import load_network
    from ..cusp.paper.candidates import sliding_probability

    calibration, source = open_source(recording, AP_BAND_HZ)
    loaded = load_network(network)
    names = source.channel_ids.astype(str).tolist()
    if str(channel_id) not in names or not 0 <= segment_index < len(source.lengths):
        raise InputError(f"There is no usable channel {channel_id!r} in segment {segment_index}. Check both.")
    channel = names.index(str(channel_id))
    length = source.lengths[segment_index]
    start = round(start_s * source.rate_hz)
    stop = min(round(stop_s * source.rate_hz), length)
    if not 0 <= start < stop <= start + _MAX_TRACE_S * source.rate_hz:
        raise InputError(f"{start_s} to {stop_s} s must lie inside the segment and span at most {_MAX_TRACE_S} s.")

    size = source.samples(SPAN_MS)
    parts = []
    for first in range(start // size * size, stop, size):  # the sorter's own spans
        bands = BandChunk(source, calibration.layout, Span(segment_index, first, min(first + size, length)))
        with torch_threads():
            probability = sliding_probability(bands, loaded, loaded.cutter(bands), channel)
        steps = np.arange(bands.inside.start, bands.inside.stop - 1)
        rows = bands.to_samples(steps)
        samples = rows + bands.chunk.first_sample
        table = {
            "time_s": samples / source.rate_hz,
            "probability": probability[bands.to_steps(rows, loaded.rate_hz).astype(int)],
            "ap": bands.planes[AP, channel, steps],
            "lfp": bands.planes[LFP, channel, steps],
        }
        parts.append(pd.DataFrame(table)[(samples >= start) & (samples < stop)])
    return pd.concat(parts, ignore_index=True)
