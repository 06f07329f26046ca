"""Breakpoints in time that are written inside a model's equations."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from jaxtyping import ArrayLike, Float

from .._util.values import Scalar


class Setting(NamedTuple):
    """What a schedule reads of a trial."""

    parameters: Sequence[Scalar]
    y0: Float[ArrayLike, " state"]
    t0: Scalar
    t1: Scalar


class Schedule(Protocol):
    """The model's counterpart of a stimulus's breakpoints.

    The solver ends a step at each. In between, `held` keeps the equations on one smooth piece.
    """

    def begin(self, setting: Setting, t: Scalar) -> Any:
        """`held` just before `t`."""
        ...

    def rates(self, setting: Setting, held: Any, t: Scalar, y: Any, current: Scalar) -> Any:
        """The vector field on the present piece."""
        ...

    def breakpoints(self, setting: Setting, held: Any) -> list[Scalar]:
        """The next breakpoint of each switch; infinity for one that has no more."""
        ...

    def passing(self, setting: Setting, held: Any, switch: Any, t: Scalar) -> Any:
        """`held` after the breakpoint of one switch, which is at `t`."""
        ...

    def is_over(self, setting: Setting, held: Any) -> Any:
        """Whether every breakpoint lies behind, apart from those that recur for ever."""
        ...

    def varies(self, setting: Setting, held: Any) -> Any:
        """Whether time has an effect now, smoothly or through breakpoints that recur."""
        ...

    def horizon(self, setting: Setting, held: Any) -> Scalar:
        """The latest breakpoint that is known, of those that do not recur."""
        ...
