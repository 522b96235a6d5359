"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer
import yaml

from ..core.errors import InputError
from ..files.text import read_config

_PATH_NAMES = ("stimulus_times_s", "exclude_periods_s", "detector", "network", "lfp_recording")

Sorter = Annotated[str, typer.Option(help="pseudosorter, rt_sort or cusp.", show_default=False)]
Config = Annotated[Path | None, typer.Option(help="Parameters as YAML, JSON or TOML.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="One parameter; overrides --config.")
]
Format = Annotated[str | None, typer.Option("--format", help="A SpikeInterface reader, such as spikeglx or binary.")]
StreamName = Annotated[str | None, typer.Option("--stream", help="The stream's name or id, if there are several.")]
ProbeFile = Annotated[Path | None, typer.Option("--probe", help="A probeinterface .json, or a .prb file.")]
Rate = Annotated[float | None, typer.Option("--rate", help="Raw binary: samples per second.")]
Channels = Annotated[int | None, typer.Option("--channels", help="Raw binary: the number of channels.")]
DataType = Annotated[str | None, typer.Option("--dtype", help="Raw binary: the type, such as int16.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result, once the new one is whole.")]


def read_settings(config: Path | None, overrides: list[str] | None) -> dict[str, Any]:
    """Paths in a config file count from that file, and those in overrides from the working folder."""

    def anchored(values: dict[str, Any], base: Path) -> dict[str, Any]:
        paths = {name: value for name, value in values.items() if name in _PATH_NAMES and isinstance(value, str)}
        return values | {name: str((base / Path(value).expanduser()).resolve()) for name, value in paths.items()}

    given = {}
    for override in overrides or []:
        name, separator, text = override.partition("=")
        try:
            if not separator:
                raise ValueError
            given[name.strip()] = yaml.safe_load(text)
        except (yaml.YAMLError, ValueError, RecursionError):
            raise InputError(f"--set {override!r:.80} is not NAME=VALUE. Write it like --set seed=1.") from None
    return ({} if config is None else anchored(read_config(config), config.parent)) | anchored(given, Path.cwd())
