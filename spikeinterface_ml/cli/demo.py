"""`demo`: all three sorters on simulated recordings."""

import time
from pathlib import Path
from typing import Annotated

import typer

from .._methods import NAMES, params_type


def demo(
    output: Annotated[Path, typer.Option(help="The folder for report.html, which is replaced.")] = Path("demo"),
    sorter: Annotated[str | None, typer.Option(help="Show only this sorter.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the simulation.")] = 0,
) -> None:
    """Simulate a recording for each sorter, sort it, print the accuracy and write a report. Nothing is downloaded."""
    from .. import simulation
    from .._api import fit
    from ..analysis import complex_spike_scores
    from ..report.html import sorting_section, write_page
    from .compare import accuracy_table

    if sorter is not None:
        params_type(sorter)
    scenes = {
        "pseudosorter": ("4 separate electrodes", lambda: simulation.sparse_recording((1, 2, 3, 4), 60, seed=seed)),
        "rt_sort": ("a 32-channel shank", lambda: simulation.dense_recording(32, 16, 30, seed=seed)),
        "cusp": ("a 24-channel shank in the cerebellum", lambda: simulation.cerebellar_recording(24, 3, 40, seed=seed)),
    }
    print("The first run after installing also compiles the inner loops, which takes up to a minute.")
    sections = []
    for name in [sorter] if sorter else NAMES:
        description, (recording, truth), start_s = scenes[name][0], scenes[name][1](), time.perf_counter()
        model = fit(name, recording, n_jobs=-1, progress_bar=False)
        sorting = model.sort(recording)
        scores = complex_spike_scores(truth, sorting) if name == "cusp" else accuracy_table(truth, sorting)
        measure, column = ("F1", "f1") if name == "cusp" else ("accuracy", "accuracy")
        result = f"{measure} {scores[column].mean():.3f}, {sorting.get_num_units()} units for {len(scores)} true ones"
        print(f"{name} on {description} (simulated): {result}, {time.perf_counter() - start_s:.0f} s", flush=True)
        sections.append(section := sorting_section(sorting, recording, model))
        section.summary = f"A simulation of {description}: {result}. {section.summary}"
        section.tables.append(("Against the true spikes", "One row for each simulated neuron; 1 is perfect.", scores))
    print(f"Report: {write_page(output / 'report.html', 'spikeinterface-ml demo', sections)}")
