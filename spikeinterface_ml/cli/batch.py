"""`batch`: many recordings with one config, here or on a Dask cluster."""

import hashlib
import json
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from multiprocessing import get_context
from pathlib import Path
from typing import Annotated, Any

import typer
from spikeinterface.core import BaseRecording, load
from spikeinterface.sorters import run_sorter_jobs

from .._methods import model_type, params_type
from ..core.errors import InputError, last_error_line
from ..files.recordings import Reader, guess_format
from ..files.text import read_text
from ..sorters.folders import is_finished
from . import options

_MOST_SUBMITTED = 512


@dataclass
class _Task:
    name: str
    path: Path
    recording: BaseRecording | None = None
    outcome: str = "failed"
    message: str = ""


def _find_recordings(paths: list[Path], pattern: str | None, output: Path) -> Iterator[Path]:
    for path in paths:
        if path.is_file() and path.suffix.lower() == ".txt":
            lines = (line.strip().strip('"') for line in read_text(path).split("\n"))
            yield from (path.parent / line for line in lines if line and not line.startswith("#"))
        elif path.is_dir() and (pattern or guess_format(path) is None):
            found = [
                own for own in sorted(path.glob(pattern or "*")) if not own.resolve().is_relative_to(output.resolve())
            ]
            found = [own for own in found if pattern or (guess_format(own) and not own.name.startswith("."))]
            if not found:
                raise InputError(
                    f"{path} holds no recording of a known type. Select them with --pattern, such as '*.h5'."
                )
            yield from found
        else:
            yield path


def _folder_name(text: str) -> str:
    return re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", text)


def _tasks(paths: list[Path], reader: Reader, split_by: str | None) -> Iterator[_Task]:
    paths = list(dict.fromkeys(path.resolve() for path in paths))
    stems = [path.stem.lower() for path in paths]
    for path in paths:
        name = _folder_name(path.stem)
        if stems.count(path.stem.lower()) > 1:
            name += "_" + hashlib.sha256(bytes(path)).hexdigest()[:8]
        try:
            streams = reader.streams(path) if split_by == "stream" else [reader.stream]
            opened = {stream: replace(reader, stream=stream).open(path) for stream in streams}
            if split_by not in (None, "stream"):
                (recording,) = opened.values()
                if split_by not in recording.get_property_keys():
                    raise InputError(
                        f"The channels have no property {split_by!r}, only {recording.get_property_keys()}."
                    )
                opened = recording.split_by(split_by)
        except InputError as error:
            yield _Task(name, path, message=str(error))
            continue
        for part, recording in opened.items():
            yield _Task(name if split_by is None else f"{name}_{split_by}_{_folder_name(str(part))}", path, recording)


def _is_done(folder: Path, sorter: str, recording: BaseRecording, params: Any) -> bool:
    """Finished with the same parameters, on the same signal, channels and blind periods."""
    from ..core.params import JOB_NAMES
    from ..core.storage import read_model
    from ..signal.calibration import fingerprint
    from ..signal.geometry import channel_groups, read_layout
    from ..signal.periods import blind_periods

    if not is_finished(folder):
        return False
    try:
        stored, arrays = read_model(folder / "sorter_output" / "model", (sorter,))
        earlier = json.loads((folder / "spikeinterface_params.json").read_text("utf-8"))["sorter_params"]
    except (OSError, ValueError, KeyError):
        return False
    signal = {
        "fingerprint": fingerprint(recording),
        "rate_hz": recording.sampling_frequency,
        "positions_um": read_layout(recording).positions_um.tolist(),
        "groups": channel_groups(recording).tolist(),
    }
    same_params = all(
        earlier.get(name) == value for name, value in params.model_dump(mode="json").items() if name not in JOB_NAMES
    )
    same_signal = all(stored["calibration"][name] == value for name, value in signal.items())
    return same_params and same_signal and arrays["blind"].tolist() == blind_periods(recording, params).tolist()


@contextmanager
def _engine(scheduler: str | None, workers: int) -> Iterator[tuple[str, dict[str, Any]]]:
    if scheduler is None:
        yield (
            ("loop", {})
            if workers == 1
            else ("processpoolexecutor", {"max_workers": 1, "mp_context": get_context("spawn")})
        )
        return
    try:
        from dask.distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. In the source folder, run: pip install '.[distributed]'") from None
    try:
        client = Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from None
    with client:
        if not client.nthreads():
            print("The cluster has no workers yet; the jobs will wait for one.", flush=True)
        yield "dask", {"client": client}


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
        int, typer.Option(min=1, help="Recordings at a time on this machine; they share its cores.")
    ] = 1,
    scheduler: Annotated[
        str | None, typer.Option(help="The address of a Dask scheduler whose workers see the same paths.")
    ] = None,
    format: options.Format = None,
    stream: options.StreamName = None,
    probe: options.ProbeFile = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    dtype: options.DataType = None,
) -> None:
    """Sort many recordings. Run again, it skips those finished with the same parameters. Exits with 1 if any failed."""
    import pandas as pd

    from ..core.jobs import available_cores
    from ..files.tables import write_table

    settings, workers = options.read_settings(config, overrides), min(workers, available_cores())
    # A Dask worker runs as many jobs as it has threads, so each job gets one.
    settings["n_jobs"] = (
        1 if scheduler else settings.get("n_jobs", -1) if workers == 1 else available_cores() // workers
    )
    settings.setdefault("progress_bar", scheduler is None and workers == 1)
    params, output = params_type(sorter).resolve(settings), output.resolve()
    reader = Reader(format, stream, probe, rate, channels, dtype)
    tasks = list(_tasks(list(_find_recordings(paths, pattern, output)), reader, split_by))
    if not tasks:
        raise InputError("No recording was named. Check the list.")
    model_type(sorter)  # imported once, before the threads start

    def run(task: _Task) -> None:
        folder = output / task.name
        try:
            if task.recording is not None and _is_done(folder, sorter, task.recording, params):
                task.outcome = "skipped"
            elif task.recording is not None:
                if task.path.is_relative_to(folder):
                    raise InputError(
                        f"The recording lies inside {folder}, which would be replaced. Choose another --output."
                    )
                job = {
                    "sorter_name": sorter,
                    "recording": task.recording,
                    "folder": folder,
                    "remove_existing_folder": True,
                }
                # One call for each job, because run_sorter_jobs stops at its first failure.
                run_sorter_jobs([job | settings], engine, engine_options)
                if not is_finished(folder):
                    raise InputError(
                        f"The worker finished, but {folder} is not here. Use a folder that all machines share."
                    )
                task.outcome = "sorted"
        except Exception as error:
            task.message = last_error_line(error)
        print(f"{task.name}: {task.outcome}", flush=True)

    with _engine(scheduler, workers) as (engine, engine_options):
        output.mkdir(parents=True, exist_ok=True)
        if engine == "loop":
            list(map(run, tasks))
        else:
            pool = ThreadPoolExecutor(_MOST_SUBMITTED if scheduler else workers)
            try:
                list(pool.map(run, tasks))
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
    rows = []
    for task in tasks:
        counts: tuple[Any, Any] = (None, None)
        if task.outcome != "failed":
            sorting = load(output / task.name / "sorter_output" / "sorting")
            counts, task.message = (
                (sorting.get_num_units(), len(sorting.to_spike_vector())),
                " ".join(sorting.get_annotation("spikeinterface_ml")["notes"]),
            )
        rows.append((task.name, task.outcome, *counts, task.message, str(task.path)))
    table = pd.DataFrame(rows, columns=["name", "outcome", "units", "spikes", "message", "path"], dtype=object)
    write_table(table, output / "outcomes.csv")
    print(table.drop(columns=["message", "path"]).fillna("-").to_string(index=False))
    print(*(f"{task.name}: {task.message}" for task in tasks if task.message), sep="\n")
    raise typer.Exit(int((table["outcome"] == "failed").any()))
