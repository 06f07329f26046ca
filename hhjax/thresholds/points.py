"""Thresholds with their slopes, each found from a neighbour's if it has one."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._util import workers
from .._util.arrays import join, put, take
from .._util.errors import Error, Result
from ..engine.jobs import Setup
from ..engine.runner import Layout
from ..experiment.trial import ParameterRef
from . import criterion, search, slopes
from .problem import Problem, is_possible
from .search import Reals, Search
from .solving import Solver

Rows = Float[np.ndarray, "point other"]


class Points(NamedTuple):
    at: Rows
    """The values of the other parameters."""
    found: Search
    slopes: Rows


class Finder(NamedTuple):
    problem: Problem
    setup: Setup
    others: tuple[ParameterRef, ...]
    layout: Layout = Layout()

    def blank(self, at: Rows) -> Points:
        found = search.begin(self.problem.goal.rows(len(at)), self.setup.cell.size)
        return jax.tree.map(np.array, Points(at, found, at + np.nan))

    def _by_criterion(self, point: Points) -> Points:
        def moved(values: Any) -> Problem:
            return self.problem.at(dict(zip(self.others, values, strict=True)))

        found = criterion.find(moved(point.at[0]), point.found)
        if found.result != Result.ok:
            return point._replace(found=found)
        try:
            change = jax.jacfwd(lambda x: slopes.by_criterion(moved(x), found))(list(point.at[0]))
        except Error:  # Refused, or the criterion is plain Python.
            return point._replace(found=found)
        return Points(point.at, found, np.array([change]))

    def _find(self, points: Points) -> Points:
        problem, at = self.problem, points.at
        if problem.when is not None:
            return join(
                workers.share(self._by_criterion, [take(points, [i]) for i in range(len(at))])
            )
        columns, goal = dict(zip(self.others, at.T, strict=True)), problem.goal.rows(len(at))
        jobs = self.setup.jobs(columns, problem.limits, is_possible(problem, columns))
        solver = Solver(problem, self.setup, self.layout)
        found, elements = solver(jobs, goal, points.found), [*map(self.setup.position, self.others)]
        return Points(
            at, found.search, slopes.at_boundary(solver, jobs, goal, found, np.array(elements))
        )

    def __call__(self, at: Rows, hint: tuple[Search, Reals, Reals] | None = None) -> Points:
        """The `hint` is that of `search.follow`. Where it fails, the whole bracket is tried."""
        fresh = self.blank(at)
        if hint is None:
            return self._find(fresh)
        start = search.follow(hint[0], self.problem.goal.rows(len(at)), *hint[1:])
        points = self._find(fresh._replace(found=start))
        if (rows := np.flatnonzero(~np.isnan(hint[1]) & (points.found.result != Result.ok))).size:
            spent = points.found.solves[rows]
            put(points, rows, self._find(take(fresh, rows)))
            points.found.solves[rows] += spent
        return points
