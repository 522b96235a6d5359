"""Tables of times that users bring, and tables that we write for spreadsheets."""

import csv
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.errors import InputError
from .text import read_text

if TYPE_CHECKING:
    import pandas as pd

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", re.ASCII)
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|##)")  # not a spreadsheet's error value, such as #DIV/0!
_Row = tuple[int, list[str]]


def _name(cell: str) -> str:
    """'Time (s)' as 'time_s'."""
    return re.sub(r"[\W_]+", "_", cell.lower()).strip("_")


def _rows(path: Path) -> tuple[list[_Row], str]:
    lines = unicodedata.normalize("NFKC", read_text(path)).replace("\u2212", "-").split("\n")
    kept = [(number, line) for number, line in enumerate(lines, 1) if line.strip(' \t,;"') and not _COMMENT.match(line)]
    if kept and re.fullmatch(r'"?sep=."?\s*', kept[0][1]):
        delimiter = kept.pop(0)[1].split("=")[1][0]
    else:
        sample = [line.strip() for _, line in kept[:200]]
        delimiter = next((mark for mark in "\t;|," if sum(mark in line for line in sample) * 2 > len(sample)), ",")
    reader, rows, used = csv.reader((line for _, line in kept), delimiter=delimiter, skipinitialspace=True), [], 0
    try:
        for cells in reader:  # a quoted cell may span lines
            rows.append((kept[used][0], [cell.strip() for cell in cells]))
            if sum(line.count('"') for _, line in kept[used : reader.line_num]) % 2 and reader.line_num > used + 1:
                raise csv.Error(f"a quote on line {kept[used][0]} is never closed")
            used = reader.line_num
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}. Save it as CSV.") from None
    return rows, delimiter


def _number(cell: str, delimiter: str, where: str) -> float:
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
    rows, delimiter = _rows(path)
    spellings = {spelling: name for name, others in columns.items() for spelling in (name, *others)}
    spellings |= {"segment": "segment", "segment_index": "segment"} | {name: name for name in text}
    named = ([spellings.get(_name(cell), "") for cell in cells] for _, cells in rows[:20])
    start, header = next(((i + 1, names) for i, names in enumerate(named) if set(names) >= set(columns)), (0, []))
    if not header:
        header = list(columns)
        if not rows or not all(_NUMBER.fullmatch(cell.replace(",", ".")) for cell in rows[0][1] if cell):
            found = f"line {rows[0][0]} has {rows[0][1]!r:.100}" if rows else "it is empty"
            raise InputError(f"{path} needs a header with {', '.join(columns)} (in seconds), but {found}.")
    if any(name and header.count(name) > 1 for name in header):
        raise InputError(f"{path} has two columns with the same meaning: {rows[start - 1][1]}. Keep one.")
    if start == len(rows):
        raise InputError(f"{path} has a header but no rows. Export it again, or leave it out.")
    table: dict[str, list[Any]] = {name: [] for name in header if name}
    for number, cells in rows[start:]:
        where = f"{path}, line {number}"
        if any(cells[len(header) :]) or any(header[len(cells) :]):
            raise InputError(
                f"{where}: {len(cells)} values where {len(header)} are expected. Name the columns in a header "
                f"({', '.join(columns)}), and use a point, not a comma, in numbers."
            )
        if _name(cells[0]) in ("total", "sum", "grand_total"):
            raise InputError(f"{where} is a total, which would be read as a time. Delete that row.")
        for name, cell in zip(header, cells):
            if name:
                table[name].append(cell if name in text else _number(cell, delimiter, where))
    return {name: np.array(values, dtype=str if name in text else float) for name, values in table.items()}


def as_text_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value


def write_table(table: "pd.DataFrame", path: Path, separator: str = ",") -> None:
    table.map(as_text_cell).rename(columns=as_text_cell).to_csv(path, sep=separator, index=False, encoding="utf-8")
