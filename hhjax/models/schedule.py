"""Edges in time that are written inside a model's equations."""

from typing import Any, Protocol

from .._util.values import Scalar


class Schedule(Protocol):
    """The model's counterpart of a stimulus's edges.

    The solver ends a step at each edge. In between, `held` keeps the equations on one smooth piece.
    """

    def begin(self, trial: Any) -> Any:
        """`held` just before `t0`."""
        ...

    def rates(self, trial: Any, held: Any, t: Scalar, y: Any, current: Scalar) -> Any:
        """The vector field on the present piece."""
        ...

    def edges(self, trial: Any, held: Any) -> list[Scalar]:
        """The next edge of each switch; infinity for one that has no more."""
        ...

    def passing(self, trial: Any, held: Any, switch: Any, t: Scalar) -> Any:
        """`held` after the edge of one switch, which is at `t`."""
        ...

    def is_over(self, trial: Any, held: Any) -> Any:
        """Whether every edge lies behind, apart from those that recur for ever."""
        ...

    def varies(self, trial: Any, held: Any) -> Any:
        """Whether time has an effect now, smoothly or through edges that recur."""
        ...

    def horizon(self, trial: Any, held: Any) -> Scalar:
        """The latest edge that is known, of those that do not recur."""
        ...
