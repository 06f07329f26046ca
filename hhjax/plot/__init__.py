"""Pictures of results. Each function takes a result and `ax=None`, and returns the axes."""

from .bars import sensitivities
from .currents import cheapest_waveform, susceptibility
from .curves import thresholds
from .diagrams import bifurcations, phase_response
from .maps import basins, bistability, regimes, switches, variable
from .portraits import attractors, cycles, edge_state, equilibria
from .regions import borders
from .traces import trace

__all__ = [
    "attractors",
    "basins",
    "bifurcations",
    "bistability",
    "borders",
    "cheapest_waveform",
    "cycles",
    "edge_state",
    "equilibria",
    "phase_response",
    "regimes",
    "sensitivities",
    "susceptibility",
    "switches",
    "thresholds",
    "trace",
    "variable",
]
