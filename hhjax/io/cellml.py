"""CellML 1.0, 1.1 and 2.0 as equations, read by Myokit. Nothing outside the file is opened."""

import re
import warnings
from pathlib import Path
from typing import Any

from .._util import extras
from .._util.errors import InputError
from . import text
from .equations.graph import Graph
from .equations.model import Equations, match

MEGABYTES = 20

_OPERATIONS = {
    **{"Plus": "add", "Minus": "sub", "Multiply": "mul", "Divide": "div", "Power": "pow"},
    **{"PrefixMinus": "neg", "More": "gt", "MoreEqual": "ge", "Equal": "eq", "NotEqual": "ne"},
    **{name: name.lower() for name in ("Sin", "Cos", "Tan", "ASin", "ACos", "ATan", "Exp", "Sqrt")},
    **{name: name.lower() for name in ("Log", "Log10", "Floor", "Abs", "If")},
}
_REFUSED = {
    "import": "imports from other files. Flatten the model first, as OpenCOR does",
    "reset": "resets, which are events",
    "reaction": "reaction elements",
}


def _require(module: str) -> Any:
    return extras.require(module, "cellml", "Reading CellML")


def _document(path: Path) -> Any:
    etree = _require("lxml.etree")
    source = text.read(path, MEGABYTES)
    if found := re.search(r"<!ENTITY", source):
        line = source.count("\n", 0, found.start()) + 1
        raise text.Place(str(path), line).error("XML entities are not supported.")
    # The text is decoded already, whatever it declares. Lines keep their numbers.
    source = re.sub(r"^(\s*)<\?xml[^>\n]*\?>", r"\1", source)
    parser = etree.XMLParser(
        remove_comments=True, remove_pis=True, resolve_entities=False, no_network=True
    )
    try:
        return etree.fromstring(source.encode(), parser)
    except etree.XMLSyntaxError as error:
        raise text.Place(str(path), error.lineno).error(f"expected XML: {error.msg}.") from None


def _model(path: Path) -> Any:
    myokit, formats, root = _require("myokit"), _require("myokit.formats.cellml"), _document(path)
    namespace, _, tag = root.tag.lstrip("{").rpartition("}")
    versions = {
        formats.NS_CELLML_1_0: "v1",
        formats.NS_CELLML_1_1: "v1",
        formats.NS_CELLML_2_0: "v2",
    }
    if namespace not in versions or tag != "model":
        raise text.Place(str(path), root.sourceline).error(
            "expected a CellML 1.0, 1.1 or 2.0 model."
        )
    for name, feature in _REFUSED.items():
        for element in root.iter(f"{{{namespace}}}{name}"):
            raise text.Place(str(path), element.sourceline).error(
                f"hhjax does not support {feature}."
            )
    version = _require(f"myokit.formats.cellml.{versions[namespace]}")
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            parsed = version.CellMLParser().parse(root)
            parsed.validate()
            model = parsed.myokit_model()
            order = model.solvable_order()
    except (myokit.MyokitError, RuntimeError) as error:
        reason = re.sub(r"^Error on (line \d+)\. ", r", \1: ", str(error))
        raise InputError(f"{path}{'' if reason.startswith(',') else ': '}{reason}") from error
    for message in dict.fromkeys(str(warning.message) for warning in caught or ()):
        warnings.warn(f"{path}: {message}", stacklevel=2)
    return model, [equation for group in order.values() for equation in group]


def _node(g: Graph, expression: Any, values: dict[Any, int]) -> int:
    kind = type(expression).__name__
    if kind in ("Name", "Derivative"):
        return values[expression]
    if kind == "Number":
        return g.constant(expression.eval())
    args = [_node(g, operand, values) for operand in expression]
    match kind, args:
        case "PrefixPlus", [a]:
            return a
        case "Less" | "LessEqual", [a, b]:
            return g("gt" if kind == "Less" else "ge", b, a)
        case "Log", [a, base]:
            return g("div", g("log", a), g("log", base))
        case "Ceil", [a]:
            return g("neg", g("floor", g("neg", a)))
        case "Quotient", [a, b]:
            return g("floor", g("div", a, b))
        case "Remainder", [a, b]:
            return g("sub", a, g("mul", b, g("floor", g("div", a, b))))
        case "Not", [a]:
            return g("eq", a, g.constant(0))
        case "And" | "Or", [a, b]:
            return g.both(a, b) if kind == "And" else g.either(a, b)
        case "Piecewise", [*pieces, value]:
            for condition, chosen in list(zip(pieces[::2], pieces[1::2], strict=True))[::-1]:
                value = g("if", condition, chosen, value)
            return value
    if kind not in _OPERATIONS:
        raise InputError(f"{g.origin}: hhjax does not support the operation {kind}.")
    return g(_OPERATIONS[kind], *args)


def _unit(variable: Any) -> str:
    unit = str(variable.unit() or "").strip("[]")
    return "" if unit == "1" else unit


def read(path: Path, current: str | None) -> Equations:
    model, equations = _model(path)
    states, time = list(model.states()), model.time()
    if not states:
        raise InputError(f"{path}: expected at least one differential equation.")
    others = [v for v in model.variables(deep=True) if not v.is_state() and v is not time]
    if current is not None:
        current = match("current", current, [v.qname() for v in others], False)
    graph, name = Graph(), _require("myokit").Name
    initial = dict(zip((v.qname() for v in states), model.initial_values(True), strict=True))
    values = {name(time): graph.input("time")}
    values |= {name(v): graph.input("state", i, initial[v.qname()]) for i, v in enumerate(states)}
    outputs = {}
    literals = {v: i for i, v in enumerate(v for v in others if v.is_literal())}
    defaults = {v.qname(): float(v.rhs().eval()) for v in literals}
    for left, right in equations:
        variable = left.var()
        if variable is time:
            continue
        graph.origin = f"{path}, {variable.qname()}"
        if variable in literals:
            node = graph.input("parameter", literals[variable], defaults[variable.qname()])
        else:
            node = _node(graph, right, values)
        values[left] = (
            graph("add", node, graph.input("current")) if variable.qname() == current else node
        )
        if not variable.is_state() and variable not in literals:
            outputs[variable.qname()] = values[left]
    units = {v.qname(): _unit(v) for v in (*states, *others)}
    units |= {"t": _unit(time), "current": units.get(current or "", "")}
    rates = [values[state.lhs()] for state in states]
    return Equations(
        graph, initial, defaults, rates, outputs, {k: u for k, u in units.items() if u}
    )
