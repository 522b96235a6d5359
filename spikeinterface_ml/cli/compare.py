"""`compare`: several sorters on one recording."""

from pathlib import Path
from typing import Annotated

import typer
from spikeinterface.core import set_global_job_kwargs

from ..core.outputs import Kind, Output
from ..files.configs import read_settings
from ..files.labels import read_labels
from ..files.recordings import Reader
from ..files.tables import write_table
from ..signal.checks import check_same_clock
from ..sorters.comparison import Runs, check_choices, usual_sorters
from . import options


@options.with_reader_options
def compare(
    path: Annotated[Path, typer.Argument(help="The recording's file or folder.")],
    sorter: Annotated[
        list[str] | None,
        typer.Option(help="Repeat for each. Default: ours for the layout, and the installed general ones."),
    ] = None,
    truth: Annotated[
        Path | None, typer.Option(help="True spikes: a sorting, a Phy folder or a table of times.")
    ] = None,
    output: Annotated[Path, typer.Option(help="A new folder.")] = Path("comparison"),
    config: Annotated[Path | None, typer.Option(help="Each sorter's parameters under its name.")] = None,
    *,
    reader: Reader,
) -> None:
    """Run several sorters on one recording; report their agreement and, given true spikes, their accuracy."""
    from ..report.comparison import comparison_section
    from ..report.html import sorting_section
    from ..report.page import write_page
    from ..signal.waveforms import is_complex

    recording = reader.open(path)
    settings = read_settings(config)
    names = list(dict.fromkeys(sorter or usual_sorters(recording)))
    check_choices(names, settings, recording)
    known = None
    measure = "accuracy"
    if truth is not None:
        known = read_labels(truth, recording)
        check_same_clock(known, recording)
        if is_complex(known).any() or "cusp" in names:
            measure = "f1"

    set_global_job_kwargs(n_jobs=-1)
    # Written in place: other sorters note their folders' paths, and each finished one is worth keeping.
    with Output(output, Kind("comparison", marker="report.html")):
        output.mkdir(exist_ok=True)
        runs = Runs()
        for name in names:
            print(f"Running {name}", flush=True)
            runs.add(name, recording, folder=output / name, params=settings.get(name, {}))

        summary = comparison_section(runs, recording, truth=known, measure=measure)
        for table in summary.tables:
            write_table(table.rows, output / f"{table.title.lower()}.csv")
            print(table.rows.round(3).to_string(index=False), end="\n\n")
        sections = [sorting_section(sorting, recording, title=name) for name, sorting in runs.sortings.items()]
        with Output(output / "report.html") as page:
            write_page(page, title=path.resolve().name, sections=[summary, *sections])
    print(*runs.failures, f"Report: {output / 'report.html'}", sep="\n")
    raise typer.Exit(1 if runs.failures else 0)
