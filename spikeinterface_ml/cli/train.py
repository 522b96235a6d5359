"""`train`: RT-Sort's detector or CUSP's network, from the simulator or from a user's recordings."""

import logging
from pathlib import Path
from typing import Annotated, Any

import typer
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.errors import InputError
from ..files.labels import read_labels
from ..files.recordings import Reader
from . import options


def _labelled(path: Path, labels: Path, units: str | None, reader: Reader) -> tuple[BaseRecording, BaseSorting]:
    recording = reader.open(path)
    sorting = read_labels(labels, recording)
    if units is not None and isinstance(sorting, BaseSorting):
        wanted, known = [name.strip() for name in units.split(",")], sorting.unit_ids.astype(str).tolist()
        if missing := sorted(set(wanted) - set(known)):
            raise InputError(f"{labels} has no units {missing}. Its units are {known[:30]}.")
        sorting = sorting.select_units(sorting.unit_ids[[known.index(name) for name in wanted]])
        if "kind" in sorting.get_property_keys():
            sorting.delete_property("kind")
    return recording, sorting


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
    config: Annotated[Path | None, typer.Option(help="A recipe, as in configs/.")] = None,
    overrides: options.Overrides = None,
    format: options.Format = None,
    stream: options.StreamName = None,
    probe: options.ProbeFile = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    dtype: options.DataType = None,
) -> None:
    """Train a network. With no other options, this makes the shipped weights again."""
    import pandas as pd

    from ..core.jobs import Job, logger
    from ..core.params import SorterParams

    recipes: Any
    run: Any
    if sorter == "rt_sort":
        from ..rt_sort.detector import SHIPPED
        from ..rt_sort.training import train as detector_training

        recipes, run = detector_training, detector_training.train_detector
    elif sorter == "cusp":
        from ..cusp.network import SHIPPED
        from ..cusp.training import labelled
        from ..cusp.training import loop as training

        recipes, run = training, labelled.train_cusp
    else:
        raise InputError(
            f"{sorter!r} has no weights to train. Choose rt_sort or cusp; pseudosorter learns as it sorts."
        )
    paths, label_paths = recording or [], labels or []
    if len(paths) != len(label_paths) or (units and len(units) != len(paths)):
        raise InputError(
            "Give --labels once for each --recording, in the same order, and likewise --units if it is used."
        )
    usual = recipes.USER_RECIPE if paths else recipes.SHIPPED_RECIPE
    recipe = type(usual).checked({**usual.model_dump(), **options.read_settings(config, overrides)})
    reader, folder = Reader(format, stream, probe, rate, channels, dtype), output or Path(f"{sorter}_weights")
    pairs = [
        _labelled(path, own, units[index] if units else None, reader)
        for index, (path, own) in enumerate(zip(paths, label_paths))
    ]
    logging.basicConfig(format="%(message)s")
    logger.setLevel(logging.INFO)
    result = run(
        folder, recipe, pairs, start_from or (SHIPPED if fine_tune else None), Job(SorterParams(progress_bar=False))
    )
    if result.get("leave_one_out"):
        table = pd.DataFrame(result["leave_one_out"]).assign(recording=[path.name for path in paths])
        print(f"Each recording, scored by a network trained without it:\n{table.round(3).to_string(index=False)}")
    if "validation" in result:
        print(
            "On held-out examples: " + ", ".join(f"{name} {value:.3g}" for name, value in result["validation"].items())
        )
    print(f"Saved. Use it with the parameter {'detector' if sorter == 'rt_sort' else 'network'}={str(folder)!r}")
