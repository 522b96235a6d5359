"""Plots of units, treatments and scores."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from spikeinterface.core import BaseRecording, BaseSorting

from ..analysis.measured import MeasuredUnits, measure_units
from ..core.errors import InputError
from ..signal.geometry import read_layout
from .style import axes, label_of, plain, with_legend

_MAX_WAVEFORMS = 60
# `plot_scores` shows the first of these that a table has.
_SCORE_COLUMNS = (
    "f1",
    "overlap",
    "agreement",
    "change",
    "mutual_information_bits",
    "violation_rate",
    "rate_change",
    "pause_ratio",
    "p",
)


def plot_array(table: pd.DataFrame, recording: BaseRecording, column: str = "rate_hz", ax: Axes | None = None) -> Axes:
    """The units of `unit_table` or `treatment_effects` around their electrodes, coloured by a column."""
    ax = axes(ax, x="x (µm)", y="y (µm)")
    layout = read_layout(recording)
    ax.scatter(layout.positions_um[:, 0], layout.positions_um[:, 1], marker="s", s=14, color="0.8")
    # An electrode's units lie on a small circle around it.
    by_channel = table.groupby("channel_id")
    angles = 2 * np.pi * (by_channel.cumcount() / by_channel["unit_id"].transform("size"))
    radius_um = 0.12 * min(layout.pitch_um, 1000)
    x_um = table["x_um"] + radius_um * np.cos(angles)
    y_um = table["y_um"] + radius_um * np.sin(angles)
    colours: dict[str, Any] = {"cmap": "coolwarm", "vmin": -1, "vmax": 1} if "change" in column else {}
    dots = ax.scatter(x_um, y_um, c=table[column], edgecolors="k", linewidths=0.4, **colours)
    ax.figure.colorbar(dots, ax=ax, label=label_of(column))
    return ax


def draw_waveforms(units: MeasuredUnits, ax: Axes | None = None) -> Axes:
    """In a grid of cells that are one wide and one high."""
    ax = axes(ax)
    mains = units.main_channels[:_MAX_WAVEFORMS]
    columns = max(4, int(np.ceil(np.sqrt(2.5 * len(mains)))))
    times = np.linspace(0, 0.85, units.averages.means.shape[1])
    for unit, main in enumerate(mains):
        row, column = divmod(unit, columns)
        mean = units.averages.mean_on(unit, main)
        spread = np.sqrt(units.averages.variance_on(unit, main).clip(0))
        scale = 0.45 / max(np.abs(mean).max(), 1e-9)
        colour = f"C{main % 10}"
        lower = (mean - spread) * scale - row
        upper = (mean + spread) * scale - row
        ax.fill_between(column + times, lower, upper, color=colour, alpha=0.25, linewidth=0)
        ax.plot(column + times, mean * scale - row, color=colour, linewidth=1)
        ax.text(column, 0.2 - row, plain(units.sorting.unit_ids[unit]), fontsize=8)
    ax.set_xlim(0, columns)
    ax.set_axis_off()
    return ax


def plot_waveforms(sorting: BaseSorting, recording: BaseRecording, ax: Axes | None = None) -> Axes:
    """The mean and standard deviation of the first 60 units on their main channels, each scaled to its own size."""
    return draw_waveforms(measure_units(sorting, recording), ax)


def plot_embedding(table: pd.DataFrame, colour: str = "unit_id", ax: Axes | None = None) -> Axes:
    """The points of `waveform_embedding`."""
    ax = axes(ax, x="UMAP 1", y="UMAP 2")
    for name, points in table.groupby(colour, sort=False):
        ax.scatter(points["x"], points["y"], s=7, label=plain(f"unit {name}" if colour == "unit_id" else name))
    ax.set(xticks=[], yticks=[])
    return with_legend(ax)


def plot_trend(table: pd.DataFrame, feature: str = "fwhm_ms", bins: int = 5, ax: Axes | None = None) -> Axes:
    """The change in rate of `treatment_effects` against a feature, with its mean and standard deviation in bins.

    Units that fail the refractory filter are left out.
    """
    ax = axes(ax, x=feature, y="rate_change")
    table = table[table["passes_refractory"]].dropna(subset=[feature, "rate_change"])
    ax.scatter(table[feature], table["rate_change"], s=14, color="0.5")
    if len(table):
        by_bin = table.groupby(pd.cut(table[feature], bins), observed=True)
        changes = by_bin["rate_change"]
        ax.errorbar(by_bin[feature].mean(), changes.mean(), yerr=changes.std().fillna(0), color="C3", capsize=3)
    ax.axhline(0, color="k", linewidth=0.5)
    return ax


def plot_conditions(
    changes: Mapping[str, Sequence[float]], ylabel: str = "rate_change", ax: Axes | None = None
) -> Axes:
    """The values given to `compare_conditions`, or any other scores by name, with their means and standard errors."""
    ax = axes(ax, y=ylabel)
    for place, values in enumerate(map(pd.Series, changes.values())):
        ax.scatter(place + np.linspace(-0.12, 0.12, len(values)), values, s=14, color="0.5")
        ax.errorbar(place, values.mean(), yerr=values.sem(), marker="_", markersize=24, color="C3")
    ax.set_xticks(range(len(changes)), [plain(name) for name in changes])
    return ax


def _score_columns(table: pd.DataFrame) -> list[str]:
    intervals = [name for name in table if name.startswith("interval_")]
    if intervals:
        return intervals
    for name in _SCORE_COLUMNS:
        if name in table:
            return [name]
    raise InputError(f"Name the columns to plot, from {list(table)}.")


def plot_scores(table: pd.DataFrame, columns: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Bars for a table of synchrony, overlap, difference, F1 or agreement scores, named by its first column."""
    columns = columns or _score_columns(table)
    ax = axes(ax, x=table.columns[0], y=columns[0] if len(columns) == 1 else "")
    width = 0.8 / len(columns)
    for index, column in enumerate(columns):
        offset = (index - (len(columns) - 1) / 2) * width
        ax.bar(np.arange(len(table)) + offset, table[column], width, label=plain(column))
    names = [plain(name) for name in table.iloc[:, 0]]
    ax.set_xticks(range(len(table)), names, rotation=90 if len(names) > 12 else 0)
    return with_legend(ax) if len(columns) > 1 else ax


def plot_propagation(model: Any, unit_id: int, ax: Axes | None = None) -> Axes:
    """An RT-Sort unit across the array: the area is its amplitude, the colour its delay after the root."""
    table = model.sequences.query("unit_id == @unit_id")
    if table.empty:
        raise InputError(f"The model has no unit {unit_id!r}. Its units run from 0 to {len(model.unit_ids) - 1}.")
    ax = axes(ax, x="x (µm)", y="y (µm)")
    limit_ms = max(table["interval_ms"].abs().max(), 0.05)
    dots = ax.scatter(
        table["x_um"],
        table["y_um"],
        s=400 * table["amplitude"] / table["amplitude"].max(),
        c=table["interval_ms"],
        cmap="coolwarm",
        vmin=-limit_ms,
        vmax=limit_ms,
        edgecolors="k",
        linewidths=0.4,
    )
    root = table[table["is_root"]]
    ax.scatter(root["x_um"], root["y_um"], marker="+", color="k")
    ax.figure.colorbar(dots, ax=ax, label="Delay after the root (ms)")
    ax.margins(0.15)
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def plot_latency(latencies_ms: Sequence[float], ax: Axes | None = None) -> Axes:
    """A histogram of the ``latency_ms`` of live spikes."""
    ax = axes(ax, x="Latency from the trough (ms)", y="Spikes")
    ax.hist(latencies_ms, bins=50)
    if len(latencies_ms):
        median_ms, p99_ms = np.percentile(latencies_ms, [50, 99])
        ax.set_title(f"Median {median_ms:.2f} ms, 99th percentile {p99_ms:.2f} ms", fontsize="medium")
    return ax
