"""The squid giant axon."""

import jax.numpy as jnp

from .._util.values import Scalar
from .base import Model, State
from .kinetics import conductance_units, gate, linoid, sigmoid


class HodgkinHuxley(Model):
    """The squid giant axon (Hodgkin and Huxley 1952), with rest at -65 mV.

    Under a constant 8 µA/cm² it either rests or spikes. Units: ms, mV, µA/cm², mS/cm², µF/cm².
    """

    state_names = ("V", "m", "h", "n")
    initial_state = (-65.0, 0.0529, 0.5961, 0.3177)
    units = conductance_units("µA/cm²", "mS/cm²", "µF/cm²", "g_Na g_K g_L E_Na E_K E_L")
    positive = ("C",)

    C: float = 1.0
    g_Na: float = 120.0
    g_K: float = 36.0
    g_L: float = 0.3
    E_Na: float = 50.0
    E_K: float = -77.0
    E_L: float = -54.4

    def currents(self, y: State) -> dict[str, Scalar]:
        V, m, h, n = y
        return {
            "Na": self.g_Na * m**3 * h * (V - self.E_Na),
            "K": self.g_K * n**4 * (V - self.E_K),
            "L": self.g_L * (V - self.E_L),
        }

    def vector_field(self, t: Scalar, y: State, current: Scalar) -> State:
        V, m, h, n = y
        ionic = sum(self.currents(y).values())
        return jnp.stack(
            [
                (current - ionic) / self.C,
                gate(m, alpha=0.1 * linoid(V + 40, 10), beta=4 * jnp.exp(-(V + 65) / 18)),
                gate(h, alpha=0.07 * jnp.exp(-(V + 65) / 20), beta=sigmoid((V + 35) / 10)),
                gate(n, alpha=0.01 * linoid(V + 55, 10), beta=0.125 * jnp.exp(-(V + 65) / 80)),
            ]
        )
