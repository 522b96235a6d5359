"""Reading text as editors and spreadsheets save it."""

import codecs
import re
from pathlib import Path

from ..core.errors import InputError

MAX_TEXT_BYTES = 256 * 2**20
MAX_CONFIG_BYTES = 16 * 2**20
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    return "utf-8-sig"


def check_file(path: Path, max_bytes: int) -> None:
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    if path.stat().st_size > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes >> 20} MB. Is it the right file?")


def is_undecoded(text: str) -> bool:
    """Whether it has bytes that `read_text` kept as they were."""
    return not text.isascii() and _UNDECODED_BYTE.search(text) is not None


def read_text(path: str | Path, max_bytes: int = MAX_TEXT_BYTES, *, keep_undecoded: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with plain line ends and spaces.

    A legacy code page cannot be told from its bytes. It is refused, unless the caller may have no need of them.
    """
    path = Path(path)
    check_file(path, max_bytes)
    data = path.read_bytes()
    try:
        text = data.decode(_encoding(data), "surrogateescape" if keep_undecoded else "strict")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save it as UTF-8 (or 'CSV UTF-8').") from None
    if "\0" in text:
        raise InputError(f"{path} is binary, or UTF-16 without a byte-order mark. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")
