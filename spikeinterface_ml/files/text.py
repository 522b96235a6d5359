"""Reading text as editors and spreadsheets save it."""

import math
from pathlib import Path

import charset_normalizer

from ..core.errors import InputError

MAX_TEXT_BYTES = 256 * 2**20
MAX_CONFIG_BYTES = 16 * 2**20
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]  # the last keeps the ASCII part of any other code page


def check_file(path: Path, max_bytes: int) -> None:
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    if path.stat().st_size > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes >> 20} MB. Is it the right file?")


def read_text(path: str | Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """A file's text, with plain line ends and spaces."""
    path = Path(path)
    check_file(path, max_bytes)
    # These files are short and are not prose. If the library may judge how much they look like a language, it
    # takes valid UTF-8 such as '25°C' for another encoding, so it gets one character to judge and rejects none.
    decoded = charset_normalizer.from_path(
        path, cp_isolation=_ENCODINGS, steps=1, chunk_size=1, threshold=math.inf, preemptive_behaviour=False
    ).best()
    text = str(decoded)
    if decoded is None or "\0" in text:
        raise InputError(f"{path} is binary, or UTF-16 without a byte-order mark. Save it as UTF-8 text or CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")
