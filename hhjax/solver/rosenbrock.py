"""Rodas5P, a stiff Rosenbrock method, as a diffrax solver."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp

from .._xla.fusion import once
from .linearisation import Blocks, linearise

# Steinebach 2023, BIT Numerical Mathematics 63:27, in the form of Hairer and Wanner:
#   (I / gamma - h J) k_s = h f(t + c_s h, y + sum A_sj k_j) + sum C_sj k_j + h^2 d_s df/dt
# The last three stages each add the previous k to their state, so A has only five rows.
# fmt: off
_GAMMA = 0.21193756319429014
_A = (
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946),
)
_C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)
_NODES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
          1.0, 1.0, 1.0)
_D = (0.21193756319429014, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
      2.325825639765069, 0.0, 0.0, 0.0)
_DENSE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)
# fmt: on


def _combine(weights: Sequence[float], stages: list[Blocks], onto: Blocks | None = None) -> Blocks:
    for weight, stage in zip(weights, stages, strict=True):
        terms = [weight * k for k in stage]
        onto = terms if onto is None else [a + b for a, b in zip(onto, terms, strict=True)]
    assert onto is not None
    return onto


class PolynomialInterpolation(diffrax.AbstractLocalInterpolation):
    """A step as a polynomial in its elapsed fraction, with the constant coefficient first."""

    t0: Any
    t1: Any
    coefficients: tuple[Any, ...]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        length = self.t1 - self.t0
        fraction = (t0 - self.t0) / jnp.where(length == 0, 1, length)
        return jax.tree.map(lambda *c: horner(c, fraction), *self.coefficients)


def horner(coefficients: Sequence[Any], x: Any) -> Any:
    """A polynomial's value, with the constant coefficient first."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


class Rodas5P(diffrax.AbstractAdaptiveSolver):
    """Steinebach's L-stable Rosenbrock method of order 5, with dense output of order 4.

    This is the solver behind every call. It also works in `diffrax.diffeqsolve`, on any ODE. Its
    linear solve follows the zeros of the Jacobian, which it reads from the traced vector field.
    """

    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = PolynomialInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Any, Any, dict[str, Any], None, Any]:
        t0 = jnp.asarray(t0, dtype=jnp.result_type(t0, t1, float))
        # `h` has the sign of the direction of integration; `t1 - t0` is in diffrax's own time.
        h, span = terms.contr(t0, t1), t1 - t0
        at = linearise(lambda t, y: terms.vf(t, y, args), t0, y0)
        solve = at.solver(1 / _GAMMA, h)
        stages: list[Blocks] = []
        y, f = at.y, at.f
        for s, (node, d) in enumerate(zip(_NODES, _D, strict=True)):
            if s:
                f = at.field(t0 + node * span, y)
            right = [
                h * (rate if drift is None or not d else rate + d * span * drift)
                for rate, drift in zip(f, at.df_dt, strict=True)
            ]
            stages.append(solve(_combine(_C[s], stages, right)))
            if s < len(_A):
                y = once(_combine(_A[s], stages, at.y))
            else:
                y = once([a + k for a, k in zip(y, stages[-1], strict=True)])
        # y(x) = y0 + x (y1 - y0) + x (1 - x) (p + q x + r x^2), multiplied out.
        rows = zip(at.y, y, *(_combine(weights, stages) for weights in _DENSE), strict=True)
        powers = zip(*((a, b - a + p, q - p, r - q, -r) for a, b, p, q, r in rows), strict=True)
        dense = {"coefficients": tuple(at.restore(list(power)) for power in powers)}
        return at.restore(y), at.restore(stages[-1]), dense, None, diffrax.RESULTS.successful
