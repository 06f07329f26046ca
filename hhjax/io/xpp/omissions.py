"""What hhjax does not simulate: noise, and features such as delays.

Each stands in the graph as an input. It is an error only if it reaches what is integrated.
"""

from collections.abc import Mapping, Sequence

from ..equations.graph import Degree, Graph, needed
from ..equations.model import Equations
from ..text import Place
from .declarations import refusal


def noise(graph: Graph, word: str, place: Place) -> int:
    return graph.input("noise", (f"noise ({word})", place))


def lacking(graph: Graph, feature: str, place: Place) -> int:
    return graph.input("lacking", (feature, place))


def _silenced(graph: Graph, roots: Sequence[int]) -> tuple[list[int], set[int]]:
    """The noise that reaches the roots, and the nodes whose present values keep the rest away."""
    g, zero = graph, dict[int, set[int]]()
    heard, guards = dict[int, set[int]](), dict[int, set[int]]()
    for i in needed(g.nodes, roots):
        op, args, _ = g.nodes[i]
        factors = args if op == "mul" else args[:1] if op in ("div", "neg", "sqrt", "abs") else ()
        if killers := [zero[x] for x in factors if x in zero]:
            zero[i] = killers[0]
        elif g.degrees[i] == Degree.constant and g.samples[i][0] == 0:
            zero[i] = {i}
        live, why = ((), zero[i]) if i in zero else (args, set())
        if op == "if" and g.degrees[args[0]] == Degree.constant and i not in zero:
            live, why = (args[1 if g.samples[args[0]][0] else 2],), {args[0]}
        heard[i] = {i} if op == "noise" else set().union(*(heard[x] for x in live))
        guards[i] = set().union(*(guards[x] for x in live))
        if any(heard[x] or guards[x] for x in args if x not in live):
            guards[i] |= why
    return sorted(set().union(*(heard[x] for x in roots))), set().union(*(guards[x] for x in roots))


def _missing(graph: Graph, roots: Sequence[int], noisy: bool) -> dict[str, Place]:
    nodes = [i for i in needed(graph.nodes, roots) if graph.nodes[i].op == "lacking"]
    nodes += _silenced(graph, roots)[0] if noisy else []
    return dict(reversed([graph.nodes[i].value for i in sorted(nodes)]))


def settle(found: Equations, places: Mapping[str, Place], noisy: bool) -> Equations:
    """Without those inputs. The `places` are those of the outputs."""
    g, roots = found.graph, [*found.rates, *found.starts.values()]
    roots += [node for reset in found.resets for node in reset]
    if not any(node.op in ("noise", "lacking") for node in g.nodes):
        return found
    if missing := _missing(g, roots, noisy):
        error = refusal(dict(sorted(missing.items(), key=lambda item: item[1].line)))
        if any(feature.startswith("noise") for feature in missing):
            error = type(error)(f"{error} Pass noise=False to set the noise to zero.")
        raise error
    outputs = {}
    for name, node in found.outputs.items():
        if missing := _missing(g, [node], noisy):
            places[name].warn(f"aux {name} needs {' and '.join(missing)}, so it is left out.")
        else:
            outputs[name] = node
    beneath = needed(g.nodes, _silenced(g, roots)[1] if noisy else ())
    names = [*found.defaults]

    def quiet(nodes: Sequence[int]) -> list[int]:
        def rule(position: int, args: list[int]) -> int:
            is_noise = g.nodes[position].op == "noise"
            if is_noise or (g.nodes[position].op == "mul" and g.constant(0) in args):
                return g.constant(0)
            return g.rebuild(position, args)

        return g.rewrite(nodes, rule)

    return found._replace(
        rates=quiet(found.rates),
        starts=dict(zip(found.starts, quiet([*found.starts.values()]), strict=True)),
        outputs=dict(zip(outputs, quiet([*outputs.values()]), strict=True)),
        resets=[quiet(reset) for reset in found.resets],
        silencers=tuple(names[g.nodes[i].value] for i in beneath if g.nodes[i].op == "parameter"),
    )
