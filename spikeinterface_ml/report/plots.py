"""Plots of units, treatments and scores."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from spikeinterface.core import BaseRecording, BaseSorting

from ..analysis.units import measure_units
from ..core.errors import InputError
from ..signal.geometry import read_layout

_LABELS = {
    "fwhm_ms": "Width at half maximum (ms)",
    "amplitude_uv": "Amplitude (µV)",
    "rate_hz": "Rate (Hz)",
    "rate_change": "Relative change in rate",
}
_MOST_WAVEFORMS, _MOST_LEGEND = 60, 12


def plain(value: Any) -> str:
    """Between dollar signs Matplotlib would read a name as a formula."""
    return str(value).replace("$", r"\$")


def axes(ax: Axes | None, xlabel: str = "", ylabel: str = "") -> Axes:
    ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")[1] if ax is None else ax
    ax.set(xlabel=plain(_LABELS.get(xlabel, xlabel)), ylabel=plain(_LABELS.get(ylabel, ylabel)))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes) -> Axes:
    if 0 < len(ax.get_legend_handles_labels()[0]) <= _MOST_LEGEND:
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_array(table: pd.DataFrame, recording: BaseRecording, column: str = "rate_hz", ax: Axes | None = None) -> Axes:
    """The units of `unit_table` or `treatment_effects` around their electrodes, coloured by a column."""
    ax, layout = axes(ax, "x (µm)", "y (µm)"), read_layout(recording)
    ax.scatter(layout.positions_um[:, 0], layout.positions_um[:, 1], marker="s", s=14, color="0.8")
    turn = table.groupby("channel_id").cumcount() / table.groupby("channel_id")["unit_id"].transform("size")
    radius_um = 0.12 * min(layout.pitch_um, 1000)
    colours: dict[str, Any] = {"cmap": "coolwarm", "vmin": -1, "vmax": 1} if "change" in column else {}
    places = table["x_um"] + radius_um * np.cos(2 * np.pi * turn), table["y_um"] + radius_um * np.sin(2 * np.pi * turn)
    ax.figure.colorbar(
        ax.scatter(*places, c=table[column], edgecolors="k", linewidths=0.4, **colours),
        ax=ax,
        label=plain(_LABELS.get(column, column)),
    )
    return ax


def plot_waveforms(sorting: BaseSorting, recording: BaseRecording, ax: Axes | None = None) -> Axes:
    """The mean and standard deviation of the first 60 units on their main channels, each scaled to its own size."""
    _, _, averages, mains = measure_units(sorting, recording)
    ax, count = axes(ax), min(len(mains), _MOST_WAVEFORMS)
    columns, times = max(4, int(np.ceil(np.sqrt(2.5 * count)))), np.linspace(0, 0.85, averages.means.shape[1])
    for unit, main in enumerate(mains[:count]):
        mean, spread = averages.means[unit, :, main], np.sqrt(averages.variances[unit, :, main].clip(0))
        scale, (row, column) = 0.45 / max(np.abs(mean).max(), 1e-9), divmod(unit, columns)
        ax.fill_between(
            column + times,
            (mean - spread) * scale - row,
            (mean + spread) * scale - row,
            color=f"C{main % 10}",
            alpha=0.25,
            linewidth=0,
        )
        ax.plot(column + times, mean * scale - row, color=f"C{main % 10}", linewidth=1)
        ax.text(column, 0.2 - row, plain(sorting.unit_ids[unit]), fontsize=8)
    ax.set_xlim(0, columns)
    ax.set_axis_off()
    return ax


def plot_embedding(table: pd.DataFrame, colour: str = "unit_id", ax: Axes | None = None) -> Axes:
    """The points of `waveform_embedding`."""
    ax = axes(ax, "UMAP 1", "UMAP 2")
    for name, points in table.groupby(colour, sort=False):
        ax.scatter(points["x"], points["y"], s=7, label=plain(f"unit {name}" if colour == "unit_id" else name))
    ax.set(xticks=[], yticks=[])
    return legend(ax)


def plot_trend(table: pd.DataFrame, feature: str = "fwhm_ms", bins: int = 5, ax: Axes | None = None) -> Axes:
    """The change in rate of `treatment_effects` against a feature, with its mean and standard deviation in bins.

    Units that fail the refractory filter are left out.
    """
    ax, table = (
        axes(ax, feature, "rate_change"),
        table[table["passes_refractory"]].dropna(subset=[feature, "rate_change"]),
    )
    ax.scatter(table[feature], table["rate_change"], s=14, color="0.5")
    if len(table):
        groups = table.groupby(pd.cut(table[feature], bins), observed=True)
        ax.errorbar(
            groups[feature].mean(),
            groups["rate_change"].mean(),
            groups["rate_change"].std().fillna(0),
            color="C3",
            capsize=3,
        )
    ax.axhline(0, color="k", linewidth=0.5)
    return ax


def plot_conditions(
    changes: Mapping[str, Sequence[float]], ylabel: str = "rate_change", ax: Axes | None = None
) -> Axes:
    """The values given to `compare_conditions`, or any other scores by name, with their means and standard errors."""
    ax = axes(ax, "", ylabel)
    for place, values in enumerate(map(pd.Series, changes.values())):
        ax.scatter(place + np.linspace(-0.12, 0.12, len(values)), values, s=14, color="0.5")
        ax.errorbar(place, values.mean(), values.sem(), marker="_", markersize=24, color="C3")
    ax.set_xticks(range(len(changes)), [plain(name) for name in changes])
    return ax


def plot_scores(table: pd.DataFrame, columns: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Bars for a table of synchrony, overlap, difference, F1 or agreement scores, named by its first column."""
    usual = (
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
    columns = (
        columns
        or [name for name in table if name.startswith("interval_")]
        or [name for name in usual if name in table][:1]
    )
    if not columns:
        raise InputError(f"Name the columns to plot, from {list(table)}.")
    ax, width = axes(ax, table.columns[0], columns[0] if len(columns) == 1 else ""), 0.8 / len(columns)
    for index, column in enumerate(columns):
        ax.bar(
            np.arange(len(table)) + (index - (len(columns) - 1) / 2) * width, table[column], width, label=plain(column)
        )
    ax.set_xticks(range(len(table)), [plain(name) for name in table.iloc[:, 0]], rotation=90 * (len(table) > 12))
    return legend(ax) if len(columns) > 1 else ax


def plot_propagation(model: Any, unit_id: int, ax: Axes | None = None) -> Axes:
    """An RT-Sort unit across the array: the area is its amplitude, the colour its delay after the root."""
    table = model.sequences.query("unit_id == @unit_id")
    if table.empty:
        raise InputError(f"The model has no unit {unit_id!r}. Its units run from 0 to {len(model.unit_ids) - 1}.")
    ax, limit_ms = axes(ax, "x (µm)", "y (µm)"), max(table["interval_ms"].abs().max(), 0.05)
    sizes = 400 * table["amplitude"] / table["amplitude"].max()
    dots = ax.scatter(
        table["x_um"],
        table["y_um"],
        sizes,
        table["interval_ms"],
        cmap="coolwarm",
        vmin=-limit_ms,
        vmax=limit_ms,
        edgecolors="k",
        linewidths=0.4,
    )
    ax.scatter(*table[table["is_root"]][["x_um", "y_um"]].to_numpy().T, marker="+", color="k")
    ax.figure.colorbar(dots, ax=ax, label="Delay after the root (ms)")
    ax.margins(0.15)
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def plot_latency(latencies_ms: Sequence[float], ax: Axes | None = None) -> Axes:
    """A histogram of the ``latency_ms`` of live spikes."""
    ax = axes(ax, "Latency from the trough (ms)", "Spikes")
    ax.hist(latencies_ms, bins=50)
    if len(latencies_ms):
        ax.set_title(
            "Median {:.2f} ms, 99th percentile {:.2f} ms".format(*np.percentile(latencies_ms, [50, 99])),
            fontsize="medium",
        )
    return ax
