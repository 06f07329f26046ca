"""Root-finding on a residual that may be useless, kept safe by a bracket of solved outcomes.

The search runs in rounds, each at a tighter integration tolerance than the last. The first finds
the root. The next starts from that estimate and closes a bracket round it, and the distance between
the two estimates measures the integration error. If that is still too large, there is a third.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._util.errors import Result
from .._util.values import Scalar, take, tightest_rtol
from .._xla.fusion import select
from ..engine import attractor
from ..engine.attractor import Attractor
from ..trials.classify import UNDECIDED
from . import estimates
from .estimates import Estimate, History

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

    result: Any
    attractor: Attractor
    residuals: Any
    """Two, each about proportional to `|a - a*|` or NaN. The first has the sign of `a - a*`."""
    evidence: Any
    """Whatever should be kept from the last solve on each side."""


class End(NamedTuple):
    a: Any
    attractor: Attractor
    solved: Any
    """In this round. If not, `a` is the end of the user's bracket."""
    evidence: Any


class Hint(NamedTuple):
    """What a search nearby has taught."""

    guess: Scalar
    """NaN if there is no hint."""
    spread: Scalar
    """How far off the guess may be."""
    attractors: Attractor
    slope: Any
    drift: Scalar


class Goal(NamedTuple):
    bracket: Any
    rtol: Scalar
    atol: Scalar


class Search(NamedTuple):
    result: Any
    solves: Any
    ends: End
    """Both, stacked: first the one towards the start of the user's bracket."""
    known: Any
    """How many of the ends have a `attractor`."""
    next: Any
    value: Any
    error: Any
    accuracy: Any
    """This round's integration tolerance."""
    earlier: Any
    """The last round's estimate; NaN in the first."""
    history: History
    slope: Any
    """The residuals' slopes in the last round, or in a search nearby; else NaN."""
    stride: Any
    """The distance between the last two guesses; zero at the start of a round."""
    drift: Any
    """How fast the attractor moved with `a` when an end last did."""
    fog: Any
    """The range of undecided values inside the bracket, in the order of `ends`; or NaN."""
    undecided: Any


def _twice(blank: Attractor) -> Attractor:
    return jax.tree.map(lambda x: jnp.stack([x, x]), blank)


def begin(goal: Goal, blank: Attractor, evidence: int) -> Search:
    nan = jnp.full((), jnp.nan)
    first = jnp.minimum(_FIRST_SHARE * goal.rtol, _LOOSEST)
    return Search(
        result=jnp.int32(Result.pending),
        solves=jnp.int32(0),
        ends=End(goal.bracket, _twice(blank), jnp.zeros(2, bool), jnp.zeros((2, evidence))),
        known=jnp.int32(0),
        next=goal.bracket[0],
        value=nan,
        error=nan,
        accuracy=jnp.maximum(first, _TIGHTENING**0.5 * tightest_rtol()),
        earlier=nan,
        history=estimates.empty(),
        slope=jnp.full((2, 2), nan),
        stride=jnp.zeros(()),
        drift=nan,
        fog=jnp.full(2, nan),
        undecided=jnp.int32(0),
    )


def _restart(search: Search, goal: Goal, guess: Scalar) -> Search:
    """Forget the positions and keep the attractors and the slope, to look near `guess`."""
    fresh = begin(goal, end_attractors(search)[0], search.ends.evidence.shape[1])
    return search._replace(
        ends=fresh.ends._replace(attractor=search.ends.attractor),
        next=jnp.clip(guess, jnp.min(goal.bracket), jnp.max(goal.bracket)),
        history=fresh.history,
        stride=fresh.stride,
        fog=fresh.fog,
    )


def hint(found: Search, guess: float, spread: float) -> Hint:
    kind = found.value.dtype.type
    return Hint(kind(guess), kind(spread), found.ends.attractor, found.slope, found.drift)


@jax.jit
def no_hint(like: Any) -> Hint:
    """A `Hint` that changes nothing, so that searches with and without one compile alike."""
    nan = jnp.full((), jnp.nan, like.dtype)
    return Hint(nan, nan, _twice(attractor.undecided(like)), jnp.full((2, 2), nan), nan)


def follow(search: Search, goal: Goal, hint: Hint) -> Search:
    """A new search, set to start from a hint without solving the ends of its bracket."""
    taught = search._replace(
        ends=search.ends._replace(attractor=hint.attractors),
        known=jnp.int32(2),
        slope=hint.slope,
        drift=hint.drift,
    )
    return _restart(taught, goal, hint.guess)._replace(stride=hint.spread / _GALLOP)


def end_attractors(search: Search) -> list[Attractor]:
    return [take(search.ends.attractor, i) for i in range(2)]


def round_before(found: Search) -> tuple[Scalar, Scalar]:
    """The root of the last round but one, and its integration tolerance, at half the steps."""
    known = found.accuracy > tightest_rtol()
    earlier = (found.earlier, found.accuracy * _TIGHTENING)
    return select(known, earlier, (found.value, found.accuracy))


def _allowed(goal: Goal, a: Scalar) -> Scalar:
    return goal.rtol * abs(a) + goal.atol


def _record(search: Search, goal: Goal, verdict: Verdict, signed: bool) -> Search:
    """Move the end whose attractor is nearer to that of a decided run."""
    a, ends = search.next, search.ends
    apart = jnp.stack(
        [attractor.distance(verdict.attractor, end) for end in end_attractors(search)]
    )
    side = jnp.where(search.known < 2, search.known, jnp.argmin(apart))
    moves = jnp.arange(2) == side
    sign = jnp.where(side == 0, -1, 1) * jnp.sign(goal.bracket[1] - goal.bracket[0])
    residuals = sign * abs(verdict.residuals)
    usable = jnp.isfinite(residuals) & (
        signed | (jnp.arange(2) > 0) | (residuals == verdict.residuals)
    )
    moved = abs(a - ends.a[side])
    new = End(a, verdict.attractor, jnp.bool_(True), verdict.evidence)
    ends = jax.vmap(select, (0, None, 0))(moves, new, ends)
    foggy = jnp.all((search.fog - ends.a[0]) * (search.fog - ends.a[1]) < 0)
    return search._replace(
        ends=ends,
        known=jnp.minimum(search.known + 1, 2),
        history=estimates.add(search.history, side, a, residuals, usable),
        drift=jnp.where(search.ends.solved[side] & (moved > 0), apart[side] / moved, search.drift),
        fog=jnp.where(foggy, search.fog, jnp.nan),
    )


def _progressed(before: Search, after: Search) -> Any:
    """Whether a solve halved the bracket or a residual, or was the first of its kind."""
    old, new = (abs(s.history.residuals[..., 0]) for s in (before, after))
    halved = abs(after.ends.a[1] - after.ends.a[0]) < 0.51 * abs(
        before.ends.a[1] - before.ends.a[0]
    )
    return halved | jnp.any((new < old / 2) | (jnp.isnan(old) & ~jnp.isnan(new)))


def _propose(search: Search, goal: Goal, estimate: Estimate, trusted: Any) -> Scalar:
    ends, last = search.ends, search.next
    low, high, tolerance = jnp.min(ends.a), jnp.max(ends.a), _allowed(goal, last)
    inward = jnp.where(estimate.root - low < high - estimate.root, 1.0, -1.0)
    margin = jnp.where(estimate.one_sided, -_ERROR_UNDERSHOOT, _ERROR_OVERSHOOT) * estimate.error
    guess = estimate.root + inward * (_OVERSHOOT * tolerance + margin)
    trusted &= (estimate.error < _WORST_ESTIMATE * (high - low)) & (guess > low) & (guess < high)
    reach = jnp.maximum(_GALLOP * search.stride, 2 * _OVERSHOOT * tolerance)
    gallop = jnp.clip(last + jnp.where(last == low, reach, -reach), low, high)
    proposal = jnp.where(trusted, guess, jnp.where(jnp.all(ends.solved), (low + high) / 2, gallop))
    # One undecided run has probably landed on the boundary; more of them mean a bifurcation.
    gaps = ends.a - search.fog
    side = jnp.argmax(abs(gaps))
    step = jnp.where(search.undecided == 1, _OVERSHOOT * tolerance, jnp.inf)
    clearer = search.fog[side] + jnp.sign(gaps[side]) * jnp.minimum(step, abs(gaps[side]) / 2)
    proposal = jnp.where(jnp.isnan(clearer), proposal, clearer)
    return jnp.where(search.known < 2, goal.bracket[1], proposal)


def update(search: Search, goal: Goal, verdict: Verdict, signed: bool) -> Search:
    """Take in the solve at `search.next`. A `signed` residual's own sign is not relied on."""
    last, decided = search.next, verdict.result == Result.ok
    interior = (search.known == 2) & jnp.all(last != goal.bracket)
    unsure = interior & jnp.any(verdict.result == jnp.array(UNDECIDED))
    span = jnp.stack([jnp.fmin(jnp.min(search.fog), last), jnp.fmax(jnp.max(search.fog), last)])
    fogged = search._replace(
        fog=jnp.where(goal.bracket[0] < goal.bracket[1], span, span[::-1]),
        undecided=search.undecided + 1,
    )
    before, search = search, select(decided, _record(search, goal, verdict, signed), fogged)
    ends, tolerance = search.ends, _allowed(goal, last)
    low, high = jnp.min(ends.a), jnp.max(ends.a)
    estimate = estimates.best(search.history, search.slope, low, high)
    value = jnp.where(estimate.error < jnp.inf, estimate.root, (low + high) / 2)

    first, second = end_attractors(search)
    gap, width = attractor.distance(first, second), high - low
    jumps = (gap >= attractor.OTHER_KIND) | (gap > _JUMP * search.drift * width)
    exhausted = width <= 4 * jnp.finfo(width.dtype).eps * abs(last)
    closed = jnp.all(ends.solved) & (exhausted | (jumps & (width <= _WIDTH * tolerance)))
    is_first = jnp.isnan(search.earlier)
    shift = abs(value - search.earlier) / _GAIN
    error = jnp.maximum(value - low, high - value) + shift
    good = (error <= tolerance) | (search.accuracy <= tightest_rtol())
    ended = closed | (is_first & (estimate.error < tolerance))

    # With one side unsolved, an empty bracket means that the search has run into the user's end.
    same = (search.known == 2) & (~attractor.differ(first, second) | (width == 0))
    result = jnp.where(closed & ~is_first & good, Result.ok, Result.pending)
    stalled = (search.undecided >= _MOST_UNDECIDED) | (search.solves >= _MOST_SOLVES)
    result = jnp.where((result == Result.pending) & stalled, Result.unresolved, result)
    result = jnp.where(same, Result.no_switch, result)
    result = jnp.where(decided | unsure, result, verdict.result)

    slope = estimates.slopes(search.history, value, jnp.minimum(estimate.error, width))
    proposal = _propose(search, goal, estimate, _progressed(before, search))
    search = search._replace(
        result=result.astype(jnp.int32),
        solves=search.solves + 1,
        value=value,
        error=error,
        slope=jnp.where(ended & (slope > 0), slope, search.slope),
    )
    onward = search._replace(next=proposal, stride=abs(proposal - last))
    tighter = _restart(search, goal, value - _OVERSHOOT * tolerance)._replace(
        accuracy=jnp.maximum(search.accuracy / _TIGHTENING, tightest_rtol()), earlier=value
    )
    return select(result == Result.pending, select(ended, tighter, onward), search)


def run(
    search: Search,
    goal: Goal,
    solve: Callable[[Scalar, Scalar, Any], tuple[Verdict, Any]],
    memo: Any,
    signed: bool,
) -> Search:
    """Search to the end. `solve(a, accuracy, memo)` may keep things from one solve for the next."""

    def step(carry: tuple[Search, Any]) -> tuple[Search, Any]:
        search, memo = carry
        verdict, memo = solve(search.next, search.accuracy, memo)
        return update(search, goal, verdict, signed), memo

    return lax.while_loop(lambda carry: carry[0].result == Result.pending, step, (search, memo))[0]
