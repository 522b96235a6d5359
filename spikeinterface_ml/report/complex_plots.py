"""Plots of complex spikes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from spikeinterface.core import BaseRecording, BaseSorting

from ..analysis.complex_spikes import error_groups
from ..analysis.complex_views import unit_train
from ..analysis.units import measure_units
from ..core.spike_trains import SEGMENT_GAP, timeline_trains
from ..signal.source import Source
from ..signal.waveforms import COMPLEX_BAND_HZ, complex_units, sample_snippets
from .plots import axes, legend, plain, plot_embedding

_HALF_MS, _SHOWN_BEFORE_MS = 14.0, 3.0


def _overlay(ax: Axes, source: Source, train: np.ndarray, colour: str, label: str | None = None) -> None:
    half = source.samples(_HALF_MS)
    times_ms = np.arange(-half, half + 1) / source.rate_hz * 1000
    shown = times_ms >= -_SHOWN_BEFORE_MS
    events = sample_snippets(source, train, 40, half, COMPLEX_BAND_HZ)[:, shown, 0]
    if len(events):
        ax.plot(times_ms[shown], events.T, color=colour, alpha=0.2, linewidth=0.6)
        ax.plot(times_ms[shown], events.mean(axis=0), color=colour, linewidth=1.8, label=label)


def _main_source(sorting: BaseSorting, recording: BaseRecording, unit_id: object) -> Source:
    unit_train(sorting, unit_id)
    _, source, _, mains = measure_units(sorting.select_units([unit_id]), recording)
    return source.select(mains)


def plot_events(sorting: BaseSorting, recording: BaseRecording, unit_id: object, ax: Axes | None = None) -> Axes:
    """Up to 40 of a unit's events overlaid on its main channel, from 30 Hz up, with their mean."""
    ax = axes(ax, "Time from the onset (ms)", "Signal (times the noise)")
    _overlay(ax, _main_source(sorting, recording, unit_id), unit_train(sorting, unit_id), "C0")
    return ax


def plot_error_groups(
    table: pd.DataFrame, truth: BaseSorting, recording: BaseRecording, cell_id: object, ax: Axes | None = None
) -> Axes:
    """One cell's events from `error_groups`, overlaid by who found them."""
    ax, source = (
        axes(ax, "Time from the onset (ms)", "Signal (times the noise)"),
        _main_source(truth, recording, cell_id),
    )
    for index, (name, events) in enumerate(table[table["cell_id"] == cell_id].groupby("found_by")):
        times = (events["segment_index"] * SEGMENT_GAP + events["sample_index"]).to_numpy()
        _overlay(ax, source, times, f"C{index}", f"{name} ({len(times)})")
    return legend(ax)


def plot_pause(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A `pause_correlogram`."""
    ax = axes(ax, "Time from the complex spike (ms)", "Simple spikes (Hz)")
    ax.bar(table["lag_ms"], table["rate_hz"], 1, align="edge")
    ax.axvline(0, color="C3", linewidth=1)
    return ax


def plot_positions(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The depths of `event_positions` over time."""
    ax = axes(ax, "Time (s)", "y (µm)")
    for unit_id, events in table.groupby("unit_id"):
        ax.scatter(events["time_s"], events["y_um"], s=8, label=plain(f"unit {unit_id}"))
    return legend(ax)


def plot_probability(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A `probability_trace` under its two bands."""
    ax, scale = axes(ax, "Time (s)", "Probability"), max(table[["ap", "lfp"]].abs().max().max(), 1e-9)
    ax.plot(table["time_s"], 2.9 + 0.7 * table["ap"] / scale, color="0.2", linewidth=0.5, label="300-3000 Hz")
    ax.plot(table["time_s"], 1.8 + 0.7 * table["lfp"] / scale, color="C0", linewidth=0.8, label="30-400 Hz")
    ax.plot(table["time_s"], table["probability"], color="C3", label="probability")
    ax.set_yticks([0, 1])
    return legend(ax)


def plot_spikelet_offsets(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The times of `spikelet_offsets`, by how often their complex spike was counted."""
    ax = axes(ax, "Detection after the labelled onset (ms)", "Detections")
    for count, events in table.groupby("detections"):
        ax.hist(events["offset_ms"], np.arange(-10.125, 10.2, 0.25).tolist(), alpha=0.7, label=f"counted {count}×")
    return legend(ax)


def plot_complex_embedding(
    sorting: BaseSorting, recording: BaseRecording, truth: BaseSorting | None = None, ax: Axes | None = None
) -> Axes:
    """UMAP of up to 100 events of each complex-spike unit or, given labels, of each of the `error_groups`."""
    from ..cusp.embedding import embed

    known = complex_units(sorting if truth is None else truth)
    _, source, _, mains = measure_units(known, recording)
    if truth is None:
        groups = {f"unit {name}": train for name, train in zip(known.unit_ids, timeline_trains(known))}
    else:
        table = error_groups(truth, sorting)
        groups = {
            name: (own["segment_index"] * SEGMENT_GAP + own["sample_index"]).to_numpy()
            for name, own in table.groupby("found_by")
        }
    if not groups:
        return axes(ax)
    half, around = source.samples(6), source.select(np.unique(mains))
    events = [
        sample_snippets(around, times, 100, half, (100.0, 3000.0))[:, half * 5 // 6 :: 3] for times in groups.values()
    ]
    features = np.concatenate(events)
    points = embed(features.reshape(len(features), -1))
    names = np.repeat(list(groups), [len(own) for own in events])
    return plot_embedding(pd.DataFrame({"name": names, "x": points[:, 0], "y": points[:, 1]}), "name", ax)
