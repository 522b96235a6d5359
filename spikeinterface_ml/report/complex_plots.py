"""Plots of complex spikes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from spikeinterface.core import BaseRecording, BaseSorting

from ..analysis.complex_spikes import error_groups
from ..analysis.complex_views import SHAPE_BAND_HZ
from ..analysis.measured import MeasuredUnits, measure_one_unit, measure_units
from ..core.spike_trains import SEGMENT_GAP
from ..signal.waveforms import COMPLEX_BAND_HZ, complex_units, sample_snippets
from .plots import plot_embedding
from .style import axes, plain, with_legend

_OVERLAID_EVENTS = 40
_SHOWN_BEFORE_MS = 3.0
_SHOWN_AFTER_MS = 14.0
_EMBEDDED_EVENTS = 100
_EMBEDDED_AFTER_MS = 6  # and a sixth of that before
_EMBEDDED_STRIDE = 3


def _overlay_axes(ax: Axes | None) -> Axes:
    return axes(ax, x="Time from the onset (ms)", y="Signal (times the noise)")


def _overlay(ax: Axes, unit: MeasuredUnits, times: np.ndarray, *, colour: str, label: str | None = None) -> None:
    """The signal at those times, on the main channel of a single unit."""
    source = unit.source.select(unit.main_channels)
    half = source.samples(_SHOWN_AFTER_MS)
    times_ms = np.arange(-half, half + 1) / source.rate_hz * 1000
    is_shown = times_ms >= -_SHOWN_BEFORE_MS
    events = sample_snippets(source, times, most=_OVERLAID_EVENTS, half=half, band_hz=COMPLEX_BAND_HZ)[:, is_shown, 0]
    if len(events):
        ax.plot(times_ms[is_shown], events.T, color=colour, alpha=0.2, linewidth=0.6)
        ax.plot(times_ms[is_shown], events.mean(axis=0), color=colour, linewidth=1.8, label=label)


def _times_by_finder(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """The events of `error_groups`, as timeline trains."""
    return {
        found_by: (events["segment_index"] * SEGMENT_GAP + events["sample_index"]).to_numpy()
        for found_by, events in table.groupby("found_by")
    }


def draw_events(unit: MeasuredUnits, ax: Axes | None = None) -> Axes:
    ax = _overlay_axes(ax)
    _overlay(ax, unit, unit.trains[0], colour="C0")
    return ax


def plot_events(sorting: BaseSorting, recording: BaseRecording, unit_id: object, ax: Axes | None = None) -> Axes:
    """Up to 40 of a unit's events overlaid on its main channel, from 30 Hz up, with their mean."""
    return draw_events(measure_one_unit(sorting, recording, unit_id), ax)


def plot_error_groups(
    table: pd.DataFrame, truth: BaseSorting, recording: BaseRecording, cell_id: object, ax: Axes | None = None
) -> Axes:
    """One cell's events from `error_groups`, overlaid by who found them."""
    cell = measure_one_unit(truth, recording, cell_id)
    ax = _overlay_axes(ax)
    for index, (found_by, times) in enumerate(_times_by_finder(table[table["cell_id"] == cell_id]).items()):
        _overlay(ax, cell, times, colour=f"C{index}", label=f"{found_by} ({len(times)})")
    return with_legend(ax)


def plot_pause(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A `pause_correlogram`."""
    ax = axes(ax, x="Time from the complex spike (ms)", y="Simple spikes (Hz)")
    ax.bar(table["lag_ms"], table["rate_hz"], width=1, align="edge")
    ax.axvline(0, color="C3", linewidth=1)
    return ax


def plot_positions(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The depths of `event_positions` over time."""
    ax = axes(ax, x="Time (s)", y="y (µm)")
    for unit_id, events in table.groupby("unit_id"):
        ax.scatter(events["time_s"], events["y_um"], s=8, label=plain(f"unit {unit_id}"))
    return with_legend(ax)


def plot_probability(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A `probability_trace` under its two bands."""
    ax = axes(ax, x="Time (s)", y="Probability")
    largest = max(table[["ap", "lfp"]].abs().max().max(), 1e-9)
    ax.plot(table["time_s"], 2.9 + 0.7 * table["ap"] / largest, color="0.2", linewidth=0.5, label="300-3000 Hz")
    ax.plot(table["time_s"], 1.8 + 0.7 * table["lfp"] / largest, color="C0", linewidth=0.8, label="30-400 Hz")
    ax.plot(table["time_s"], table["probability"], color="C3", label="probability")
    ax.set_yticks([0, 1])
    return with_legend(ax)


def plot_spikelet_offsets(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The times of `spikelet_offsets`, by how often their complex spike was counted."""
    ax = axes(ax, x="Detection after the labelled onset (ms)", y="Detections")
    edges_ms = np.arange(-10.125, 10.2, 0.25).tolist()
    for count, events in table.groupby("detections"):
        ax.hist(events["offset_ms"], bins=edges_ms, alpha=0.7, label=f"counted {count}×")
    return with_legend(ax)


def draw_complex_embedding(
    units: MeasuredUnits, groups: dict[str, np.ndarray] | None = None, ax: Axes | None = None
) -> Axes:
    """The events of each of the `groups`, by default the units' own, as seen on the units' main channels."""
    from ..cusp.embedding import embed

    if groups is None:
        groups = {f"unit {unit_id}": train for unit_id, train in zip(units.sorting.unit_ids, units.trains)}
    if not groups:
        return axes(ax)
    source = units.source.select(np.unique(units.main_channels))
    half = source.samples(_EMBEDDED_AFTER_MS)
    snippets = [
        sample_snippets(source, times, most=_EMBEDDED_EVENTS, half=half, band_hz=SHAPE_BAND_HZ)
        for times in groups.values()
    ]
    features = np.concatenate(snippets)[:, half * 5 // 6 :: _EMBEDDED_STRIDE]
    x, y = embed(features.reshape(len(features), -1)).T
    names = np.repeat(list(groups), [len(of_group) for of_group in snippets])
    return plot_embedding(pd.DataFrame({"name": names, "x": x, "y": y}), colour="name", ax=ax)


def plot_complex_embedding(
    sorting: BaseSorting, recording: BaseRecording, truth: BaseSorting | None = None, ax: Axes | None = None
) -> Axes:
    """UMAP of up to 100 events of each complex-spike unit or, given labels, of each of the `error_groups`."""
    if truth is None:
        return draw_complex_embedding(measure_units(complex_units(sorting), recording), ax=ax)
    cells = measure_units(complex_units(truth), recording)
    return draw_complex_embedding(cells, groups=_times_by_finder(error_groups(truth, sorting)), ax=ax)
