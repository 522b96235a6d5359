"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..files.configs import read_override
from ..files.recordings import Reader
from ..files.rigs.general import BINARY_OPTIONS

Sorter = Annotated[str, typer.Option(help="pseudosorter, rt_sort or cusp.", show_default=False)]
Config = Annotated[
    Path | None, typer.Option(help="Parameters as YAML, JSON or TOML, or a shipped config such as rt_sort_maxwell.")
]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="One parameter; overrides --config.")
]

_READER_OPTIONS = {
    "format": Annotated[
        str | None, typer.Option("--format", help="A SpikeInterface reader, such as spikeglx or binary.")
    ],
    "stream": Annotated[
        str | None, typer.Option("--stream", help="Where there is a choice; `info` lists the streams.")
    ],
    "probe": Annotated[
        str | None,
        typer.Option("--probe", help="A .json, .prb, .csv or Kilosort .mat file, or MAKER/NAME in the library."),
    ],
    "wiring": Annotated[str | None, typer.Option("--wiring", help="That probe's pathway, such as 'H32>RHD2132'.")],
    "gain": Annotated[float | None, typer.Option("--gain", help="Microvolts per stored unit, such as 0.195.")],
    "options": Annotated[
        list[str] | None, typer.Option("--option", metavar="NAME=VALUE", help="An option of SpikeInterface's reader.")
    ],
    "sampling_frequency": Annotated[float | None, typer.Option("--rate", help="Raw binary: samples per second.")],
    "num_channels": Annotated[int | None, typer.Option("--channels", help="Raw binary: the number of channels.")],
    "dtype": Annotated[str | None, typer.Option("--dtype", help="Raw binary: the type, such as int16.")],
}


def _reader(options: list[str] | None, **flags: Any) -> Reader:
    given = dict(read_override(text, flag="--option", example="gap_tolerance_ms=1") for text in options or [])
    for name in BINARY_OPTIONS:
        value = flags.pop(name)
        if value is not None:
            given[name] = value
    return Reader(**flags, options=given)


def with_reader_options(command: Callable[..., None]) -> Callable[..., None]:
    """Shows typer the options above in place of a command's argument `reader`, and fills that from them."""

    @functools.wraps(command)
    def with_options(**arguments: Any) -> None:
        reader = _reader(**{name: arguments.pop(name) for name in _READER_OPTIONS})
        command(**arguments, reader=reader)

    parameters = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "reader"]
    for name, annotation in _READER_OPTIONS.items():
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation))
    with_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_options
