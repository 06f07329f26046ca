"""`Solution`: what happened in one trial."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._util.arrays import on_samples
from .._util.errors import Result, unknown
from .._util.summaries import quantity, readable
from .._util.values import Scalar
from ..experiment.trial import Trial
from ..models.base import outcome_units, spelling, voltage_index


class Solution(eqx.Module):
    """What happened in one trial, in the model's units. `solution["V"]` is one state's trace.

    The model's `outputs`, such as an `.ode` file's `aux` quantities, are read in the same way.

    Attributes:
        ts: The sample times.
        ys: The state at each.
        final: The state at `t1`.
        spike_times: Upward crossings of the spike level; padded with NaN under a transformation.
        spike_count: Their number.
        result: How the run ended.
        stats: `num_steps`, `num_accepted_steps` and `num_rejected_steps`.
        trial: The trial that was run, with any `Phase` turned into a time.
    """

    ts: Float[Array, " time"]
    ys: Float[Array, "time state"]
    final: Float[Array, " state"]
    spike_times: Float[Array, " spike"]
    spike_count: Any
    result: Any
    stats: dict[str, Any]
    trial: Trial

    @readable
    def __repr__(self) -> str:
        model, result = self.trial.model, Result(int(self.result))
        (volts, time), index = outcome_units(model), voltage_index(model)
        if self.spike_count < 0:
            return f"Solution: {result}. {result.message}"
        return (
            f"Solution: {self.spike_count} spike{'' if self.spike_count == 1 else 's'}; "
            f"{model.state_names[index]} = {quantity(self.final[index], volts)} at "
            f"t = {quantity(self.trial.t1, time)}"
        )

    def __getitem__(self, name: str) -> Float[Array, " time"]:
        model = self.trial.model
        state = spelling(model, name, model.state_names)
        if state in model.state_names:
            return self.ys[..., model.state_names.index(state)]
        sample = jax.vmap(_outputs, (None, 0, 0))
        for _ in range(self.ys.ndim - 2):
            sample = eqx.filter_vmap(sample)
        trace = (self.trial, self.ts, self.ys)
        outputs = on_samples(sample, *trace) if self.ys.ndim == 2 else sample(*trace)
        if (output := spelling(model, name, outputs)) not in outputs:
            raise unknown("state", name, (*model.state_names, *outputs))
        return outputs[output]


def _outputs(trial: Trial, t: Scalar, y: Any) -> dict[str, Scalar]:
    current = jnp.zeros_like(t) if trial.stimulus is None else trial.stimulus(t)
    return {name: x + 0 * t for name, x in trial.model.outputs(t, y, current).items()}


def statistics(steps: Any, rejected: Any) -> dict[str, Any]:
    accepted = steps - rejected
    return {"num_steps": steps, "num_accepted_steps": accepted, "num_rejected_steps": rejected}
