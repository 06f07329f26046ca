"""`load_model`: a model from a file."""

import os

import numpy as np

from .._util.errors import InputError
from .._util.values import as_scalar, enforce, finite
from ..models import Model
from ..models.doubts import warn_of_defaults
from . import text
from .cellml import reading as cellml
from .equations.graph import MOST_NODES, TooLarge
from .equations.model import assemble
from .xpp import reading as xpp

_READERS = {".ode": xpp.read, ".cellml": cellml.read, ".xml": cellml.read}


def load_model(
    path: str | os.PathLike[str],
    *,
    current: str | None = None,
    voltage: str | None = None,
    spike_level: float | None = None,
) -> Model:
    """A model from an XPPAUT `.ode` file or a CellML file, in the file's own names and units.

    Its parameters are the model's fields. A pulse written in its equations is never stepped over,
    and its numbers can be swept and searched like any others.

    ```python
    model = hh.load_model("examples/morris_lecar.ode", current="iapp")
    hh.classify(hh.Trial(model, hh.Pulse(30, 100, 20), t1=500))
    ```

    Args:
        path: An `.ode`, `.cellml` or `.xml` file.
        current: The parameter, or other quantity, that a stimulus is added to, with the sign and
            unit that it has in the file. Without it the model takes no stimulus.
        voltage: The state that is the membrane potential. By default, the first.
        spike_level: A spike is an upward crossing of this potential. By default -10.

    Raises:
        InputError: With the line, if the file is malformed or needs more than plain ODEs.

    Warns:
        UserWarning: With the line, where XPPAUT reads the file otherwise than its author surely
            meant. Also if the default `voltage` or `spike_level` looks wrong for this model.
    """
    file = text.as_path(path)
    if file.suffix.lower() not in _READERS:
        raise InputError(f"Cannot read {file}: a model's name must end in {', '.join(_READERS)}.")
    if spike_level is not None:
        spike_level = float(as_scalar("spike_level", spike_level))
        enforce([finite("spike_level", np.float64(spike_level))])
    try:
        found = _READERS[file.suffix.lower()](file, current)
        model = assemble(file.stem, found, current, voltage, spike_level)
    except TooLarge:
        raise InputError(
            f"{file}: written out, the equations exceed the limit of {MOST_NODES:,} operations."
        ) from None
    except RecursionError:
        raise InputError(f"{file}: the equations are nested too deeply.") from None
    warn_of_defaults(model)
    return model
