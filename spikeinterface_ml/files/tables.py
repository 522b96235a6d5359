"""Tables of times that users bring, and tables that we write for spreadsheets."""

import csv
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..core.errors import InputError
from .text import is_undecoded, read_text

if TYPE_CHECKING:
    import pandas as pd

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", re.ASCII)
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|##)")  # not a spreadsheet's error value, such as #DIV/0!
_EXCEL_DELIMITER_LINE = re.compile(r'"?sep=(.)"?\s*')
_DELIMITERS = "\t;|,"
_LINES_SEARCHED_FOR_DELIMITER = 200
_ROWS_SEARCHED_FOR_HEADER = 20
_TOTAL_NAMES = ("total", "sum", "grand_total")
_FORMULA_STARTS = tuple("=+-@\t\r")


class _Line(NamedTuple):
    number: int
    text: str


class _Row(NamedTuple):
    line_number: int
    cells: list[str]


def _as_name(cell: str) -> str:
    """'Time (s)' as 'time_s'."""
    if is_undecoded(cell):  # or 'Time (µs)' in a legacy code page would be 'time_s' too
        return ""
    return re.sub(r"[\W_]+", "_", cell.lower()).strip("_")


def _lines_with_content(path: Path) -> list[_Line]:
    content = unicodedata.normalize("NFKC", read_text(path, keep_undecoded=True)).replace("\u2212", "-")
    lines = [_Line(number, text) for number, text in enumerate(content.split("\n"), 1)]
    return [line for line in lines if line.text.strip(' \t,;"') and not _COMMENT.match(line.text)]


def _guess_delimiter(lines: list[_Line]) -> str:
    """The first that most lines hold."""
    texts = [line.text.strip() for line in lines[:_LINES_SEARCHED_FOR_DELIMITER]]
    for delimiter in _DELIMITERS:
        if sum(delimiter in text for text in texts) > len(texts) / 2:
            return delimiter
    return ","


def _read_rows(path: Path) -> tuple[list[_Row], str]:
    """The rows that hold something, and the delimiter."""
    lines = _lines_with_content(path)
    declared = _EXCEL_DELIMITER_LINE.fullmatch(lines[0].text) if lines else None
    if declared:
        delimiter = declared[1]
        lines = lines[1:]
    else:
        delimiter = _guess_delimiter(lines)

    reader = csv.reader((line.text for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows = []
    lines_read = 0
    try:
        for cells in reader:
            row_lines = lines[lines_read : reader.line_num]  # a quoted cell may span lines
            quotes = sum(line.text.count('"') for line in row_lines)
            if len(row_lines) > 1 and quotes % 2:
                raise csv.Error(f"a quote on line {row_lines[0].number} is never closed")
            rows.append(_Row(row_lines[0].number, [cell.strip() for cell in cells]))
            lines_read = reader.line_num
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}. Save it as CSV.") from None
    return rows, delimiter


def _split_header(
    path: Path, rows: list[_Row], spellings: dict[str, str], required: list[str]
) -> tuple[list[str], list[_Row]]:
    """Each column's name, which is empty for a column that is not read; and the rows of values."""
    for index, row in enumerate(rows[:_ROWS_SEARCHED_FOR_HEADER]):
        header = [spellings.get(_as_name(cell), "") for cell in row.cells]
        if not set(header) >= set(required):
            continue
        if any(name and header.count(name) > 1 for name in header):
            raise InputError(f"{path} has two columns with the same meaning: {row.cells}. Keep one.")
        if index + 1 == len(rows):
            raise InputError(f"{path} has a header but no rows. Export it again, or leave it out.")
        return header, rows[index + 1 :]

    if rows and all(_NUMBER.fullmatch(cell.replace(",", ".")) for cell in rows[0].cells if cell):
        return required, rows
    found = f"line {rows[0].line_number} has {rows[0].cells!r:.100}" if rows else "it is empty"
    raise InputError(f"{path} needs a header with {', '.join(required)} (in seconds), but {found}.")


def _read_number(cell: str, delimiter: str, where: str) -> float:
    # After a semicolon a comma is a decimal mark. Elsewhere '1,500' could be either of two numbers.
    text = cell.replace(",", ".") if delimiter == ";" and "." not in cell else cell
    if not _NUMBER.fullmatch(text):
        raise InputError(f"{where}: {cell!r:.60} is not a plain number. Write it like 1234.5, with no unit.")
    return float(text)


def read_table(path: str | Path, columns: Mapping[str, Sequence[str]], text: Sequence[str] = ()) -> dict[str, Any]:
    """Numeric columns of a CSV-like file, by name, with the optional columns 'segment' and those in `text`.

    `columns` maps each required name to other spellings. A file without a header must hold just these, in order.
    """
    path = Path(path)
    spellings = {spelling: name for name, others in columns.items() for spelling in (name, *others)}
    spellings |= {"segment": "segment", "segment_index": "segment"}
    spellings |= {name: name for name in text}
    rows, delimiter = _read_rows(path)
    header, rows = _split_header(path, rows, spellings, required=list(columns))

    table: dict[str, list[Any]] = {name: [] for name in header if name}
    for line_number, cells in rows:
        where = f"{path}, line {line_number}"
        has_extra_values = any(cells[len(header) :])
        lacks_values = any(header[len(cells) :])
        if has_extra_values or lacks_values:
            raise InputError(
                f"{where}: {len(cells)} values where {len(header)} are expected. Name the columns in a header "
                f"({', '.join(columns)}), and use a point, not a comma, in numbers."
            )
        if _as_name(cells[0]) in _TOTAL_NAMES:
            raise InputError(f"{where} is a total, which would be read as a time. Delete that row.")
        for name, cell in zip(header, cells):
            if not name:
                continue
            if is_undecoded(cell):
                raise InputError(f"{where}: the {name} is not UTF-8 text. Save the table as 'CSV UTF-8'.")
            table[name].append(cell if name in text else _read_number(cell, delimiter, where))
    return {name: np.array(values, dtype=str if name in text else float) for name, values in table.items()}


def _as_text_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def write_table(table: "pd.DataFrame", path: Path, separator: str = ",") -> None:
    table.map(_as_text_cell).rename(columns=_as_text_cell).to_csv(path, sep=separator, index=False, encoding="utf-8")
