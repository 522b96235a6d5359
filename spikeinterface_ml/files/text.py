"""Reading what users type or save from a spreadsheet: text and config files."""

import codecs
import json
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

import yaml

from ..core.errors import InputError

MAX_TEXT_BYTES = 256 * 2**20
MAX_CONFIG_BYTES = 16 * 2**20
MAX_NESTING = 32
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with plain line ends and spaces."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    if path.stat().st_size > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes >> 20} MB. Is it the right file?")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save it as UTF-8 (or 'CSV UTF-8').") from None
    if "\0" in text:
        raise InputError(f"{path} is binary, or UTF-16 without a byte-order mark. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def _unique_pairs(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    result = {}
    for name, value in pairs:
        if name in result:
            raise ValueError(f"{name!r} is given twice")
        result[name] = value
    return result


class _ConfigLoader(yaml.SafeLoader):
    """Refuses repeated names, which YAML lets overwrite silently, and aliases, which can expand without bound."""

    depth = 0

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        return _unique_pairs(self.construct_pairs(node, deep=True))

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise ValueError("aliases (*name) are not supported")
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise RecursionError
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


def read_config(path: str | Path) -> dict[str, Any]:
    """Names and values from a YAML, JSON or TOML file."""
    path = Path(path)
    text, suffix = read_text(path, MAX_CONFIG_BYTES), path.suffix.lower()
    try:
        if suffix == ".json":
            values = json.loads(text, object_pairs_hook=_unique_pairs)
        elif suffix == ".toml":
            values = tomllib.loads(text)
        else:
            values = yaml.load(text.expandtabs(4), _ConfigLoader)
    except RecursionError:
        raise InputError(f"{path} is nested more than {MAX_NESTING} deep. Is it the right file?") from None
    except (ValueError, TypeError, yaml.YAMLError) as error:
        raise InputError(f"{path} is not a valid config file: {error}. Correct it, using straight quotes.") from None
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold names and values, such as 'seed: 1' (with the space) on each line.")
    return {unicodedata.normalize("NFKC", str(name)).strip(): value for name, value in values.items()}
