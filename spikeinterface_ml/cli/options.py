"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..files.recordings import Reader

Sorter = Annotated[str, typer.Option(help="pseudosorter, rt_sort or cusp.", show_default=False)]
Config = Annotated[Path | None, typer.Option(help="Parameters as YAML, JSON or TOML.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="One parameter; overrides --config.")
]

# By the field of `Reader` that each fills.
_READER_OPTIONS = {
    "format": Annotated[
        str | None, typer.Option("--format", help="A SpikeInterface reader, such as spikeglx or binary.")
    ],
    "stream": Annotated[str | None, typer.Option("--stream", help="The stream's name or id, if there are several.")],
    "probe": Annotated[Path | None, typer.Option("--probe", help="A probeinterface .json, or a .prb file.")],
    "rate_hz": Annotated[float | None, typer.Option("--rate", help="Raw binary: samples per second.")],
    "channels": Annotated[int | None, typer.Option("--channels", help="Raw binary: the number of channels.")],
    "dtype": Annotated[str | None, typer.Option("--dtype", help="Raw binary: the type, such as int16.")],
}


def with_reader_options(command: Callable[..., None]) -> Callable[..., None]:
    """Shows typer the six options above in place of a command's argument `reader`, and fills that from them."""

    @functools.wraps(command)
    def with_options(**arguments: Any) -> None:
        reader = Reader(**{name: arguments.pop(name) for name in _READER_OPTIONS})
        command(**arguments, reader=reader)

    parameters = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "reader"]
    for name, annotation in _READER_OPTIONS.items():
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation))
    with_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_options
