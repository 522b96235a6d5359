"""`train`: RT-Sort's detector or CUSP's network, from the simulator or from a user's recordings."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.errors import InputError, logger
from ..core.jobs import Job
from ..core.outputs import Output
from ..core.params import Settings, SorterParams
from ..core.storage import MODEL_FOLDER
from ..files.configs import read_settings
from ..files.labels import read_labels
from ..files.recordings import Reader
from . import options


class _Trainer(NamedTuple):
    train: Callable[..., dict[str, Any]]
    resolve_recipe: Callable[..., Settings]
    shipped_weights: Path
    parameter: str  # by which the sorter takes the result


def _trainer(sorter: str) -> _Trainer:
    if sorter == "rt_sort":
        from ..rt_sort.detector import SHIPPED
        from ..rt_sort.training.recipe import resolve_recipe
        from ..rt_sort.training.train import train_detector

        return _Trainer(train_detector, resolve_recipe, SHIPPED, parameter="detector")
    if sorter == "cusp":
        from ..cusp.network import SHIPPED
        from ..cusp.training import recipe
        from ..cusp.training.train import train_cusp

        return _Trainer(train_cusp, recipe.resolve_recipe, SHIPPED, parameter="network")
    raise InputError(f"{sorter!r} has no weights to train. Choose rt_sort or cusp; pseudosorter learns as it sorts.")


def _open_labelled(
    paths: list[Path], labels: list[Path], units: list[str], reader: Reader
) -> list[tuple[BaseRecording, BaseSorting]]:
    labelled = []
    for index, path in enumerate(paths):
        recording = reader.open(path)
        wanted = [name.strip() for name in units[index].split(",")] if units else None
        labelled.append((recording, read_labels(labels[index], recording, units=wanted)))
    return labelled


def _print_scores(result: dict[str, Any], paths: list[Path]) -> None:
    import pandas as pd

    if result.get("leave_one_out"):
        table = pd.DataFrame(result["leave_one_out"]).assign(recording=[path.name for path in paths])
        print(f"Each recording, scored by a network trained without it:\n{table.round(3).to_string(index=False)}")
    if "validation" in result:
        scores = ", ".join(f"{name} {value:.3g}" for name, value in result["validation"].items())
        print(f"On held-out examples: {scores}")


@options.with_reader_options
def train(
    sorter: Annotated[str, typer.Argument(help="rt_sort or cusp.")],
    output: Annotated[Path | None, typer.Option(help="A new folder. Default: SORTER_weights.")] = None,
    recording: Annotated[
        list[Path] | None, typer.Option(help="Repeat for each. With none, the simulator is used.")
    ] = None,
    labels: Annotated[
        list[Path] | None, typer.Option(help="For each recording: a sorting, a Phy folder or a table of times.")
    ] = None,
    units: Annotated[list[str] | None, typer.Option(help="For each recording: the units to use, such as 3,17.")] = None,
    fine_tune: Annotated[bool, typer.Option("--fine-tune", help="Start from the shipped weights.")] = False,
    start_from: Annotated[Path | None, typer.Option(help="Start from these weights.")] = None,
    config: Annotated[Path | None, typer.Option(help="A recipe: a file, train_rt_sort or train_cusp.")] = None,
    overrides: options.Overrides = None,
    *,
    reader: Reader,
) -> None:
    """Train a network. With no other options, this makes the shipped weights again."""
    trainer = _trainer(sorter)
    paths = recording or []
    labels = labels or []
    if len(labels) != len(paths) or (units and len(units) != len(paths)):
        raise InputError(
            "Give --labels once for each --recording, in the same order, and likewise --units if it is used."
        )
    recipe = trainer.resolve_recipe(read_settings(config, overrides), has_recordings=bool(paths))
    labelled = _open_labelled(paths, labels, units or [], reader)
    if start_from is None and fine_tune:
        start_from = trainer.shipped_weights

    logging.basicConfig(format="%(message)s")
    logger.setLevel(logging.INFO)
    folder = output or Path(f"{sorter}_weights")
    job = Job(SorterParams(progress_bar=False))
    with Output(folder, MODEL_FOLDER) as weights:
        scores = trainer.train(weights.scratch, recipe=recipe, labelled=labelled, start_from=start_from, job=job)
        weights.publish()
    _print_scores(scores, paths)
    print(f"Saved. Use it with the parameter {trainer.parameter}={str(folder)!r}")
