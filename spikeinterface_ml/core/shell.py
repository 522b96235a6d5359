"""Commands that are printed for a user to type."""

import re
import shlex
import sys


def quoted(argument: object) -> str:
    """As one argument in this system's shell. Windows' command prompt knows no single quotes."""
    text = str(argument)
    if sys.platform != "win32":
        return shlex.quote(text)
    if re.fullmatch(r"[\w.:/\\-]+", text):
        return text
    return '"' + text.replace('"', '""') + '"'
