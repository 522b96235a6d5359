"""Where no spike could have been found, as a sorting's annotation holds it. `analysis/observed.py` reads it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.spike_trains import SEGMENT_GAP
from ..geometry import Layout
from ..peaks import Peaks
from ..source import Source
from .patches import PATCH

_SEEN_BY_NEIGHBOUR_UM = 60.0  # chosen: a cell is still found on a working channel this close to its own
_EVENT_MS = (-0.5, 1.5)  # chosen: about a large artefact that was not masked


def _failed(source: Source, layout: Layout) -> np.ndarray:
    """The periods in which a channel was left out, and all those close to it."""
    if source.plan.periods is None:
        return np.empty(0, PATCH)
    periods = source.plan.periods.table[source.plan.periods.table["weight"] == 0]
    rows = []
    for segment, start, stop, channel, *_ in periods.tolist():
        middle = (start + stop) // 2
        is_meanwhile = (periods["segment"] == segment) & (periods["start"] <= middle) & (middle < periods["stop"])
        close = np.flatnonzero(layout.distances_um[channel] <= _SEEN_BY_NEIGHBOUR_UM)
        if np.isin(close, periods["channel"][is_meanwhile]).all():
            rows.append((segment, start, stop, channel, channel + 1))
    return np.array(rows, PATCH)


def _around(events: Peaks, source: Source, layout: Layout) -> np.ndarray:
    patches = np.empty(len(events.times), PATCH)
    if not len(patches):
        return patches
    patches["segment"], samples = np.divmod(events.times.astype(np.int64), SEGMENT_GAP)
    patches["start"], patches["stop"] = (samples + source.samples(offset_ms) for offset_ms in _EVENT_MS)
    is_close = layout.distances_um <= _SEEN_BY_NEIGHBOUR_UM
    patches["first_channel"] = is_close.argmax(axis=1)[events.channels]
    patches["stop_channel"] = len(layout) - is_close[:, ::-1].argmax(axis=1)[events.channels]
    return patches


def describe_blind(source: Source, layout: Layout, *, artefacts: Peaks, masks: Sequence[np.ndarray]) -> dict[str, Any]:
    """`artefacts` are the events that only their mean showed to be no spikes. `masks` add to the source's."""
    by_cause = {
        "stimulus or excluded": source.blind_patches.table,
        "artefact": np.concatenate([source.plan.masks.table, *masks, _around(artefacts, source, layout)]),
        "missing or saturated": source.lost.table,
        "failed channel": _failed(source, layout),
    }
    return {
        "channel_ids": source.channel_ids.astype(str).tolist(),
        "starts_s": [float(source.recording.get_start_time(segment)) for segment in range(len(source.lengths))],
        "lengths": source.lengths,
        "periods": {cause: patches.tolist() for cause, patches in by_cause.items() if len(patches)},
    }


def of_segments(blind: dict[str, Any], segments: range) -> dict[str, Any]:
    """That description for a sorting of only those segments."""
    periods = {
        cause: [[segment - segments.start, *rest] for segment, *rest in rows if segment in segments]
        for cause, rows in blind["periods"].items()
    }
    kept = slice(segments.start, segments.stop)
    return blind | {"starts_s": blind["starts_s"][kept], "lengths": blind["lengths"][kept], "periods": periods}
