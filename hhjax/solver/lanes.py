"""Many jobs of unequal length in a fixed number of lanes, inside one compiled loop.

Under a plain `vmap` every job waits for the slowest. Here a lane that has finished writes out its
answer and takes the next job from the queue. A lane never sees its neighbours, so an answer does
not depend on the job's place in the queue.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._xla.fusion import select
from .._xla.kernel import as_one_kernel

# Lanes are serviced when this share of them waits: sooner costs more visits, later more idling.
_WAITING_SHARE = 1 / 8


class Worker(NamedTuple):
    """How to do one job. Each function is written for a single lane, and takes (job, state)."""

    begin: Callable[[Any], Any]
    advance: Callable[[Any, Any], Any]
    """The cheap, frequent part. It must leave a state that is not `busy` as it is."""
    service: Callable[[Any, Any], Any]
    """The dear, rare part. It must leave a state that is `busy` or `done` as it is."""
    busy: Callable[[Any], Any]
    done: Callable[[Any], Any]
    answer: Callable[[Any, Any], Any]
    simple: bool
    """Whether all of this can be compiled as one kernel."""


class _Lanes(NamedTuple):
    index: Any
    """Each lane's place in the queue, which is past the end once the queue is empty."""
    jobs: Any
    states: Any
    taken: Any
    answers: Any


def work_through(worker: Worker, queue: Any, count: Any, lanes: int) -> Any:
    """The answers to the first `count` jobs. `queue`'s length is fixed, and `count` need not be."""
    capacity = len(jax.tree.leaves(queue)[0])
    busy, done = jax.vmap(worker.busy), jax.vmap(worker.done)

    def take(index: Any) -> tuple[Any, Any]:
        jobs = jax.tree.map(lambda column: column[jnp.minimum(index, count - 1)], queue)
        return jobs, jax.vmap(worker.begin)(jobs)

    def visit(now: _Lanes) -> _Lanes:
        used = now.index < count

        def worthwhile(states: Any) -> Any:
            working = busy(states)
            return jnp.any(used & working) & (jnp.sum(used & ~working) < _WAITING_SHARE * lanes)

        def work() -> tuple[Any, Any, Any, Any, Any]:
            states = lax.while_loop(worthwhile, lambda s: advance(now.jobs, s), now.states)
            states = jax.vmap(worker.service)(now.jobs, states)
            finished = used & done(states)
            answers = jax.vmap(worker.answer)(now.jobs, states)
            index = jnp.where(finished, now.taken + jnp.cumsum(finished) - 1, now.index)
            refill = finished & (index < count)
            return (
                finished,
                answers,
                index,
                *jax.vmap(select)(refill, take(index), (now.jobs, states)),
            )

        finished, new, index, jobs, states = as_one_kernel(work, lambda out: out[0], worker.simple)
        slots = jnp.where(finished, now.index, capacity)
        answers = jax.tree.map(lambda a, b: a.at[slots].set(b, mode="drop"), now.answers, new)
        return _Lanes(index, jobs, states, now.taken + jnp.sum(finished), answers)

    advance = jax.vmap(worker.advance)
    index = jnp.arange(lanes)
    jobs, states = take(index)
    answers = jax.tree.map(
        lambda like: jnp.zeros((capacity, *like.shape[1:]), like.dtype),
        jax.eval_shape(jax.vmap(worker.answer), jobs, states),
    )
    start = _Lanes(index, jobs, states, jnp.asarray(lanes, index.dtype), answers)
    return lax.while_loop(lambda now: jnp.any(now.index < count), visit, start).answers
