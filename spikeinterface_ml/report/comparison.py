"""The tables and the page that compare several sorters."""

from functools import partial
from typing import Any

import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting

from ..analysis.sorter_scores import agreement_table, score_table
from ..sorters.comparison import Runs
from ..units.quality import without_unsorted
from .page import Section, Table, picture
from .plots import plot_conditions


def _sorter_row(name: str, runs: Runs, scores: pd.DataFrame | None, measure: str) -> dict[str, Any]:
    row = {
        "sorter": name,
        "units": without_unsorted(runs.sortings[name]).get_num_units(),
        "seconds": runs.seconds[name],
    }
    if scores is None:
        return row
    found = scores[scores[measure] > 0]
    return {
        **row,
        measure: scores[measure].mean(),
        "precision": found["precision"].mean(),
        "true_units_found": len(found),
    }


def comparison_section(runs: Runs, recording: BaseRecording, *, truth: BaseSorting | None, measure: str) -> Section:
    scores = {}
    if truth is not None:
        scores = {name: score_table(truth, sorting, measure=measure) for name, sorting in runs.sortings.items()}
    tables = [
        Table(
            title="Sorters",
            explanation="Scores are means over the true units; precision is over those found." if scores else "",
            rows=pd.DataFrame([_sorter_row(name, runs, scores.get(name), measure) for name in runs.sortings]),
        ),
        Table(
            title="Agreement",
            explanation="Two units are shared when at least half of their spikes coincide within 0.4 ms.",
            rows=agreement_table(runs.sortings),
        ),
    ]
    count = len(runs.sortings) + len(runs.failures)
    section = Section(
        title="Comparison",
        summary=f"{count} sorters on {recording.get_total_duration():.1f} s of signal.",
        notes=runs.failures or None,
        tables=[table for table in tables if len(table.rows)],
    )
    if scores:
        values = {name: table[measure] for name, table in scores.items()}
        section.figures.append(
            picture("Each true unit's score, with the mean.", partial(plot_conditions, values, measure))
        )
    return section
