"""`base ** exponent` with derivatives that are finite wherever the value is.

JAX's derivative by the exponent is NaN at a base of zero or below, even where the exponent does not
move. Here it is that of the magnitude, with the sign kept. A root's infinite slope at zero, from
which no stiff solver could start, is taken as zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero


@jax.custom_jvp
def power(base: Any, exponent: Any) -> Any:
    return lax.pow(base, exponent)


def _derivative(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (base, exponent), value = primals, power(*primals)
    change = jnp.zeros_like(value)
    if not isinstance(tangents[0], SymbolicZero):
        flat = (base == 0) & (exponent < 1)
        slope = exponent * power(jnp.where(flat, 1, base), exponent - 1)
        change += jnp.where(flat, 0, slope) * tangents[0]
    if not isinstance(tangents[1], SymbolicZero):
        change += value * jnp.log(jnp.where(base == 0, 1, abs(base))) * tangents[1]
    return value, change


power.defjvp(_derivative, symbolic_zeros=True)
