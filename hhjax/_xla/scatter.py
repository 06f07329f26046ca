"""Indexing that one kernel can hold. It cannot scatter, so there the lanes write in turn."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped


def first(flags: Bool[Array, " lane"]) -> Int[Array, ""]:
    """The number of the first that is set; their count if none is."""
    return jnp.min(jnp.where(flags, jnp.arange(len(flags), dtype=np.int32), len(flags)))


def pick(array: Shaped[Array, "row *rest"], index: Int[Array, ""]) -> Shaped[Array, "*rest"]:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(
    array: Shaped[Array, " place"],
    starts: Int[Array, " lane"],
    rows: Shaped[Array, "lane width"],
    wanted: Bool[Array, " lane"] | None,
    one_by_one: bool,
) -> Shaped[Array, " place"]:
    """The `array`, with each row that is `wanted` written from its start on. None means one row."""
    if wanted is None:
        return lax.dynamic_update_slice(array, rows[0], starts[:1], allow_negative_indices=False)
    if not one_by_one:
        places = jnp.where(wanted, starts, len(array))[:, None] + jnp.arange(rows.shape[1])
        return array.at[places].set(rows, mode="drop")

    def one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lane, array = carry
        start, row = (lax.dynamic_slice_in_dim(x, lane, 1) for x in (starts, rows))
        later = wanted & (jnp.arange(len(wanted)) > lane)
        return first(later), write(array, start, row, None, True)

    return lax.while_loop(lambda carry: carry[0] < len(wanted), one, (first(wanted), array))[1]
