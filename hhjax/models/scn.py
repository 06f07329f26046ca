"""The circadian pacemaker neuron."""

import jax.numpy as jnp

from .._util.values import Scalar
from .base import Model, State
from .kinetics import conductance_units, relax, sigmoid


class SCN(Model):
    """A neuron of the suprachiasmatic nucleus (Sim and Forger 2007).

    It either spikes slowly or rests depolarised. Units: ms, mV, pA, nS, pF.
    """

    state_names = ("V", "m", "h", "n", "r", "f")
    initial_state = (-80.0, 0.34, 0.045, 0.54, 0.01, 0.04)
    units = conductance_units("pA", "nS", "pF", "g_Na g_K g_L g_Ca E_Na E_K E_L E_Ca")
    positive = ("C",)

    C: float = 5.7
    g_Na: float = 229.0
    g_K: float = 14.0
    g_L: float = 1 / 11
    g_Ca: float = 65.0
    E_Na: float = 45.0
    E_K: float = -97.0
    E_L: float = -29.0
    E_Ca: float = 61.0

    def currents(self, y: State) -> dict[str, Scalar]:
        V, m, h, n, r, f = y
        return {
            "Na": self.g_Na * m**3 * h * (V - self.E_Na),
            "K": self.g_K * n**4 * (V - self.E_K),
            "L": self.g_L * (V - self.E_L),
            "Ca": self.g_Ca * r * f * (V - self.E_Ca),
        }

    def vector_field(self, t: Scalar, y: State, current: Scalar) -> State:
        V, m, h, n, r, f = y
        ionic = sum(self.currents(y).values())
        return jnp.stack(
            [
                (current - ionic) / self.C,
                relax(m, to=sigmoid((V + 35.2) / 7.9), tau=jnp.exp(-(V + 286) / 160)),
                relax(h, to=sigmoid(-(V + 62) / 5.5), tau=0.51 + jnp.exp(-(V + 26.6) / 7.1)),
                relax(n, to=sigmoid((V - 14) / 17) ** 0.25, tau=jnp.exp(-(V - 67) / 68)),
                relax(r, to=sigmoid((V + 25) / 7.5), tau=3.1),
                relax(f, to=sigmoid(-(V + 260) / 65), tau=jnp.exp(-(V - 444) / 220)),
            ]
        )
