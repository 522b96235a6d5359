"""Which pictures the report shows for each sorter."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.complex_views import locate_events, pause_correlogram, probability_trace
from ..analysis.measured import MeasuredUnits
from ..analysis.units import embed_waveforms
from ..core.spike_trains import SEGMENT_GAP
from ..signal.waveforms import is_complex
from .complex_plots import draw_complex_embedding, draw_events, plot_pause, plot_positions, plot_probability
from .page import Picture, picture
from .plots import draw_waveforms, plot_array, plot_embedding, plot_propagation

_MAX_CELLS = 4
_MAX_LOCATED_EVENTS = 100
_PROPAGATION_UNITS = 2
_TRACE_BEFORE_S = 0.08
_TRACE_AFTER_S = 0.12


def _cell_pictures(units: MeasuredUnits, index: int) -> Iterator[Picture]:
    sorting = units.sorting
    unit_id = sorting.unit_ids[index]
    yield picture(f"Complex spikes of unit {unit_id}, overlaid.", partial(draw_events, units.select([unit_id])))
    cells = sorting.get_property("purkinje_cell")
    for partner in sorting.unit_ids[(cells == cells[index]) & (cells >= 0) & ~is_complex(sorting)]:
        caption = f"Unit {partner} pauses after unit {unit_id}. Its spikes from -1 to 10 ms were removed after pairing."
        yield picture(caption, partial(plot_pause, pause_correlogram(sorting, unit_id, partner)))


def _probability_picture(units: MeasuredUnits, index: int) -> Picture:
    recording = units.source.recording
    segment, sample = divmod(int(units.trains[index][0]), SEGMENT_GAP)
    time_s = sample / recording.sampling_frequency
    trace = probability_trace(
        recording,
        channel_id=units.sorting.get_property("main_channel_id")[index],
        start_s=max(time_s - _TRACE_BEFORE_S, 0),
        stop_s=time_s + _TRACE_AFTER_S,
        segment_index=segment,
    )
    caption = f"The network's output around the first complex spike of unit {units.sorting.unit_ids[index]}."
    return picture(caption, partial(plot_probability, trace))


def _cusp_pictures(units: MeasuredUnits, model: Any) -> Iterator[Picture]:
    firing = [index for index in np.flatnonzero(is_complex(units.sorting)).tolist() if len(units.trains[index])]
    if not firing:
        return
    for index in firing[:_MAX_CELLS]:
        yield from _cell_pictures(units, index)
    cells = units.select(units.sorting.unit_ids[is_complex(units.sorting)])
    positions = locate_events(cells, max_events=_MAX_LOCATED_EVENTS)
    yield picture("Each complex spike's depth. A slope is drift.", partial(plot_positions, positions))
    yield picture(
        "Complex spikes by shape. Each cell should form its own island.", partial(draw_complex_embedding, cells)
    )
    uses_shipped_network = model is None or model.params["network"] is None
    if uses_shipped_network:
        yield _probability_picture(units, firing[0])


def _embedding_picture(units: MeasuredUnits) -> Picture:
    points = embed_waveforms(units.select(units.sorting.get_non_empty_unit_ids()))
    caption = f"Spikes of channel {points['channel_id'][0]} in a learnt embedding. Well-separated units form islands."
    return picture(caption, partial(plot_embedding, points))


def pictures_for(sorter: str, units: MeasuredUnits, table: pd.DataFrame, model: Any) -> Iterator[Picture]:
    recording = units.source.recording
    caption = "Units (dots) beside their electrodes (squares)."
    if not recording.has_probe():
        caption += " There is no probe, so the layout is a stand-in."
    yield picture(caption, partial(plot_array, table, recording))
    if sorter == "cusp":
        yield from _cusp_pictures(units, model)
        return

    caption = "Each unit's mean waveform and spread over 4 ms, scaled to its size. Colours mark channels."
    yield picture(caption, partial(draw_waveforms, units))
    if sorter == "pseudosorter":
        yield _embedding_picture(units)
    if sorter == "rt_sort" and model is not None:
        with_sequences = table[table["unit_id"].isin(model.sequences["unit_id"])]  # an update's lost units have none
        for unit_id in with_sequences.nlargest(_PROPAGATION_UNITS, "snr")["unit_id"]:
            caption = f"How unit {unit_id} spreads from its root (+). The area is the amplitude."
            yield picture(caption, partial(plot_propagation, model, unit_id))
