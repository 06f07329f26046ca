"""One step of any diffrax solver, with its dense output as a polynomial."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._xla.fusion import once
from .linearisation import Blocks, Field
from .rosenbrock import Rodas5P, horner

# High enough for the dense output of every diffrax solver; Dopri8's has degree 7.
_FOREIGN_DEGREE = 7
# Newton's method starts from a chord inside one step, and the crossing is polished afterwards.
_CROSSING_ITERATIONS = 4
# At an extremum the value is insensitive to the position.
_EXTREMUM_ITERATIONS = 2


class Stride(NamedTuple):
    """An attempted step. `coefficients[k]` multiplies the elapsed fraction to the power `k`."""

    y: Blocks
    error: Blocks
    coefficients: tuple[Blocks, ...]


def adapt(solver: diffrax.AbstractSolver, rtol: Any, scale: Any) -> diffrax.AbstractSolver:
    """The solver with an error estimate, and with tolerances for its root finder if it has one."""

    def is_implicit(node: Any) -> bool:
        return hasattr(node, "root_finder") and not isinstance(node, diffrax.AbstractWrappedSolver)

    def fill(node: Any) -> Any:
        if not is_implicit(node) or isinstance(node.root_finder.rtol, float | jax.Array):
            return node
        finder = node.root_finder
        values = (rtol, rtol * scale, diffrax.PIDController(1.0, 1.0).norm)
        finder = eqx.tree_at(lambda f: (f.rtol, f.atol, f.norm), finder, values)
        return eqx.tree_at(lambda s: s.root_finder, node, finder)

    solver = jax.tree.map(fill, solver, is_leaf=is_implicit)
    adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return solver if adaptive else diffrax.HalfSolver(solver)


def stride(solver: diffrax.AbstractSolver, field: Field, t: Any, y: Blocks, h: Any) -> Stride:
    """Step from `t` by `h`, in a time rescaled to [0, 1].

    The length is then an ordinary factor: it has a derivative, may be zero, and does not lose
    digits to a large `t`.
    """
    zero, one = jnp.zeros_like(h), jnp.ones_like(h)
    term = diffrax.ODETerm(lambda x, y, _: [h * rate for rate in field(t + x * h, y)])
    if isinstance(solver, Rodas5P):
        local = diffrax.ODETerm(lambda elapsed, y, _: field(t + elapsed, y))
        y1, error, dense, _, _ = solver.step(local, zero, h, y, None, None, False)
        return Stride(y1, error, dense["coefficients"])
    state = solver.init(term, zero, one, y, None)
    y1, error, dense, _, result = solver.step(term, zero, one, y, None, state, False)
    solved = result == diffrax.RESULTS.successful
    nodes = (1 - np.cos(np.linspace(0, np.pi, _FOREIGN_DEGREE + 1))) / 2
    path = solver.interpolation_cls(t0=zero, t1=one, **dense)
    samples = jax.vmap(path.evaluate)(jnp.asarray(nodes, dtype=h.dtype))
    fit = np.linalg.inv(np.vander(nodes, increasing=True))[1:]
    fitted = [jnp.tensordot(fit, x - start, 1) for x, start in zip(samples, y, strict=True)]
    powers = ([block[k] for block in fitted] for k in range(_FOREIGN_DEGREE))
    error = jax.tree.map(lambda e: jnp.where(solved, e, jnp.inf), error)
    return Stride(y1, error, (y, *powers))


def derivative(coefficients: Sequence[Any]) -> list[Any]:
    return [k * c for k, c in enumerate(coefficients) if k]


def _root(coefficients: Sequence[Any], low: Any, high: Any, iterations: int) -> Any:
    """A root in [low, high], where the polynomial changes sign."""
    slope = derivative(coefficients)
    at_low, at_high = horner(coefficients, low), horner(coefficients, high)
    x = low + (high - low) * at_low / (at_low - at_high)
    for _ in range(iterations):
        x = once(jnp.clip(x, low, high))
        x = x - horner(coefficients, x) / horner(slope, x)
    return jnp.where((x >= low) & (x <= high), x, jnp.where(x < low, low, high))


def extremum(coefficients: Sequence[Any]) -> Any:
    """Where in [0, 1] the polynomial turns round; 1 if it does not."""
    slope = derivative(coefficients)
    turns = (slope[0] > 0) != (sum(slope) > 0)
    return jnp.where(turns, _root(slope, 0.0, 1.0, _EXTREMUM_ITERATIONS), 1.0)


def upward_crossing(coefficients: Sequence[Any], above: Any) -> tuple[Any, Any]:
    """Whether the polynomial rises through zero in [0, 1], and where.

    Both sides of its extremum are examined, so a peak or a dip that begins and ends inside the
    step is not missed. `above` says whether the start already counts as above zero.
    """
    turn = extremum(coefficients)
    turn, at_turn = once((turn, horner(coefficients, turn)))
    before = ~above & (at_turn >= 0)
    after = (at_turn < 0) & (sum(coefficients) >= 0)
    low, high = jnp.where(before, 0.0, turn), jnp.where(before, turn, 1.0)
    return before | after, _root(coefficients, low, high, _CROSSING_ITERATIONS)
