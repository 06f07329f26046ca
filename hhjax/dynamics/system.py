"""A model under a constant current, as an autonomous system in scaled states `x = y / scale`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.integrate import solve_ivp

from .._util.errors import Error, InputError, Result, unknown
from .._util.values import Scalar, as_limit, as_scalar, enforce, finite, is_direct, tolerance
from ..engine import protocol
from ..engine.monitor import Limits
from ..experiment.shapes import Step
from ..experiment.trial import ParameterRef, Trial, anonymous, references, write
from ..models.base import Model, model_rules, parameters, spelling, voltage_index
from ..sweeps import engine

CURRENT = ParameterRef("stimulus", "amplitude", 0)
RTOL = 1e-7
"""The tolerance at which starting points are followed to their attractors."""

# Points in one call of the compiled field. A fixed number, so that a new size does not recompile.
_BATCH = 128
# A sum of rates that cancels to this share at every sample is a conservation law.
_CANCELS = 1e-11
# Edges that a file's equations may hide behind one another.
_MOST_NESTED_EDGES = 100
# A run may last this many of the slowest time constants. At rest that takes only a few steps.
_PATIENCE = 1e6
_PATH_RTOL = 1e-10

Changes = Mapping[ParameterRef, Any]


@functools.lru_cache(maxsize=64)
def _programs(static: Any, layout: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The field at one point, and with its derivatives at a batch of points."""

    def field(leaves: list[Any], numbers: Any, y: Any) -> Any:
        trial = eqx.combine(layout.unflatten(leaves), static)
        trial = write(trial, dict(zip(references(trial), numbers, strict=True)))
        current = trial.parts[0].amplitude if trial.parts else jnp.zeros(())
        return jnp.asarray(trial.model.vector_field(trial.t0, y, current), y.dtype)

    def linear(leaves: list[Any], direction: Any, numbers: Any, y: Any) -> Any:
        rates, change = jax.jvp(lambda p: field(leaves, p, y), (numbers,), (direction,))
        return rates, jax.jacfwd(field, 2)(leaves, numbers, y), change

    return jax.jit(field), jax.jit(jax.vmap(linear, (None, None, 0, 0)))


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    trial: Trial
    """It starts after every edge in the model's own equations."""
    scale: np.ndarray
    laws: np.ndarray
    """Each row times `y` is conserved, at the value that it has in the starting state."""
    times: tuple[float, float] = (1.0, 1.0)
    """The fastest and the slowest time constant."""

    def replace(self, **fields: Any) -> "System":
        return dataclasses.replace(self, **fields)

    @property
    def V(self) -> int:
        return voltage_index(self.trial.model)

    @property
    def start(self) -> np.ndarray:
        return np.asarray(self.trial.y0) / self.scale

    @functools.cached_property
    def free(self) -> np.ndarray:
        """Orthonormal columns that span the directions in which `x` can move."""
        if not len(self.laws):
            return np.eye(self.scale.size)
        rows = self.laws * self.scale
        return scipy.linalg.null_space(rows / abs(rows).max(axis=1, keepdims=True))

    @functools.cached_property
    def _compiled(self) -> tuple[Any, Any, Any]:
        arrays, static = eqx.partition(anonymous(self.trial), eqx.is_array)
        leaves, layout = jax.tree.flatten(arrays)
        return (*_programs(static, layout), jax.device_put(leaves))

    def _numbers(self, changes: Changes, count: int) -> np.ndarray:
        columns = {ParameterRef("trial", "t0"): self.trial.t0, **changes}
        return engine.table(
            self.trial, {p: np.broadcast_to(x, count) for p, x in columns.items()}
        ).T

    def linearise(
        self, x: np.ndarray, changes: Changes | None = None, by: ParameterRef | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates at each row of `x`, their Jacobians, and their derivatives `by` a number.

        A pull towards the conserved values is added, which makes the Jacobians regular.
        """
        _, linear, leaves = self._compiled
        picks = np.arange(-(-len(x) // _BATCH) * _BATCH).reshape(-1, _BATCH) % len(x)
        numbers, y = self._numbers(changes or {}, len(x)), x * self.scale
        direction = np.array([place == by for place in references(self.trial)], float)
        parts = [linear(leaves, direction, numbers[rows], y[rows]) for rows in picks]
        f, J, change = (np.concatenate(part)[: len(x)] for part in zip(*parts, strict=True))
        with np.errstate(all="ignore"):
            f, J, change = f / self.scale, J * self.scale / self.scale[:, None], change / self.scale
        if len(self.laws):
            pull = (self.free @ self.free.T - np.eye(self.scale.size)) / self.times[0]
            f, J = f + (x - self.start) @ pull, J + pull
        return f, J, change

    def eigen(self, jacobian: np.ndarray) -> tuple[Any, Any]:
        """Eigenvalues, the most unstable first, and their vectors; none for what is conserved."""
        values, vectors = np.linalg.eig(self.free.T @ jacobian @ self.free)
        order = np.lexsort((-np.imag(values), -np.real(values)))
        return values[order].astype(complex), self.free @ vectors[:, order]

    def path(
        self, starts: np.ndarray, duration: float, apart: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The steps of a few short runs on one clock, ended early if two get so far `apart`.

        SciPy integrates them in less time than the library's solver would take to compile.
        """
        field, _, leaves = self._compiled
        numbers = jax.device_put(self._numbers({}, 1)[0])

        def rates(t: float, z: np.ndarray) -> np.ndarray:
            ys = z.reshape(starts.shape) * self.scale
            return np.ravel([np.asarray(field(leaves, numbers, y)) / self.scale for y in ys])

        def jacobian(t: float, z: np.ndarray) -> Any:
            return scipy.linalg.block_diag(*self.linearise(z.reshape(starts.shape))[1])

        def parted(t: float, z: np.ndarray) -> float:
            return np.ptp(z.reshape(starts.shape), axis=0).max() - apart

        vars(parted)["terminal"] = True
        options = {"rtol": _PATH_RTOL, "atol": _PATH_RTOL / 10, "jac": jacobian}
        events = None if apart is None else parted
        found = solve_ivp(rates, (0, duration), starts.ravel(), "LSODA", events=events, **options)
        if not found.success:
            raise Error(f"A trajectory could not be followed: {found.message}", Result.diverged)
        return found.t, found.y.T.reshape(-1, *starts.shape)

    def limits(self, rtol: Scalar, max_steps: int) -> Limits:
        t_max = np.float64(self.trial.t0 + _PATIENCE * self.times[1])
        return Limits(tolerance(rtol), as_limit("max_steps", max_steps), t_max)

    def run(self, x: np.ndarray, limits: Limits, changes: Changes | None = None) -> engine.Rows:
        """Where each row of `x` ends up."""
        places = [place for place in references(self.trial) if place.owner == "y0"]
        columns = dict(zip(places, (x * self.scale).T, strict=True)) | dict(changes or {})
        trial = write(
            self.trial, {ParameterRef("trial", "t1"): self.trial.t0 + self.times[1] / 100}
        )
        return engine.run(trial, columns, limits, engine.choose_layout())


def locate(system: System, name: str) -> ParameterRef:
    """Where a field of the model lives, or the `"current"`."""
    model = system.trial.model
    if name == "current":
        if model._traits.no_current:
            raise InputError(model._traits.no_current)
        return CURRENT
    fields = parameters(model)
    field = spelling(model, name if name in fields else str(name).removeprefix("model."), fields)
    if field not in fields:
        raise unknown("name", name, [*fields, "current"])
    return ParameterRef("model", field)


def last_breakpoint(trial: Trial) -> float:
    """The time from which the model's own equations no longer change. Raises if there is none."""
    schedule, span = trial.model._traits.schedule, trial.t1 - trial.t0
    varies = not schedule and not protocol.structure(protocol.on_device(trial)).autonomous
    t = float(trial.t0)
    for _ in range(_MOST_NESTED_EDGES if schedule else 0):
        assert schedule
        ends = {ParameterRef("trial", "t0"): t, ParameterRef("trial", "t1"): t + span}
        later = protocol.on_device(write(trial, ends))
        held = schedule.begin(later)
        varies = not schedule.is_over(later, held) or schedule.varies(later, held)
        if schedule.is_over(later, held):
            break
        t = float(schedule.horizon(later, held))
        t += 1e-9 * max(abs(t), span)
    if varies:
        raise InputError(
            f"The equations of {type(trial.model).__name__} vary with time for ever, so they have "
            "no equilibria or cycles. Set the strength of that forcing to zero.",
            Result.forced,
        )
    return t


def magnitude(trial: Trial) -> float:
    """A size of the membrane potential, in whatever unit it has."""
    model = trial.model
    level = 0 if model.spike_level == Model.spike_level else abs(float(model.spike_level))
    return max(abs(float(trial.y0[voltage_index(model)])), level) or 1.0


def conserved(system: System) -> np.ndarray:
    """The linear conservation laws, from the rates at seeded points round the start."""
    rng, size = np.random.default_rng(0), system.scale.size
    # The field may be defined only very near the start, as where concentrations must add up.
    reach = np.repeat(0.3 ** np.arange(1, 7), 2 * size + 16)[:, None]
    x = system.start + reach * rng.uniform(0, 1, (len(reach), size))
    x[:, system.V] += rng.uniform(-2, 2, len(x)) * magnitude(system.trial) / system.scale[system.V]
    rates = system.replace(laws=np.zeros((0, size))).linearise(x)[0] * system.scale
    rates = rates[np.isfinite(rates).all(axis=1)]
    if len(rates) < 2 * size:
        raise Error("The vector field is not finite near the starting state.", Result.diverged)
    sizes = np.where(rates.any(axis=0), np.median(abs(rates), axis=0), 1.0)
    sizes = np.where(sizes > 0, sizes, abs(rates).max(axis=0))
    rates = rates / sizes
    rates /= np.maximum(abs(rates).max(axis=1, keepdims=True), 1.0)
    return scipy.linalg.null_space(rates, _CANCELS).T / sizes


def pose(model: Model, current: Scalar, y0: Any = None) -> System:
    """The checked system, on the scale of its starting state."""
    current = as_scalar("current", current)
    if not is_direct((model, current, y0)):
        raise InputError(
            "This analysis returns a dataset, so it cannot run under jit, vmap or grad."
        )
    enforce([finite("current", current)])
    if jnp.result_type(float) != np.float64:
        raise InputError("This analysis needs float64. Do not set JAX_ENABLE_X64=0.")
    if isinstance(model, Trial):
        raise InputError(
            "Expected a model, not a trial. Pass trial.model, and current= for a bias."
        )
    t0, t1 = getattr(model, "time_span", (0, None))
    t0 = last_breakpoint(Trial(model, t0=t0, t1=t0 + 1 if t1 is None else t1, y0=y0))
    stimulus = None if model._traits.no_current and not current else Step(current, t0)
    trial = Trial(model, stimulus, t0=t0, t1=t0 + 1, y0=y0)
    scale = np.where(trial.y0 != 0, np.abs(trial.y0), 1.0)
    scale[voltage_index(model)] = magnitude(trial)
    system = System(trial, scale, np.zeros((0, scale.size)))
    laws = conserved(system)
    if len(laws) == scale.size:
        raise InputError(f"No state of {type(model).__name__} ever changes.")
    return system.replace(laws=laws)


def checked(system: System, changes: Mapping[ParameterRef, Any]) -> System:
    """The system with some numbers changed, which must be possible."""
    trial = write(system.trial, {place: np.float64(x) for place, x in changes.items()})
    enforce([*model_rules(trial.model), finite("current", changes.get(CURRENT, 0))])
    return system.replace(trial=trial)
