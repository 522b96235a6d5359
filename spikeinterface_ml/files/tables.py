"""Tables of times or places that users bring, and tables that we write for spreadsheets."""

import csv
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from ..core.errors import InputError
from .text import read_text

if TYPE_CHECKING:
    import pandas as pd

Columns: TypeAlias = Mapping[str, Sequence[str]]
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|##)")  # not a spreadsheet's error value, such as #DIV/0!
_EXCEL_DELIMITER_LINE = re.compile(r'"?sep=(.)"?\s*')
_DELIMITERS = "\t;|, "
_WORD_GAP = re.compile(r"\s+(?![\s(\[]|[muμ][sm]\b)")  # a unit stays with its name
# As in 'time_ms', 'timeMs' or 'times in ms', but not in 'pulses of 1 ms' or 'CS-US'.
_OTHER_UNIT = re.compile(
    r"(?<![a-z\d])(?<!\d )([muμn]s|[mc]m|(?i:[muμ]secs?|m[a-z]+seconds|samples?|frames?|mins?|minutes))(?![a-z])"
    r"|(?<=[a-z])Ms\b"
)
_OWN_UNIT = re.compile(r"\bseconds\b|[(\[](s|[uμ]m)[)\]]|_(s|um)\b", re.I)
_OTHER_MEANING = re.compile(r"duration|length|index|site|channel|depth", re.I)
_LINES_SEARCHED_FOR_DELIMITER = 200
_ROWS_SEARCHED_FOR_HEADER = 20
_TOTAL_NAMES = ("total", "sum", "grand_total")
_FORMULA_STARTS = tuple("=+-@\t\r")
SEGMENT_COLUMN = {"segment": ("segment_index",)}


class _Line(NamedTuple):
    number: int
    text: str


class _Row(NamedTuple):
    line_number: int
    cells: list[str]


def _as_name(cell: str) -> str:
    """'Time (s)' as 'time_s', and 'x (µm)' as 'x_um'. Other signs stay, since they may be a misread 'µ'."""
    return re.sub(r"[\s_()\[\]{}.:#*/'\"-]+", "_", cell.lower().replace("μ", "u")).strip("_")


def _read_lines(path: Path) -> tuple[list[_Line], list[_Line]]:
    """The comments above all else, and the lines with content."""
    content = unicodedata.normalize("NFKC", read_text(path)).replace("\u2212", "-")
    lines = [_Line(number, text) for number, text in enumerate(content.split("\n"), 1) if text.strip(' \t,;"')]
    comments = list(takewhile(lambda line: _COMMENT.match(line.text), lines))
    return comments, [line for line in lines if not _COMMENT.match(line.text)]


def _guess_delimiter(lines: list[_Line]) -> str:
    """The first that most lines hold. Titles hold spaces too, so those must also be in the last line."""
    texts = [line.text.strip() for line in lines[:_LINES_SEARCHED_FOR_DELIMITER]]
    for delimiter in _DELIMITERS:
        if sum(delimiter in text for text in texts) > len(texts) / 2 and (delimiter != " " or " " in texts[-1]):
            return delimiter
    return ","


def _split_rows(path: Path, lines: list[_Line]) -> tuple[list[_Row], str]:
    """The rows, and their delimiter."""
    declared = _EXCEL_DELIMITER_LINE.fullmatch(lines[0].text) if lines else None
    if declared:
        delimiter = declared[1]
        lines = lines[1:]
    else:
        delimiter = _guess_delimiter(lines)
    if delimiter == " ":
        return [_Row(line.number, _WORD_GAP.split(line.text.strip())) for line in lines], delimiter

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


def _check_unit(path: Path, comments: list[_Line], header: list[str]) -> None:
    """A comment may give the unit, as above a column that is just called 'time'."""
    if any(_OWN_UNIT.search(text) for text in [*header, *(comment.text for comment in comments)]):
        return
    for number, text in comments:
        if _OTHER_UNIT.search(text):
            raise InputError(
                f"{path}, line {number}: {text.strip()!r:.80} seems to give another unit than seconds or µm. Convert "
                "the values if need be, and name the column with its unit, such as time_s or x_um."
            )


def _header_in(comments: list[_Line], width: int, spellings: dict[str, str]) -> list[_Row]:
    """No row or one. np.savetxt writes its header as a comment, with whatever delimiter its user typed.

    A comment counts if it has the table's width, and names a column that is read or could be taken for one.
    """
    for number, text in reversed(comments):
        names = text.strip("# \t,;")
        for cells in (re.split(r"[,;|\t]", names), _WORD_GAP.split(names)):
            could_mislead = width > 1 and _OTHER_MEANING.search(names)
            if len(cells) == width and (could_mislead or any(_as_name(cell) in spellings for cell in cells)):
                return [_Row(number, cells)]
    return []


def _split_header(
    path: Path, comments: list[_Line], rows: list[_Row], spellings: dict[str, str], required: list[str]
) -> tuple[list[str], list[_Row]]:
    """The header as it is written, and the rows of values."""

    def names_in(row: _Row) -> list[str]:
        return [spellings.get(_as_name(cell), "") for cell in row.cells]

    if rows and not any(any(names_in(row)) for row in rows[:_ROWS_SEARCHED_FOR_HEADER]):
        rows = _header_in(comments, len(rows[0].cells), spellings) + rows
    for index, row in enumerate(rows[:_ROWS_SEARCHED_FOR_HEADER]):
        header = names_in(row)
        if not set(header) >= set(required):
            continue
        if any(name and header.count(name) > 1 for name in header):
            raise InputError(f"{path} has two columns with the same meaning: {row.cells}. Keep one.")
        if index + 1 == len(rows):
            raise InputError(f"{path} has a header but no rows. Export it again, or leave it out.")
        _check_unit(path, comments, row.cells)
        return row.cells, rows[index + 1 :]

    if rows and all(_NUMBER.fullmatch(cell.replace(",", ".")) for cell in rows[0].cells if cell):
        _check_unit(path, comments, [])
        return required, rows
    found = f"line {rows[0].line_number} has {rows[0].cells!r:.100}" if rows else "it is empty"
    raise InputError(f"{path} needs a header with {', '.join(required)}, and values in that unit, but {found}.")


def _read_number(cell: str, delimiter: str, where: str) -> float:
    # After a semicolon a comma is a decimal mark. Elsewhere '1,500' could be either of two numbers.
    text = cell.replace(",", ".") if delimiter == ";" and "." not in cell else cell
    if not _NUMBER.fullmatch(text) or math.isinf(float(text)):
        raise InputError(f"{where}: {cell!r:.60} is not a plain number. Write it like 1234.5, with no unit.")
    return float(text)


def _read_label(cell: str) -> str:
    """np.savetxt writes unit 3 as 3.000000000000000000e+00."""
    is_saved_number = re.fullmatch(r"-?\d+\.(0+|\d+e\+\d\d)", cell) and float(cell).is_integer()
    return str(int(float(cell))) if is_saved_number else cell


def read_table(
    path: str | Path,
    columns: Columns,
    optional: Columns = SEGMENT_COLUMN,
    text: Sequence[str] = (),
    unclear: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """The columns of a CSV-like file, by name. They are numbers, except for those in `text`.

    `columns` and `optional` map each name to other spellings. A file without a header holds just `columns`, in order.
    `unclear` maps an optional name to a pattern: if that column is absent, an unknown one that matches is refused.
    """
    path = Path(path)
    spellings = {spelling: name for name, others in {**columns, **optional}.items() for spelling in (name, *others)}
    comments, lines = _read_lines(path)
    rows, delimiter = _split_rows(path, lines)
    written, rows = _split_header(path, comments, rows, spellings, required=list(columns))
    header = [spellings.get(_as_name(cell), "") for cell in written]  # empty for a column that is not read
    for wanted, pattern in (unclear or {}).items():
        for name, cell in zip(header, written):
            if not name and not any(wanted in known for known in header) and re.search(pattern, _as_name(cell)):
                raise InputError(
                    f"{path} has a column {cell!r:.60}. Name it {wanted} if that is what it is, or delete it."
                )

    table: dict[str, list[Any]] = {name: [] for name in header if name}
    for line_number, cells in rows:
        where = f"{path}, line {line_number}"
        has_extra_values = any(cells[len(header) :])
        # Between spaces an empty cell leaves no trace, so a short row may have lost any of its values.
        lacks_values = any(header[len(cells) :]) or (delimiter == " " and len(cells) < len(header))
        if has_extra_values or lacks_values:
            raise InputError(
                f"{where}: {len(cells)} values where {len(header)} are expected. Name the columns in a header "
                f"({', '.join(columns)}), and use a point, not a comma, in numbers."
            )
        if _as_name(cells[0]) in _TOTAL_NAMES:
            raise InputError(f"{where} is a total, which would be read as a value. Delete that row.")
        for name, cell in zip(header, cells):
            if name:
                table[name].append(_read_label(cell) if name in text else _read_number(cell, delimiter, where))
    for name in text:  # merged cells leave blanks, which would make a unit or a group of their own
        if any(table.get(name, ())) and "" in table[name]:
            raise InputError(
                f"{path}, line {rows[table[name].index('')].line_number}: the {name} is blank. Fill it in."
            )
    return {name: np.array(values, dtype=str if name in text else float) for name, values in table.items()}


def _as_text_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def write_table(table: "pd.DataFrame", path: Path, separator: str = ",") -> None:
    table.map(_as_text_cell).rename(columns=_as_text_cell).to_csv(path, sep=separator, index=False, encoding="utf-8")
