"""Root-finding on a residual that may be useless, kept safe by a bracket of solved outcomes.

The search runs in rounds, each at a tighter integration tolerance than the last. The first finds
the root. The next starts from that estimate and closes a bracket round it, and the distance between
the two estimates measures the integration error. If that is still too large, there is a third.

Every array has one row for each search, in NumPy or in JAX.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._util.arrays import choose, namespace, real, repeated, take
from .._util.errors import Result
from .._util.values import tightest_rtol
from ..engine import attractor
from ..engine.attractor import Attractor
from ..trials.classify import UNDECIDED
from . import estimates
from .estimates import Each, Estimate, Flags, History, Reals

Pairs = Float[Any, "search 2"]
Counts = Int[Any, " search"]

# The first round integrates at this share of the answer's tolerance, or more tightly than so.
_FIRST_SHARE, _LOOSEST = 3e-2, 1e-6
# Each round is this much tighter. Its error is taken to be smaller by only the second factor.
_TIGHTENING, _GAIN = 30.0, 5.0
# The share of the tolerance that the bracket may use; the rest is for the integration error.
_WIDTH = 0.8
# Each guess goes past the estimate by these shares of the tolerance and of its own error, so that
# the bracket closes from both sides, and no run sits on the boundary itself, where it never ends.
_OVERSHOOT, _ERROR_OVERSHOOT = 0.3, 0.5
# Where only one side has a residual, a guess falls short instead, so as to stay on that side.
_ERROR_UNDERSHOOT = 0.3
# An estimate whose error is above this share of the bracket is no better than its middle.
_WORST_ESTIMATE = 0.3
# While only one side is known, a step that finds no other grows by this factor.
_GALLOP = 8.0
# Attractors drift with a model's parameters. The ends differ by a jump, and not by drift, when they
# are this many times further apart than drift would put them.
_JUMP = 10.0
# Each undecided run costs the whole limit on steps, so only a few are spent on a bifurcation.
_MOST_UNDECIDED = 5
# Enough for three rounds of bisection to the last bit.
_MOST_SOLVES = 200


class Verdict(NamedTuple):
    """What one solve showed."""

    result: Counts
    attractor: Attractor
    residuals: Pairs
    """Two, each about proportional to `|a - a*|` or NaN. The first has the sign of `a - a*`."""
    peak: Pairs
    """The time at which the tangent was longest, and its length then."""


class Ends(NamedTuple):
    """Those of a bracket: first the one towards the start of the user's."""

    a: Pairs
    attractor: Attractor
    solved: Bool[Any, "search 2"]
    """In this round. If not, `a` is the end of the user's bracket."""
    peak: Float[Any, "search 2 2"]

    @property
    def attractors(self) -> tuple[Attractor, Attractor]:
        return take(self.attractor, slice(None), 0), take(self.attractor, slice(None), 1)

    @property
    def width(self) -> Reals:
        return abs(self.a[:, 1] - self.a[:, 0])


class Goal(NamedTuple):
    bracket: Float[Any, "*search 2"]
    rtol: Float[Any, "*search"]
    atol: Float[Any, "*search"]

    def allowed(self, a: Reals) -> Reals:
        return self.rtol * abs(a) + self.atol

    def rows(self, count: int) -> "Goal":
        """For so many searches."""
        xp, shapes = namespace(self), ((count, 2), (count,), (count,))
        return Goal(*map(xp.broadcast_to, (xp.asarray(x, real()) for x in self), shapes))


class Search(NamedTuple):
    result: Counts
    solves: Counts
    ends: Ends
    known: Counts
    """How many of the ends have an attractor."""
    next: Reals
    value: Reals
    error: Reals
    accuracy: Reals
    """This round's integration tolerance."""
    earlier: Reals
    """The last round's estimate; NaN in the first."""
    history: History
    slope: Each
    """The residuals' slopes in the last round, or in a search nearby; else NaN."""
    stride: Reals
    """The distance between the last two guesses; zero at the start of a round."""
    drift: Reals
    """How fast the attractor moved with `a` when an end last did."""
    unsettled: Pairs
    """The range of undecided values inside the bracket, in the order of `ends`; or NaN."""
    undecided: Counts


def begin(goal: Goal, states: int) -> Search:
    def unknown(*shape: int) -> Any:
        return np.full((len(goal.rtol), *shape), np.nan, real())

    xp, nan, none = namespace(goal), unknown(), np.zeros(len(goal.rtol), np.int32)
    pair = repeated(take(attractor.undecided(np.zeros(states, real())), None), 2)
    attractors = repeated(take(pair, None), len(nan))
    first = xp.minimum(_FIRST_SHARE * goal.rtol, _LOOSEST)
    return Search(
        result=none + np.int32(Result.pending),
        solves=none,
        ends=Ends(goal.bracket, attractors, unknown(2) > 0, unknown(2, 2)),
        known=none,
        next=goal.bracket[:, 0],
        value=nan,
        error=nan,
        accuracy=xp.maximum(first, _TIGHTENING**0.5 * tightest_rtol()),
        earlier=nan,
        history=History(unknown(2, 2, 4), unknown(2, 2, 4)),
        slope=unknown(2, 2),
        stride=np.zeros_like(nan),
        drift=nan,
        unsettled=unknown(2),
        undecided=none,
    )


def _restart(search: Search, goal: Goal, guess: Reals) -> Search:
    """Forget the positions and keep the attractors and the slope, to look near `guess`."""
    ends, forgotten = search.ends, (search.history, search.unsettled)
    history, unsettled = jax.tree.map(lambda x: np.full(x.shape, np.nan, x.dtype), forgotten)
    return search._replace(
        ends=ends._replace(a=goal.bracket, solved=np.zeros(ends.a.shape, bool)),
        next=namespace(guess, goal).clip(guess, goal.bracket.min(1), goal.bracket.max(1)),
        history=history,
        stride=0 * goal.rtol,
        unsettled=unsettled,
    )


def follow(near: Search, goal: Goal, guess: Reals, spread: Reals) -> Search:
    """New searches that have learnt from those `near` them, and so skip the ends of their bracket.

    Each starts at its `guess`, which may be off by `spread`, or from nothing if that is NaN.
    """
    fresh = begin(goal, near.ends.attractor.state.shape[-1])
    taught = fresh._replace(ends=near.ends, known=near.known, slope=near.slope, drift=near.drift)
    taught = _restart(taught, goal, guess)._replace(stride=spread / _GALLOP)
    return _typed(choose(np.isnan(guess), fresh, taught), fresh)


def _typed(search: Search, like: Search) -> Search:
    return jax.tree.map(lambda x, own: x.astype(own.dtype), search, like)


def round_before(found: Search) -> tuple[Reals, Reals]:
    """The root of the last round but one, and its integration tolerance, at half the steps."""
    earlier = (found.earlier, found.accuracy * _TIGHTENING)
    return choose(found.accuracy > tightest_rtol(), earlier, (found.value, found.accuracy))


def _record(search: Search, goal: Goal, verdict: Verdict, signed: bool) -> Search:
    """Move the end whose attractor is nearer to that of a decided run."""
    xp, a, ends = namespace(search, verdict), search.next, search.ends
    new = Ends(a, verdict.attractor, search.known >= 0, verdict.peak)
    new = take(new, slice(None), None)
    apart = attractor.distance(new.attractor, ends.attractor)
    second = xp.where(search.known < 2, search.known == 1, apart[:, 1] < apart[:, 0])
    moves = second[:, None] == np.array([False, True])
    rising = second == (goal.bracket[:, 1] > goal.bracket[:, 0])
    residuals = choose(rising, abs(verdict.residuals), -abs(verdict.residuals))
    agrees = np.array([signed, True]) | (residuals == verdict.residuals)
    residuals = xp.where(xp.isfinite(residuals) & agrees, residuals, np.nan)
    drifts = xp.where(moves & ends.solved, apart / abs(new.a - ends.a), np.inf).min(axis=1)
    ends = choose(moves, new, ends)
    inside = xp.all((search.unsettled - ends.a[:, :1]) * (search.unsettled - ends.a[:, 1:]) < 0, 1)
    return search._replace(
        ends=ends,
        known=xp.minimum(search.known + 1, 2),
        history=estimates.add(search.history, moves, a, residuals),
        drift=xp.where(drifts < np.inf, drifts, search.drift),
        unsettled=choose(inside, search.unsettled, np.nan),
    )


def _record_undecided(search: Search, goal: Goal) -> Search:
    xp, known = namespace(search), search.unsettled
    span = xp.stack([xp.fmin(known.min(1), search.next), xp.fmax(known.max(1), search.next)], 1)
    span = choose(goal.bracket[:, 0] < goal.bracket[:, 1], span, span[:, ::-1])
    return search._replace(unsettled=span, undecided=search.undecided + 1)


def _progressed(before: Search, after: Search) -> Flags:
    """Whether a solve halved the bracket or a residual, or was the first of its kind."""
    xp, (old, new) = namespace(after), (abs(s.history.residuals[..., 0]) for s in (before, after))
    fallen = (new < old / 2) | (xp.isnan(old) & ~xp.isnan(new))
    return (after.ends.width < 0.51 * before.ends.width) | fallen.any(axis=(1, 2))


def _propose(search: Search, goal: Goal, estimate: Estimate, trusted: Flags) -> Reals:
    xp, ends, last = namespace(search), search.ends, search.next
    low, high, tolerance = ends.a.min(1), ends.a.max(1), goal.allowed(last)
    inward = xp.where(estimate.root - low < high - estimate.root, 1.0, -1.0)
    margin = xp.where(estimate.one_sided, -_ERROR_UNDERSHOOT, _ERROR_OVERSHOOT) * estimate.error
    guess = estimate.root + inward * (_OVERSHOOT * tolerance + margin)
    trusted &= (estimate.error < _WORST_ESTIMATE * (high - low)) & (guess > low) & (guess < high)
    reach = xp.maximum(_GALLOP * search.stride, 2 * _OVERSHOOT * tolerance)
    gallop = xp.clip(last + xp.where(last == low, reach, -reach), low, high)
    proposal = xp.where(trusted, guess, xp.where(ends.solved.all(1), (low + high) / 2, gallop))
    # One undecided run has probably landed on the boundary; more of them mean a bifurcation.
    gaps = ends.a - search.unsettled
    step = xp.where(search.undecided == 1, _OVERSHOOT * tolerance, np.inf)[:, None]
    clearer = search.unsettled + xp.sign(gaps) * xp.minimum(step, abs(gaps) / 2)
    clearer = xp.where(abs(gaps[:, 1]) > abs(gaps[:, 0]), clearer[:, 1], clearer[:, 0])
    proposal = xp.where(xp.isnan(clearer), proposal, clearer)
    return xp.where(search.known < 2, goal.bracket[:, 1], proposal)


@np.errstate(all="ignore")
def update(before: Search, goal: Goal, verdict: Verdict, signed: bool) -> Search:
    """Take in the solve at `next`. A `signed` residual's own sign is not relied on."""
    xp, last, decided = namespace(before, verdict), before.next, verdict.result == Result.ok
    interior = (before.known == 2) & xp.all(last[:, None] != goal.bracket, axis=1)
    unsure = interior & xp.any(verdict.result[:, None] == np.array(UNDECIDED), axis=1)
    search = choose(
        decided, _record(before, goal, verdict, signed), _record_undecided(before, goal)
    )
    ends, tolerance = search.ends, goal.allowed(last)
    low, high, width = ends.a.min(1), ends.a.max(1), ends.width
    estimate = estimates.best(search.history, search.slope, low, high)
    value = xp.where(estimate.error < np.inf, estimate.root, (low + high) / 2)

    gap = attractor.distance(*ends.attractors)
    jumps = (gap >= attractor.OTHER_KIND) | (gap > _JUMP * search.drift * width)
    exhausted = width <= 4 * np.finfo(real()).eps * abs(last)
    closed = ends.solved.all(1) & (exhausted | (jumps & (width <= _WIDTH * tolerance)))
    is_first = xp.isnan(search.earlier)
    error = xp.maximum(value - low, high - value) + abs(value - search.earlier) / _GAIN
    good = (error <= tolerance) | (search.accuracy <= tightest_rtol())
    ended = closed | (is_first & (estimate.error < tolerance))

    # With one side unsolved, an empty bracket means that the search has run into the user's end.
    same = (search.known == 2) & (~attractor.differ(*ends.attractors) | (width == 0))
    stalled = (search.undecided >= _MOST_UNDECIDED) | (search.solves >= _MOST_SOLVES)
    result = xp.where(stalled, Result.unresolved, Result.pending)
    result = xp.where(closed & ~is_first & good, Result.ok, result)
    result = xp.where(decided | unsure, xp.where(same, Result.no_switch, result), verdict.result)

    slope = estimates.slopes(search.history, value, xp.minimum(estimate.error, width))
    slope = xp.where(ended[:, None, None] & (slope > 0), slope, search.slope)
    proposal = _propose(search, goal, estimate, _progressed(before, search))
    search = search._replace(
        result=result, solves=search.solves + 1, value=value, error=error, slope=slope
    )
    onward = search._replace(next=proposal, stride=abs(proposal - last))
    tighter = _restart(search, goal, value - _OVERSHOOT * tolerance)._replace(
        accuracy=xp.maximum(search.accuracy / _TIGHTENING, tightest_rtol()), earlier=value
    )
    return _typed(choose(result == Result.pending, choose(ended, tighter, onward), search), before)
