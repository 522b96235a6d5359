"""The `spikeinterface-ml` command. Its flags are public; these modules are private."""

import errno
import sys
import warnings
from typing import Any

import typer

from .._version import __version__
from ..core.errors import InputError, SortingWarning
from .batch import batch
from .compare import compare
from .demo import demo
from .info import info
from .live import live
from .sort import sort
from .train import train

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (sort, info, demo, batch, compare, live, train):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    """Machine-learning spike sorters: pseudosorter (sparse arrays), rt_sort (dense arrays), cusp (complex spikes)."""
    if version:
        print(__version__)
        raise typer.Exit


def _shorten_our_warnings() -> None:
    """Without the file and line of our code that they come from."""
    usual = warnings.formatwarning

    def format_warning(message: Any, category: type[Warning], *place: Any) -> str:
        return f"Warning: {message}\n" if category is SortingWarning else usual(message, category, *place)

    warnings.formatwarning = format_warning  # type: ignore[assignment]


def main() -> None:
    _shorten_our_warnings()
    try:
        app()
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            print(f"Error: {error.strerror}. Free some space, and run it again.", file=sys.stderr)
        else:
            print(f"Error: {error}. Check the path and its permissions, and run it again.", file=sys.stderr)
        sys.exit(1)
