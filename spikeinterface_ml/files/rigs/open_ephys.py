"""Open Ephys. Each Record Node's experiments are read apart, since their streams can differ."""

import re
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ..streams import Stream
from .readers import neo_streams, reader_of


def _number(folder: Path) -> int:
    return int(re.sub(r"\D", "", folder.name) or 0)


def _experiments(folder: Path) -> list[Path]:
    """The folder itself, if it is one recording of an experiment."""
    if (folder / "structure.oebin").exists():
        return [folder]
    experiments = {structure.parents[1] for structure in folder.rglob("structure.oebin")}
    return sorted(experiments, key=lambda experiment: (_number(experiment), experiment))


def _experiment_name(folder: Path) -> str:
    return folder.parent.name if (folder / "structure.oebin").exists() else folder.name


def _wanted_names(names: list[str], options: dict[str, Any]) -> list[str]:
    """Of the experiments that the reader's own options choose."""
    wanted = names
    if options.get("experiment_name") is not None:
        wanted = [name for name in names if name == options["experiment_name"]]
    elif options.get("block_index") is not None:
        wanted = [name for index, name in enumerate(names) if index == options["block_index"]]
    if names and not wanted:
        raise InputError(f"There is no such experiment. Choose one of: {', '.join(names)}.")
    return wanted


def binary_streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    if path.name == "continuous.dat":
        streams = binary_streams(path.parents[2], options)
        return [stream for stream in streams if stream.own_name.split("#")[-1] == path.parent.name]
    reader = reader_of("openephysbinary", options)
    experiments = _experiments(path if path.is_dir() else path.parent)
    names = list(dict.fromkeys(map(_experiment_name, experiments)))
    wanted = _wanted_names(names, options)
    options = {name: value for name, value in options.items() if name not in ("experiment_name", "block_index")}
    streams = []
    for experiment in experiments:
        name = _experiment_name(experiment)
        if name in wanted:
            streams += neo_streams(reader, experiment, options, part=name if len(names) > 1 else "")
    return streams


def legacy_streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    reader = reader_of("openephyslegacy", options)
    nodes = sorted({file.parent for file in path.rglob("*.continuous")})
    return [
        stream for node in nodes for stream in neo_streams(reader, node, options, part=node.name * (len(nodes) > 1))
    ]


def streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    return legacy_streams(path, options) if any(path.rglob("*.continuous")) else binary_streams(path, options)
