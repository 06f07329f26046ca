import jax
import numpy as np
import pytest

from hhjax._xla.jacobian import evaluate
from hhjax._xla.scalars import primitives


@pytest.mark.parametrize("exponent", [0.25, 1.5, -0.5, 3.0])
def test_a_quarter_power_needs_no_general_pow_and_has_its_slope(exponent):
    traced = jax.make_jaxpr(lambda x: x**exponent)(1.0)

    def rewritten(x):
        return evaluate(traced.jaxpr, traced.consts, [x])[0][0]

    both = jax.value_and_grad(rewritten)
    assert "pow" not in set(primitives(jax.make_jaxpr(both)(1.0).jaxpr))
    np.testing.assert_allclose(both(1.7), [1.7**exponent, exponent * 1.7 ** (exponent - 1)])
    assert exponent < 0 or both(0.0) == (0, 0)
