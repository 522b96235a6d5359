"""One self-contained HTML page about a sorting."""

import base64
import importlib.metadata
import io
import json
import platform
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from spikeinterface.core import BaseRecording, BaseSorting

from .. import analysis
from ..core.storage import write_whole
from ..signal.waveforms import check_same_clock, is_complex
from . import complex_plots, plots

_TITLES = {"pseudosorter": "PseudoSorter", "rt_sort": "RT-Sort", "cusp": "CUSP"}
_HEADINGS = {
    "unit_id": "Unit",
    "kind": "Kind",
    "purkinje_cell": "Purkinje cell",
    "channel_id": "Channel",
    "group": "Group",
    "spikes": "Spikes",
    "rate_hz": "Rate (Hz)",
    "amplitude_uv": "Amplitude (µV)",
    "snr": "Peak / noise",
    "fwhm_ms": "Width (ms)",
    "violation_rate": "Intervals < 2 ms (%)",
    "isi_violations_ratio": "ISI violation ratio",
    "presence_ratio": "Presence",
}
_UNIT_HELP = (
    "A well-isolated neuron has almost no intervals under 2 ms and an ISI violation ratio well below 0.5. "
    "Presence is the share of the recording's tenths in which the unit fires."
)
_MOST_CELLS = 4
Drawing = tuple[str, Callable[..., Any]]


@dataclass
class Section:
    title: str
    summary: str = ""
    notes: list[str] | None = None
    tables: list[tuple[str, str, pd.DataFrame]] = field(default_factory=list)  # title, explanation, table
    figures: list[tuple[str, str]] = field(default_factory=list)  # caption, base64 PNG
    details: dict[str, Mapping[str, Any]] = field(default_factory=dict)


def picture(caption: str, draw: Callable[..., Any]) -> tuple[str, str]:
    figure, data = Figure(figsize=(4.6, 3.2), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(data, format="png", dpi=130)
    return caption, base64.b64encode(data.getvalue()).decode()


def _cusp_drawings(sorting: BaseSorting, recording: BaseRecording, model: Any) -> Iterator[Drawing]:
    cells, counts = sorting.get_property("purkinje_cell"), sorting.count_num_spikes_per_unit()
    units = [index for index in np.flatnonzero(is_complex(sorting)) if counts[sorting.unit_ids[index]]]
    for index in units[:_MOST_CELLS]:
        unit_id = sorting.unit_ids[index]
        yield (
            f"Complex spikes of unit {unit_id}, overlaid.",
            partial(complex_plots.plot_events, sorting, recording, unit_id),
        )
        for partner in sorting.unit_ids[(cells == cells[index]) & (cells >= 0) & ~is_complex(sorting)]:
            caption = (
                f"Unit {partner} pauses after unit {unit_id}. Its spikes from -1 to 10 ms were removed after pairing."
            )
            yield caption, partial(complex_plots.plot_pause, analysis.pause_correlogram(sorting, unit_id, partner))
    if units:
        yield (
            "Each complex spike's depth. A slope is drift.",
            partial(complex_plots.plot_positions, analysis.event_positions(sorting, recording, max_events=100)),
        )
        yield (
            "Complex spikes by shape. Each cell should form its own island.",
            partial(complex_plots.plot_complex_embedding, sorting, recording),
        )
    if units and (model is None or model.params["network"] is None):
        first, channel_id = (
            sorting.to_spike_vector()[sorting.to_spike_vector()["unit_index"] == units[0]][0],
            sorting.get_property("main_channel_id")[units[0]],
        )
        time_s = first["sample_index"] / recording.sampling_frequency
        trace = analysis.probability_trace(
            recording, channel_id, max(time_s - 0.08, 0), time_s + 0.12, segment_index=int(first["segment_index"])
        )
        yield (
            f"The network's output around the first complex spike of unit {sorting.unit_ids[units[0]]}.",
            partial(complex_plots.plot_probability, trace),
        )


def _drawings(
    name: str, sorting: BaseSorting, recording: BaseRecording, table: pd.DataFrame, model: Any
) -> Iterator[Drawing]:
    layout = "" if recording.has_probe() else " There is no probe, so the layout is a stand-in."
    yield f"Units (dots) beside their electrodes (squares).{layout}", partial(plots.plot_array, table, recording)
    if name == "cusp":
        yield from _cusp_drawings(sorting, recording, model)
        return
    caption = "Each unit's mean waveform and spread over 4 ms, scaled to its size. Colours mark channels."
    yield caption, partial(plots.plot_waveforms, sorting, recording)
    if name == "pseudosorter":
        points = analysis.waveform_embedding(sorting.remove_empty_units(), recording)
        yield (
            f"Spikes of channel {points['channel_id'][0]} in a learnt embedding. Well-separated units form islands.",
            partial(plots.plot_embedding, points),
        )
    if name == "rt_sort" and model is not None:
        for unit_id in table.nlargest(2, "snr")["unit_id"]:
            yield (
                f"How unit {unit_id} spreads from its root (+). The area is the amplitude.",
                partial(plots.plot_propagation, model, unit_id),
            )


def sorting_section(
    sorting: BaseSorting, recording: BaseRecording, model: Any = None, title: str | None = None
) -> Section:
    check_same_clock(sorting, recording)
    facts = sorting.get_annotation("spikeinterface_ml") or {}
    name, spikes = facts.get("sorter", ""), len(sorting.to_spike_vector())
    summary = (
        f"{sorting.get_num_units()} units with {spikes:,} spikes, in {recording.get_total_duration():.1f} s on "
        f"{recording.get_num_channels()} channels at {recording.sampling_frequency:g} Hz."
    )
    notes = list(facts.get("notes", []))
    if facts.get("blind_s"):
        notes.append(
            f"{facts['blind_s']:.3f} s around stimuli or in excluded periods were not sorted. Rates include that time."
        )
    section = Section(title or _TITLES.get(name, "Sorting"), summary, notes if facts else None)
    if spikes:
        table = analysis.unit_table(sorting, recording)
        shown = table.assign(violation_rate=100 * table["violation_rate"])[
            [column for column in _HEADINGS if column in table]
        ]
        section.tables.append(("Units", _UNIT_HELP, shown.dropna(axis=1, how="all").rename(columns=_HEADINGS)))
        section.figures = [picture(*drawing) for drawing in _drawings(name, sorting, recording, table, model)]
    if params := (
        model.params if model is not None else ((sorting.sorting_info or {}).get("params") or {}).get("sorter_params")
    ):
        section.details["Parameters"] = {
            key: f"{json.dumps(value, ensure_ascii=False):.300}" for key, value in params.items()
        }
    if facts:
        section.details["Time for each stage"] = {
            stage: f"{seconds:.1f} s" for stage, seconds in facts["stage_seconds"].items()
        }
    return section


def _cell(value: Any) -> str:
    if pd.isna(value):
        return "–"
    return (
        (f"{value:.3g}" if abs(float(value)) < 1000 else f"{value:,.0f}")
        if isinstance(value, float | np.floating)
        else str(value)
    )


def write_page(path: Path, title: str, sections: Sequence[Section]) -> Path:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True
    )
    environment.filters["cell"] = _cell
    packages = ("spikeinterface-ml", "spikeinterface", "numpy", "scipy", "numba", "torch", "scikit-learn")
    versions = {"Python": platform.python_version(), **{name: importlib.metadata.version(name) for name in packages}}
    path.parent.mkdir(parents=True, exist_ok=True)
    page = environment.get_template("page.html").render(title=title, sections=sections, versions=versions)
    write_whole(path, page.encode(errors="replace"))
    return path


def write_report(
    sorting: BaseSorting,
    recording: BaseRecording,
    path: str | Path,
    *,
    model: Any = None,
    title: str = "Sorting report",
) -> Path:
    """Write one HTML file: what was left out, the units with their quality, plots, parameters and versions.

    With the `model`, an RT-Sort report also shows how spikes propagate.
    """
    return write_page(Path(path), title, [sorting_section(sorting, recording, model)])
