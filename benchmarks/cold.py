"""What a user does in a new process. It needs only names that the first release had."""

import sys
from collections.abc import Callable
from typing import Any

import hhjax as hh


def _trial() -> Any:
    return hh.Trial(hh.models.SCN(), hh.Pulse(2.5, 1680, 40), t1=4000)


def threshold() -> None:
    hh.threshold(_trial(), "amplitude", (0, 5))


def sweep() -> None:
    hh.sweep(_trial(), {"onset": range(1600, 1920, 20), "amplitude": [i / 3 for i in range(16)]})


def notebook() -> None:
    import jax

    trial = _trial()
    hh.simulate(trial)
    hh.classify(trial)
    threshold()
    sweep()
    jax.grad(lambda g: hh.threshold(trial.replace(g_Ca=g), "amplitude", (0, 5)).value)(65.0)
    hh.threshold_curve(trial, "amplitude", (0, 5), {"onset": range(1600, 1921, 40)})
    biased = hh.Trial(trial.model, hh.Step(0.02) + trial.stimulus, t1=4000)
    hh.threshold(biased, "amplitude", (0, 10))
    hh.attractors(trial.model)


def batch() -> None:
    import jax

    def value(onset: Any) -> Any:
        return hh.threshold(_trial().replace(onset=onset), "amplitude", (0, 5)).value

    jax.jit(jax.vmap(value))(jax.numpy.linspace(1600, 1920, 32)).block_until_ready()


def scn_map() -> None:
    """Prints the least seconds of the compiled sweep: plain, and then with 401 samples of V."""
    import timeit

    import numpy as np

    trial = hh.Trial(hh.models.SCN(), t1=4000)
    axes = {"g_Ca": np.linspace(0, 100, 32), "g_Na": np.linspace(0, 1603, 32)}
    for ts in (None, np.linspace(0, 4000, 401)):
        print(min(timeit.repeat(lambda ts=ts: hh.sweep(trial, axes, ts=ts), number=1, repeat=6)))


if __name__ == "__main__":
    work: Callable[[], None] = globals()[sys.argv[1]]
    work()
