"""Where and when the spikes were: a drift map for each shank, and each unit's presence over the recording."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from ..analysis.measured import MeasuredUnits
from ..core.jobs import Job
from ..core.spike_trains import SEGMENT_GAP
from ..signal.filters import SETTLING_MS
from ..signal.motion.anchors import DEPTH_AXIS, Anchors
from ..signal.motion.estimate import name_shank
from ..signal.motion.field import Field
from ..signal.motion.locate import Located, Locator
from ..signal.spans import Span
from ..signal.waveforms import SPIKE_BAND_HZ, is_complex, spikes_between
from .page import Picture, picture
from .style import axes, plain

_WIDE_INCHES = (11.5, 4.6)
_TIME_BINS = 450
_DEPTH_BINS = 400
_DEPTH_MARGIN_UM = 40
_SPAN_MS = 500
_MAX_SHANKS = 4
_DARKEST_QUANTILE = 0.98
_PRESENCE_BINS = 60
_MAX_UNIT_LABELS = 30


class DriftMap(NamedTuple):
    """Of one shank, with the segments end to end."""

    counts: np.ndarray  # (depths, times)
    depth_edges_um: np.ndarray


def count_spikes_by_depth(units: MeasuredUnits, shanks: list[np.ndarray], job: Job) -> list[DriftMap]:
    """Every spike, apart from complex ones, at the depth that its own sizes give. `shanks` are their channels."""
    source = units.source
    layout = units.calibration.layout
    maps = []
    for channels in shanks:
        depths_um = layout.positions_um[channels, DEPTH_AXIS]
        edges_um = np.linspace(depths_um.min() - _DEPTH_MARGIN_UM, depths_um.max() + _DEPTH_MARGIN_UM, _DEPTH_BINS + 1)
        maps.append(DriftMap(np.zeros((_DEPTH_BINS, _TIME_BINS)), edges_um))

    is_shown = ~is_complex(units.sorting)
    by_segment = units.sorting.to_spike_vector(concatenated=False)

    locator = Locator(layout, gains=source.gains, rate_hz=source.rate_hz)

    def locate_in(span: Span) -> Located:
        spikes = spikes_between(by_segment[span.segment], span.start, span.stop)
        spikes = spikes[is_shown[spikes["unit_index"]]]
        if not len(spikes):
            return Located.join([])
        chunk = source.filtered(span, margin=source.samples(SETTLING_MS), band_hz=SPIKE_BAND_HZ)
        channels = units.main_channels[spikes["unit_index"]]
        rows = spikes["sample_index"] - chunk.first_sample
        located = locator.locate(rows, channels, locator.powers(chunk.traces, rows, channels))
        return located._replace(times=source.timeline_origin(chunk) + located.times)

    for located in job.map(locate_in, source.spans(source.samples(_SPAN_MS))):
        columns = located.times * _TIME_BINS // sum(source.lengths)
        for channels, (counts, edges_um) in zip(shanks, maps):
            is_on_shank = np.isin(located.channels, channels)
            rows = np.searchsorted(edges_um[1:-1], located.depths_um[is_on_shank])
            np.add.at(counts, (rows, columns[is_on_shank]), 1)
    return maps


def _time_range_s(units: MeasuredUnits) -> tuple[float, float]:
    start_s = units.source.recording.get_start_time(0)
    return start_s, start_s + sum(units.source.lengths) / units.source.rate_hz


def _draw_map(units: MeasuredUnits, drift_map: DriftMap, field: Field | None, channels: np.ndarray, ax: Axes) -> None:
    ax = axes(ax, x="Time (s)", y="Depth (µm)")
    counts, edges_um = drift_map
    darkest = np.quantile(counts[counts > 0], _DARKEST_QUANTILE) if counts.any() else 1
    extent = (*_time_range_s(units), edges_um[0], edges_um[-1])
    ax.imshow(counts, origin="lower", aspect="auto", extent=extent, cmap="Greys", norm=PowerNorm(0.6, 0, darkest))
    if field is None:
        return
    shifts_um = field.at_anchors(np.linspace(0, sum(units.source.lengths), 2 * _TIME_BINS))
    depths_um = (field.anchors.depths_um + shifts_um)[:, field.anchors.weights[channels].any(axis=0)]
    ax.plot(np.linspace(*_time_range_s(units), len(depths_um)), depths_um, color="C3", linewidth=1)


def presence(units: MeasuredUnits) -> np.ndarray:
    """(units, bins): each unit's spikes over time, as a share of its busiest bin."""
    starts = np.cumsum([0, *units.source.lengths])
    counts = np.zeros((len(units.trains), _PRESENCE_BINS))
    for row, train in zip(counts, units.trains):
        segments, samples = np.divmod(train, SEGMENT_GAP)
        row[:] = np.histogram(starts[segments] + samples, _PRESENCE_BINS, range=(0, starts[-1]))[0]
    return counts / counts.max(axis=1, keepdims=True).clip(1)


def _draw_presence(units: MeasuredUnits, ax: Axes) -> None:
    ax = axes(ax, x="Time (s)", y="Unit")
    unit_ids = units.sorting.unit_ids
    shares = np.ma.masked_equal(presence(units), 0)
    extent = (*_time_range_s(units), -0.5, len(unit_ids) - 0.5)
    ax.imshow(shares, origin="lower", aspect="auto", extent=extent, cmap="Blues", vmin=-0.3, interpolation="none")
    rows = range(0, len(unit_ids), 1 + (len(unit_ids) - 1) // _MAX_UNIT_LABELS)
    ax.set_yticks(rows, [plain(unit_ids[row]) for row in rows], fontsize=7)


def _fitted_field(units: MeasuredUnits, model: Any) -> Field | None:
    """A model knows the motion of the recording that it was fitted on, and of no other."""
    if model is None or model.motion is None or not model._fitted.was_fitted_on(units.source.recording):
        return None
    return model._fitted.motion.field


def drift_pictures(units: MeasuredUnits, model: Any, job: Job) -> Iterator[Picture]:
    wide = partial(picture, inches=_WIDE_INCHES, is_wide=True)
    anchors = Anchors.on(units.calibration.layout)
    shanks = [np.flatnonzero(anchors.channel_shanks == shank) for shank in np.unique(anchors.shanks)[:_MAX_SHANKS]]
    if shanks and not is_complex(units.sorting).all():
        field = _fitted_field(units, model)
        for channels, drift_map in zip(shanks, count_spikes_by_depth(units, shanks, job)):
            name = name_shank(channels, units.calibration)
            caption = f"Drift map of {name}: every spike's depth."
            if field is not None:
                caption += " The red lines are the estimated motion, which the bands should follow."
            yield wide(caption, partial(_draw_map, units, drift_map, field, channels))
    caption = "Each unit's presence. Darker is nearer to its highest rate, and white is silence."
    yield wide(caption, partial(_draw_presence, units))
