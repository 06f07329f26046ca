"""The whisker motoneuron."""

import jax.numpy as jnp

from .._util.values import Scalar
from .base import Model, State
from .kinetics import conductance_units, relax, sigmoid


class Vibrissa(Model):
    """A vibrissa motoneuron (Harish and Golomb 2010, without the M current).

    With little `g_Na` and `g_AHP` it has two resting levels. Units: ms, mV, µA/cm², mS/cm², µF/cm².
    """

    state_names = ("V", "h", "n", "u", "r")
    initial_state = (-65.84, 0.92141213, 0.0497938, 0.00040176, 0.095137881)
    units = conductance_units(
        "µA/cm²", "mS/cm²", "µF/cm²", "g_Na g_NaP g_K g_AHP g_h g_L E_Na E_K E_h E_L"
    )
    positive = ("C",)

    C: float = 1.0
    g_Na: float = 100.0
    g_NaP: float = 0.04
    g_K: float = 20.0
    g_AHP: float = 10.0
    g_h: float = 0.05
    g_L: float = 0.12
    E_Na: float = 55.0
    E_K: float = -90.0
    E_h: float = -27.4
    E_L: float = -70.0

    def currents(self, y: State) -> dict[str, Scalar]:
        V, h, n, u, r = y
        return {
            "Na": self.g_Na * sigmoid((V + 28) / 7.8) ** 3 * h * (V - self.E_Na),
            "NaP": self.g_NaP * sigmoid((V + 53) / 5) * (V - self.E_Na),
            "K": self.g_K * n**4 * (V - self.E_K),
            "AHP": self.g_AHP * u * (V - self.E_K),
            "h": self.g_h * r * (V - self.E_h),
            "L": self.g_L * (V - self.E_L),
        }

    def vector_field(self, t: Scalar, y: State, current: Scalar) -> State:
        V, h, n, u, r = y
        ionic = sum(self.currents(y).values())
        tau_h = 30 / (jnp.exp((V + 50) / 15) + jnp.exp(-(V + 50) / 16))
        tau_n = 7 / (jnp.exp((V + 40) / 40) + jnp.exp(-(V + 40) / 50))
        tau_r = 6000 / (jnp.exp((V + 140) / 21.6) + jnp.exp(-(V + 40) / 22.7))
        return jnp.stack(
            [
                (current - ionic) / self.C,
                relax(h, to=sigmoid(-(V + 50) / 7), tau=tau_h),
                relax(n, to=sigmoid((V + 23) / 15), tau=tau_n),
                relax(u, to=sigmoid((V + 25) / 3), tau=75),
                relax(r, to=sigmoid(-(V + 83.9) / 7.4), tau=tau_r),
            ]
        )
