"""What a user's own function is given: one trial's trace and its outcome."""

import contextlib
from collections.abc import Callable, Iterator

import equinox as eqx
import jax

from .._util.errors import InputError
from .classify import Outcome
from .solution import Solution


class Run(Solution):
    """A `Solution` with an `outcome`, found only if asked for."""

    _classify: Callable[[], Outcome] = eqx.field(static=True)

    @property
    def outcome(self) -> Outcome:
        return self._classify()


@contextlib.contextmanager
def tracing(subject: str) -> Iterator[None]:
    """Explain a failure to trace the user's function that `subject` names."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{subject} must be traceable: use jax.numpy, jnp.where in place of a mask, and "
            "& | ~ in place of and, or, not and if."
        ) from error
