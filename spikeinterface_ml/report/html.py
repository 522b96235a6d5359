"""The report on a sorting."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting

from ..analysis.measured import measure_units
from ..analysis.units import tabulate_units
from ..core.jobs import Job
from ..core.outputs import Output
from ..signal.checks import check_same_clock
from ..units.quality import describe_unit_count
from .drift_map import drift_pictures
from .figures import pictures_for
from .page import Section, Table, write_page
from .signal_plots import cleaning_pictures, stretch_picture
from .unit_cards import unit_cards

_TITLES = {"pseudosorter": "PseudoSorter", "rt_sort": "RT-Sort", "cusp": "CUSP"}
_HEADINGS = {
    "unit_id": "Unit",
    "kind": "Kind",
    "purkinje_cell": "Purkinje cell",
    "quality": "Quality",
    "estimated_accuracy": "Estimated accuracy",
    "doubt": "Doubt",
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
    "A good unit is expected to owe nine tenths of its spikes to one neuron. The estimated accuracy also counts that "
    "neuron's missed spikes. "
    "A well-isolated neuron has almost no intervals under 2 ms and an ISI violation ratio well below 0.5. "
    "Presence is the share of the recording's tenths in which the unit fires."
)


def _notes(run: dict[str, Any]) -> list[str]:
    notes = list(run.get("notes", []))
    if run.get("blind_s"):
        notes.append(
            f"{run['blind_s']:.3f} s around stimuli or in excluded periods were not sorted. Rates leave that time out."
        )
    return notes


def _shown_units(table: pd.DataFrame) -> Table:
    table = table.assign(violation_rate=100 * table["violation_rate"])
    table = table[[column for column in _HEADINGS if column in table]].dropna(axis=1, how="all")
    return Table(title="Units", explanation=_UNIT_HELP, rows=table.rename(columns=_HEADINGS))


def _parameters(sorting: BaseSorting, model: Any) -> dict[str, Any]:
    if model is not None:
        return model.params
    run_info = sorting.sorting_info or {}
    return (run_info.get("params") or {}).get("sorter_params") or {}


def sorting_section(
    sorting: BaseSorting,
    recording: BaseRecording,
    *,
    model: Any = None,
    title: str | None = None,
    job: Job | None = None,
) -> Section:
    job = job or Job.silent()
    check_same_clock(sorting, recording)
    run = sorting.get_annotation("spikeinterface_ml") or {}  # empty for other packages' sorters
    sorter = run.get("sorter", "")
    spike_count = len(sorting.to_spike_vector())
    section = Section(
        title=title or _TITLES.get(sorter, "Sorting"),
        summary=(
            f"{describe_unit_count(sorting)} with {spike_count:,} spikes, in {recording.get_total_duration():.1f} s "
            f"on {recording.get_num_channels()} channels at {recording.sampling_frequency:g} Hz."
        ),
        notes=_notes(run) if run else None,
    )
    if spike_count:
        with job.stage("report"):
            units = measure_units(sorting, recording, job)
            section.units = tabulate_units(units)
            section.tables.append(_shown_units(section.units))
            section.figures += pictures_for(sorter, units, section.units, model)
            section.figures += [*drift_pictures(units, model, job), stretch_picture(units), *unit_cards(units, job)]
    section.figures += cleaning_pictures(run, recording)
    params = _parameters(sorting, model)
    if params:
        section.details["Parameters"] = {
            name: f"{json.dumps(value, ensure_ascii=False):.300}" for name, value in params.items()
        }
    if run:
        section.details["Time for each stage"] = {
            stage: f"{seconds:.1f} s" for stage, seconds in run["stage_seconds"].items()
        }
    return section


def write_report(
    sorting: BaseSorting,
    recording: BaseRecording,
    path: str | Path,
    *,
    model: Any = None,
    title: str = "Sorting report",
    **job_kwargs: Any,
) -> Path:
    """Write one HTML file: what was left out, the units with their quality, plots, parameters and versions.

    With the `model`, the drift map shows the estimated motion, and an RT-Sort report how spikes propagate.
    `job_kwargs` are SpikeInterface's job arguments. An earlier report is replaced, unless someone has changed it.
    """
    with Output(path, overwrite=True) as output:
        section = sorting_section(sorting, recording, model=model, job=Job.of(job_kwargs))
        write_page(output, title=title, sections=[section])
    return Path(path).expanduser()
