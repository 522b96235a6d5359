"""`batch`: many recordings with one config, here or on a cluster."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.outputs import Output
from ..files.configs import read_override, read_settings
from ..files.listing import find_recordings
from ..files.recordings import Reader
from ..files.tables import write_table
from ..sorters.batch import Batch
from ..sorters.engines import Placement, open_engine
from ..sorters.slurm import SlurmJobs
from ..sorters.tasks import Task, open_tasks
from . import options


def _read_slurm_option(text: str) -> tuple[str, Any]:
    name, value = read_override(text, flag="--slurm-option", example="memory=16GB")
    is_text = name in ("walltime", "queue", "account", "memory")  # YAML would read 12:00:00 as a number
    return name, text.partition("=")[2].strip() if is_text else value


def _print_outcome(task: Task) -> None:
    print(f"{task.name}: {task.outcome}", flush=True)


@options.with_reader_options
def batch(
    paths: Annotated[
        list[Path], typer.Argument(help="Recordings, folders of recordings, or .txt files that list them.")
    ],
    sorter: options.Sorter,
    output: Annotated[Path, typer.Option(help="Gets a folder for each recording, and outcomes.csv.")] = Path("sorted"),
    config: options.Config = None,
    overrides: options.Overrides = None,
    split_by: Annotated[
        str | None, typer.Option(help="Sort wells or shanks apart: 'group', another channel property, or 'stream'.")
    ] = None,
    pattern: Annotated[
        str | None, typer.Option(help="Which entries of a folder are recordings, such as '*.h5'.")
    ] = None,
    workers: Annotated[
        int, typer.Option(min=1, help="Recordings at a time: here, where they share the cores, or in Slurm jobs.")
    ] = 1,
    scheduler: Annotated[
        str | None, typer.Option(help="The address of a Dask scheduler whose workers see the same paths.")
    ] = None,
    stretches: Annotated[
        bool, typer.Option("--stretches", help="Give those workers stretches of one recording, not whole recordings.")
    ] = False,
    slurm: Annotated[bool, typer.Option("--slurm", help="Sort in Slurm jobs, and wait for them.")] = False,
    slurm_option: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Of each job: cores, memory, walltime, queue, account and so on."),
    ] = None,
    *,
    reader: Reader,
) -> None:
    """Sort many recordings. Run again, it skips those finished with the same parameters. Exits with 1 if any failed."""
    import pandas as pd

    slurm_jobs = None
    if slurm or slurm_option:
        slurm_jobs = SlurmJobs(
            dict(map(_read_slurm_option, slurm_option or [])), folder=output.resolve() / "slurm_logs"
        )
    placement = Placement(workers=workers, scheduler=scheduler, stretches=stretches, slurm=slurm_jobs)
    placement.check()
    jobs = Batch(sorter, placement.with_job_settings(read_settings(config, overrides)), output)
    listing = find_recordings(paths, pattern=pattern, output=output)
    opened = open_tasks(listing.recordings, reader, split_by=split_by)
    tasks = opened.tasks
    passed_over = [(str(what), why) for what, why in (*listing.passed_over.items(), *opened.passed_over.items())]
    for what, why in passed_over:
        print(f"Passed over {what}: {why}", flush=True)
    # Holding the tables also keeps a second batch out of the folder.
    with (
        Output(output / "outcomes.csv", overwrite=True) as outcomes_file,
        Output(output / "passed_over.csv", overwrite=True) as passed_over_file,
    ):
        write_table(pd.DataFrame(passed_over, columns=["path", "reason"]), passed_over_file.scratch_file)
        with open_engine(placement, task_count=len(tasks)) as engine:
            if not engine.has_workers:
                print("The cluster has no workers yet; the jobs will wait for one.", flush=True)
            jobs.run(tasks, engine, on_finished=_print_outcome)
        table = pd.DataFrame([jobs.outcome_of(task) for task in tasks], dtype=object)
        write_table(table, outcomes_file.scratch_file)
        outcomes_file.publish()
        passed_over_file.publish()
    print(table.drop(columns=["message", "path"]).fillna("-").to_string(index=False))
    print(*(f"{name}: {message}" for name, message in zip(table["name"], table["message"]) if message), sep="\n")
    if passed_over:
        print(f"{len(passed_over)} files, folders or streams were passed over; see {jobs.output / 'passed_over.csv'}")
    raise typer.Exit(1 if any(task.outcome == "failed" for task in tasks) else 0)
