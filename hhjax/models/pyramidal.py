"""The neocortical pyramidal neuron."""

import jax.numpy as jnp

from .._util.values import Scalar
from .base import Model, State
from .kinetics import conductance_units, gate, linoid, relax, sigmoid


class Pyramidal(Model):
    """A pyramidal neuron with a persistent sodium current (Delord and others 1997).

    It either rests or spikes. Units: ms, mV, µA/cm², mS/cm², µF/cm².
    """

    state_names = ("V", "m", "h", "n", "m_NaP")
    initial_state = (-71.5, 0.1, 0.9, 0.1, 0.1)
    units = conductance_units("µA/cm²", "mS/cm²", "µF/cm²", "g_NaP g_Na g_K g_L E_NaP E_Na E_K E_L")
    positive = ("C",)

    C: float = 1.0
    g_NaP: float = 0.1
    g_Na: float = 20.0
    g_K: float = 2.0
    g_L: float = 0.08
    E_NaP: float = 45.0
    E_Na: float = 45.0
    E_K: float = -85.0
    E_L: float = -71.5

    def currents(self, y: State) -> dict[str, Scalar]:
        V, m, h, n, m_NaP = y
        return {
            "NaP": self.g_NaP * m_NaP * (V - self.E_NaP),
            "Na": self.g_Na * m**3 * h * (V - self.E_Na),
            "K": self.g_K * n**4 * (V - self.E_K),
            "L": self.g_L * (V - self.E_L),
        }

    def vector_field(self, t: Scalar, y: State, current: Scalar) -> State:
        V, m, h, n, m_NaP = y
        ionic = sum(self.currents(y).values())
        opening, closing = linoid(V + 45.5, 4), linoid(-(V + 18.5), 5)
        tau_NaP = 1 / (0.0333 * opening + 0.0271 * closing)
        return jnp.stack(
            [
                (current - ionic) / self.C,
                gate(m, alpha=0.55 * opening, beta=0.44 * closing),
                gate(h, alpha=0.115 * jnp.exp(-(V + 48) / 18), beta=3.6 * sigmoid((V + 25) / 5)),
                gate(n, alpha=0.0178 * linoid(V + 50, 5), beta=0.28 * jnp.exp(-(V + 55) / 40)),
                relax(m_NaP, to=sigmoid((V + 51) / 4), tau=tau_NaP),
            ]
        )
