"""`load_waveform`: a recorded current, from a CSV file."""

import os
import re
from typing import Any

import numpy as np

from .._util import units
from .._util.errors import unknown
from .._util.values import Scalar
from ..experiment.shapes import Waveform
from . import tables, text

_TIME = re.compile(r"(^|[^a-z])(t|ts|times?|timestamps?|zeit|temps|tiempo|tempo)($|[^a-z])", re.I)
_CURRENT = re.compile(r"i|i_?(app|inj|ext|stim|cmd)|.*(current|stim|command|strom|courant).*", re.I)
_COUNTER = re.compile(r"index|idx|row|n|no\.?|#|sample|samples|point|frame|sweep", re.I)


def _with_unit(column: tables.Column) -> tables.Column:
    """A unit may also follow the name, as in `time_s`, `t/ms` or `I in nA`, or stand for it."""
    name, words = column.name, re.finditer(r"\s+in\s+|[_/, ]+", column.name)
    for end in [] if column.unit else [name.strip("()[]"), *(name[x.end() :] for x in words)]:
        unit = units.parse(end.replace("_per_", "/"))
        if unit and (len(end) > 1 or (end != name and end in "sAV") or end == "s"):
            return column._replace(unit=end.replace("_per_", "/"))
    return column


def _evidence(column: tables.Column) -> tuple[int, int]:
    """What a column's header says for its being the time, and the current; or against."""
    unit, name = units.parse(column.unit), column.name
    if unit:
        return (2 if unit.is_time else -2) + bool(_TIME.search(name)), 2 if unit.is_current else -2
    if _COUNTER.fullmatch(name):
        return -1, -1
    named = int(bool(_TIME.search(name.removesuffix("(t)")))), int(bool(_CURRENT.fullmatch(name)))
    return (0, 0) if all(named) else (named[0] - named[1], named[1] - named[0])


def _likeliest(columns: list[tables.Column], role: int) -> list[tables.Column]:
    """Those with the most evidence, unless that is against."""
    best = max([0, *(_evidence(column)[role] for column in columns)])
    return [column for column in columns if _evidence(column)[role] == best]


def _column(table: tables.Table, name: str) -> tables.Column:
    for column in table.columns:
        if column.name.lower() == str(name).lower():
            return column
    raise table.header.error(str(unknown("column", name, [c.name for c in table.columns])))


def load_waveform(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    current: str | None = None,
    amplitude: Scalar = 1.0,
    onset: Any = 0.0,
    name: str | None = None,
) -> Waveform:
    """A `Waveform` from a CSV file of times and currents.

    If the header gives units, a `Trial` converts the numbers to its model's, or refuses them.
    Where the header or the model gives none, they are taken as they are.

    Args:
        path: The file. It needs no header if it has just two columns, with the times first.
        time: The column of times. By default the one that the header says, or else the first.
        current: The column of currents. It is needed if several could be meant.
        amplitude: The factor on the currents.
        onset: The time that the file's 0 stands for.
        name: The stimulus's name.
    """
    table = tables.read(text.as_path(path))
    table = table._replace(columns=[*map(_with_unit, table.columns)])
    chosen = None if current is None else _column(table, current)
    rest = [column for column in table.columns if column is not chosen]
    times = _column(table, time) if time is not None else next(iter(_likeliest(rest, 0)), None)
    others = [chosen] if chosen else [column for column in rest if column is not times]
    if len(others) > 1:  # Remarks are no currents.
        others = [column for column in others if any(map(tables.is_number, column.cells))] or others
    if len(others) > 1 and len(known := [x for x in others if _evidence(x)[1] >= 0]) == 1:
        others = known if _evidence(known[0])[1] else others
    if times is None or len(others) != 1 or len(times.cells) < 2:
        names = ", ".join(column.name or "(no name)" for column in table.columns)
        raise table.header.error(
            f"expected a column of times and one of currents, with two rows or more, but found "
            f"{names}. Among several, choose with time= and current=."
        )
    ts, samples = table.numbers([times, others[0]])
    for row in np.flatnonzero(~np.isfinite(ts + samples) | (np.diff(ts, prepend=0) < 0))[:1]:
        raise table.place(row).error(
            f"expected finite numbers, and times that ascend from 0 or later, but found "
            f"{ts[row]:g} and {samples[row]:g}."
        )
    return Waveform(ts, samples, amplitude, onset, name=name, _units=(times.unit, others[0].unit))
