"""The built-in neurons, and the gating functions for writing your own."""

from .base import Model
from .kinetics import gate, linoid, relax, sigmoid
from .leech import Leech
from .pyramidal import Pyramidal
from .scn import SCN
from .squid import HodgkinHuxley
from .vibrissa import Vibrissa

__all__ = [
    "SCN",
    "HodgkinHuxley",
    "Leech",
    "Model",
    "Pyramidal",
    "Vibrissa",
    "gate",
    "linoid",
    "relax",
    "sigmoid",
]
