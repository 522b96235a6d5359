"""`demo`: all three sorters on simulated recordings."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from spikeinterface.core import BaseRecording, BaseSorting

from .._methods import NAMES, params_type
from ..core.outputs import Output

if TYPE_CHECKING:
    from ..report.page import Section


def _simulate(sorter: str, seed: int) -> tuple[str, tuple[BaseRecording, BaseSorting]]:
    """A description, and a recording that suits the sorter with its true spikes."""
    from .. import simulation

    if sorter == "pseudosorter":
        return "4 separate electrodes", simulation.sparse_recording((1, 2, 3, 4), duration_s=60, seed=seed)
    if sorter == "rt_sort":
        return "a 32-channel shank", simulation.dense_recording(num_channels=32, num_units=16, duration_s=30, seed=seed)
    cerebellum = simulation.cerebellar_recording(num_channels=24, num_purkinje_cells=3, duration_s=40, seed=seed)
    return "a 24-channel shank in the cerebellum", cerebellum


def _sort_and_score(name: str, seed: int) -> "Section":
    from .._api import fit
    from ..analysis.sorter_scores import score_table
    from ..report.html import sorting_section
    from ..report.page import Table

    description, (recording, truth) = _simulate(name, seed)
    start_s = time.perf_counter()
    model = fit(name, recording, n_jobs=-1, progress_bar=False)
    sorting = model.sort(recording)

    label = "F1" if name == "cusp" else "accuracy"
    scores = score_table(truth, sorting, measure=label.lower())
    result = f"{label} {scores[label.lower()].mean():.3f}, {sorting.get_num_units()} units for {len(scores)} true ones"
    print(f"{name} on {description} (simulated): {result}, {time.perf_counter() - start_s:.0f} s", flush=True)

    section = sorting_section(sorting, recording, model=model)
    section.summary = f"A simulation of {description}: {result}. {section.summary}"
    section.tables.append(Table("Against the true spikes", "One row for each simulated neuron; 1 is perfect.", scores))
    return section


def demo(
    output: Annotated[Path, typer.Option(help="The folder for report.html, which is replaced.")] = Path("demo"),
    sorter: Annotated[str | None, typer.Option(help="Show only this sorter.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the simulation.")] = 0,
) -> None:
    """Simulate a recording for each sorter, sort it, print the accuracy and write a report. Nothing is downloaded."""
    from ..report.page import write_page

    if sorter is not None:
        params_type(sorter)  # refuses an unknown name
    with Output(output / "report.html", overwrite=True) as page:
        print("The first run after installing also compiles the inner loops, which takes about a minute.")
        sections = [_sort_and_score(name, seed) for name in ([sorter] if sorter else NAMES)]
        write_page(page, title="spikeinterface-ml demo", sections=sections)
    print(f"Report: {output / 'report.html'}")
