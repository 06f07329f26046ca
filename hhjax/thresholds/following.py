"""One branch of a threshold followed along a line, with many searches under way at once.

A few points are searched from the whole bracket, and the gaps are filled in from the values and
slopes on either side. Then each point that does not continue the one before it is searched again
from that one. So the curve keeps to the branch that a walk from its start would have kept to.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._util.arrays import put, take
from .._util.errors import Result
from .points import Finder, Points

_STRIDES = (16, 4, 1)
# A guess is taken to be off by this share of the last term in it, and a cubic by its square.
_SPREAD = 0.1
# Two points are on one branch if their mean slope explains the change between them, to within
# these shares of the change in that slope and of the slope itself.
_BEND, _SLACK = 0.25, 0.02


def _read(points: Points, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The positions, values and slopes. What is unknown is NaN."""
    ok = points.found.result[rows] == Result.ok
    value, slope = (
        np.where(ok, x[rows], np.nan) for x in (points.found.value, points.slopes[:, -1])
    )
    return points.at[rows, -1], value, slope


def _onward(points: Points, before: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A guess and its spread, along the tangent at the points `before`."""
    x, value, slope = _read(points, before)
    change = np.nan_to_num(slope) * (points.at[rows, -1] - x)
    return value + change, _SPREAD * np.where(np.isnan(slope), _SPREAD * abs(value), abs(change))


def _between(
    points: Points, left: np.ndarray, rows: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same from Hermite's cubic, where there is a threshold on both sides."""
    (a, low, first), (b, high, second) = _read(points, left), _read(points, right)
    share, rise = (points.at[rows, -1] - a) / (b - a), high - low
    bends = (1 - share) * (first * (b - a) - rise) - share * (second * (b - a) - rise)
    bend = share * (1 - share) * bends
    guess = low + share * rise + np.nan_to_num(bend)
    spread = _SPREAD * abs(np.where(np.isnan(bend), rise, _SPREAD * bend))
    onward = _onward(points, left, rows)
    return np.where(guess == guess, guess, onward[0]), np.where(guess == guess, spread, onward[1])


def _breaks(points: Points, lines: np.ndarray) -> np.ndarray:
    """For each point but a line's first, whether it leaves the branch of the one before."""
    x, value, slope = _read(points, lines)
    step, rise = np.diff(x), np.diff(value)
    chords = np.pad(rise / step, ((0, 0), (1, 1)), constant_values=np.nan)
    sides = ((slope[:, :-1], chords[:, :-2]), (slope[:, 1:], chords[:, 2:]))
    first, second = (step * np.where(np.isnan(own), chord, own) for own, chord in sides)
    first, second = (
        np.where(first == first, first, second),
        np.where(second == second, second, first),
    )
    error = points.found.error[lines]
    allowed = _BEND * abs(second - first) + _SLACK * abs(first) + 2 * (error[:, 1:] + error[:, :-1])
    return ~np.isnan(value[:, :-1]) & ~(abs(rise - (first + second) / 2) <= allowed)


@np.errstate(all="ignore")
def follow(finder: Finder, table: np.ndarray, length: int, report: Callable[[int], Any]) -> Points:
    """The thresholds at each row of `table`, in which only the last column changes for `length`."""
    lines = np.arange(len(table)).reshape(-1, length)[:, np.argsort(table[:length, -1])]
    points, places = finder.blank(table), np.arange(length)
    done = (places % _STRIDES[0] == 0) | (places == length - 1)
    rows = lines[:, done].ravel()
    put(points, rows, finder(table[rows]))
    report(len(rows))
    for wide, stride in itertools.pairwise(_STRIDES):
        if (new := places[~done & (places % stride == 0)]).size:
            around = (new // wide * wide, new, np.minimum((new // wide + 1) * wide, length - 1))
            left, rows, right = (lines[:, x].ravel() for x in around)
            hint = (take(points.found, left), *_between(points, left, rows, right))
            put(points, rows, finder(table[rows], hint))
            done[new] = True
            report(len(rows))

    tried = np.zeros(lines[:, 1:].shape, bool)
    while (due := _breaks(points, lines) & ~tried).any():
        before, rows = lines[:, :-1][due], lines[:, 1:][due]
        again = finder(table[rows], (take(points.found, before), *_onward(points, before, rows)))
        old, new = take(points.found, rows), again.found
        same = (old.result == Result.ok) & (abs(new.value - old.value) <= new.error + old.error)
        moved = (new.result == Result.ok) & ~same
        put(points, rows[moved], take(again, moved))
        points.found.solves[rows] = old.solves + new.solves
        tried = (tried | due) & ~np.isin(lines[:, :-1], rows[moved])
    return points
