"""`info`: what a path holds."""

from pathlib import Path
from typing import Annotated

import typer

from ..core.shell import quoted
from ..files.formats import guess_format
from ..files.listing import format_of_all, recordings_below
from ..files.recordings import Reader
from ..files.stream_table import stream_table
from ..signal.checks import check_sign
from . import options

_NUMBER_FORMATS = {"rate_hz": "{:g}".format, "duration_s": "{:.3f}".format}


def _print_streams(path: Path, reader: Reader) -> None:
    contents = reader.contents(path)
    print(f"{contents.path}: {contents.format}")
    print(stream_table(contents, reader).to_string(index=False, formatters=_NUMBER_FORMATS, na_rep="-"))
    choices = reader.streams_to_sort(contents)
    if contents.format == "binary":
        check_sign(contents.open(choices[0]))
    if len(choices) == 1:
        print(f"`sort` takes {choices[0].name}.")
    else:
        print("To sort one, add one of:", *(f"--stream {quoted(stream.name)}" for stream in choices), sep="\n  ")


@options.with_reader_options
def info(path: Annotated[Path, typer.Argument(help="A recording's file or folder.")], *, reader: Reader) -> None:
    """List a recording's streams, with their channels, rate, length and probe."""
    below = recordings_below(path) if path.is_dir() and (reader.format or guess_format(path)) is None else []
    if below and format_of_all(below) is None:
        print(f"{path} holds these. Name one to see its streams.")
        print(*(f"  {quoted(recording)}: {guess_format(recording)}" for recording in below), sep="\n")
    else:
        _print_streams(path, reader)
