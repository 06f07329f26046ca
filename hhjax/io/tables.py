"""Delimited text, as spreadsheets and instruments save it in any country."""

import collections
import csv
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._util.errors import InputError
from . import text
from .text import Place

MEGABYTES = 200

_DELIMITERS = "\t;|, "
# Lines from which the layout is judged.
_HEAD = 200
_NUMBER = re.compile(r"[-+]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[-+]?[0-9]+)?|nan|inf|infinity)", re.I)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_UNIT = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")


class Column(NamedTuple):
    name: str
    """Empty if the file has no header."""
    unit: str
    cells: list[str]


class Table(NamedTuple):
    header: Place
    columns: list[Column]
    lines: list[int]
    delimiter: str

    def place(self, row: int) -> Place:
        return self.header._replace(line=self.lines[row])

    def numbers(self, columns: list[Column]) -> list[np.ndarray]:
        """The columns' values. They must agree on one decimal mark, and leave no doubt of it."""
        seen: dict[str, tuple[int, str]] = {}
        certain = set()
        for column in columns:
            for row, cell in enumerate(column.cells):
                if not is_number(cell):
                    found = repr(cell) if cell else "nothing"
                    where = f" for {column.name}" if column.name else ""
                    raise self.place(row).error(f"expected a number{where}, but found {found}.")
                for mark in ".,":
                    if mark in cell and mark not in certain:
                        seen.setdefault(mark, (row, cell))
                        certain |= set() if _GROUPED.fullmatch(cell) else {mark}
        if len(seen) > 1:
            (_, first), (row, second) = sorted(seen.values())
            raise self.place(row).error(
                f"{second} and {first} have different marks. Use one decimal mark, and none for "
                "thousands."
            )
        usual = "," if self.delimiter == ";" else "."
        for mark, (row, cell) in seen.items():
            if mark != usual and mark not in certain:
                raise self.place(row).error(
                    f"{cell} could mean {cell.replace(mark, '')} or {cell.replace(mark, '.')}. "
                    "Remove the mark if it is for thousands, or else add a zero to the decimals."
                )
        return [np.array([cell.replace(",", ".") for cell in c.cells], float) for c in columns]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _rows(path: Path, source: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """The rows that hold something, each with its line and without empty cells at its end."""
    reader = csv.reader(io.StringIO(source), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not (cells[0].startswith("#") and not any(map(is_number, cells[1:]))):
                rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise Place(str(path), line).error(f"expected a row of a table: {error}.") from None
    return rows


def _delimiter(path: Path, source: str) -> str:
    """The first one that splits numbers off most rows."""
    head = "\n".join(source.split("\n", _HEAD)[:_HEAD])
    for delimiter in _DELIMITERS:
        rows = [cells for _, cells in _rows(path, head, delimiter)]
        tail = rows[len(rows) // 2 :]  # Titles and the header lie above.
        if (
            2 * sum(len(cells) > 1 and any(map(is_number, cells)) for cells in tail)
            >= len(tail)
            > 0
        ):
            titled = [cells for cells in rows if not any(map(is_number, cells))]
            # One column of decimal commas under a one-word header is not two columns.
            if delimiter != "," or not titled or max(map(len, titled)) > 1:
                return delimiter
    return "\t"


def _title(cell: str) -> tuple[str, str]:
    found = _UNIT.fullmatch(cell)
    return (found[1], found[2].strip()) if found and found[1] else (cell, "")


def read(path: Path, is_known: Callable[[str], bool] = lambda name: False) -> Table:
    """The header is the row with the most known names, or else the last before a number."""
    source = text.read(path, MEGABYTES)
    if declared := re.match(r'"?sep=(.)"?\n', source):
        source = source[declared.end() - 1 :]
    delimiter = declared[1] if declared else _delimiter(path, source)
    rows = _rows(path, source, delimiter)
    first = next((i for i, (_, cells) in enumerate(rows) if any(map(is_number, cells))), None)
    if first is None:
        raise InputError(f"{path}: expected rows of numbers, but found none.")
    known = [sum(is_known(_title(cell)[0]) for cell in cells) for _, cells in rows[:_HEAD]]
    top = int(np.argmax(known)) if any(known) else first - 1
    body = rows[top + 1 :]
    if not body:
        raise Place(str(path), rows[top][0]).error("expected rows of numbers under this header.")
    width = collections.Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    has_header = top >= 0 and (any(known) or len(rows[top][1]) >= width)
    titles = rows[top][1] if has_header else [""] * width
    for line, cells in body:
        if len(cells) > len(titles):
            raise Place(str(path), line).error(
                f"expected {len(titles)} cells, but found {len(cells)}. With decimal commas, "
                "separate the cells by semicolons."
            )
    columns = [
        Column(*_title(title), [cells[i] if i < len(cells) else "" for _, cells in body])
        for i, title in enumerate(titles)
    ]
    header = Place(str(path), rows[top if has_header else first][0])
    columns = [column for column in columns if column.name or any(column.cells)]
    return Table(header, columns, [line for line, _ in body], delimiter)
