"""GeNIe's XDSL, for nodes with a table, a deterministic state or a noisy-MAX.

GeNIe lists a table with the child fastest, then the last parent. aGrUM has the first parent next
instead, and signs its files.
"""

import numpy as np

from ..._arrays import Array, boundaries
from ..._model.model import Model
from ..._model.names import quoted
from ..text.source import Source
from ..text.xml import Element
from .bayes import NetworkBuilder


def read_xdsl(source: Source, root: Element) -> Model:
    for element in root.find("DYNAMIC"):
        raise source.error(element.at, "dynamic networks are not supported; unroll it in GeNIe")
    nodes = [node for element in root.find("NODES") for node in element.children]
    builder = NetworkBuilder(source)
    for node in nodes:
        if node.tag not in ("CPT", "DETERMINISTIC", "NOISYMAX"):
            raise source.error(
                node.at,
                f"{_id(node)!r} is a node of kind {node.tag.lower()!r}; "
                "only 'cpt', 'deterministic' and 'noisymax' nodes are supported",
            )
        builder.declare(node.at, _id(node), [_id(state) for state in node.find("STATE")])
    layouts = [genie for element in root.find("EXTENSIONS") for genie in element.find("GENIE")]
    by_agrum = any(genie.attributes.get("APP", "").startswith("aGrUM") for genie in layouts)
    for node in nodes:
        child = _id(node)
        parents = " ".join(node.texts("PARENTS")).split()[:: -1 if by_agrum else 1]
        if node.tag == "NOISYMAX":
            builder.add_noisy_max(node.at, child, parents, _effects(source, builder, node, parents))
            continue
        if node.tag == "CPT":
            words = node.only("PROBABILITIES", source).split()
            logs = builder.table(node.at, child, parents, words)
        else:
            logs = _deterministic(source, builder, node, builder.shape(node.at, child, parents)[0])
        builder.add(node.at, child, parents, logs)
    return builder.build()


def _id(element: Element) -> str:
    return element.attributes.get("ID", "").strip()


def _deterministic(source: Source, builder: NetworkBuilder, node: Element, rows: int) -> Array:
    child, results = _id(node), node.only("RESULTINGSTATES", source).split()
    index = {state: number for number, state in enumerate(builder.states[child])}
    if len(results) != rows:
        raise source.error(node.at, f"{child!r} has {len(results)} resulting states, not {rows}")
    if unknown := [state for state in results if state not in index]:
        valid = quoted(list(index))
        raise source.error(node.at, f"{child!r} has no state {unknown[0]!r}; valid names: {valid}")
    logs = np.full((rows, len(index)), -np.inf)
    logs[np.arange(rows), [index[state] for state in results]] = 0
    return logs


def _effects(source: Source, builder: NetworkBuilder, node: Element, parents: list[str]) -> Array:
    """The child's distribution under each state of each parent alone, and last under the leak.

    The file has a parent's rows from its strongest state down, and `strengths` lists those states.
    """
    child, words = _id(node), node.only("PARAMETERS", source).split()
    builder.check_family(node.at, child, parents)
    sizes, levels = [len(builder.states[parent]) for parent in parents], len(builder.states[child])
    builder.check_count(node.at, child, words, (sum(sizes) + 1) * levels)
    rows = np.exp(builder.logs(node.at, child, words).clip(max=1)).reshape(-1, levels)
    if np.abs(rows.sum(1) - 1).max() > 0.01:
        raise source.error(node.at, f"a row of the parameters of {child!r} does not sum to 1")
    strengths = " ".join(node.texts("STRENGTHS")).split()
    order, firsts = [], boundaries(sizes).tolist()
    for first, size in zip(firsts, sizes, strict=False):
        listed, states = strengths[first : first + size], [*map(str, range(size))]
        if len(strengths) != firsts[-1] or sorted(listed) != sorted(states):
            raise source.error(
                node.at, f"the strengths of {child!r} must list each parent's states"
            )
        order += [first + listed.index(state) for state in states]
    return rows[[*order, -1]] / rows[[*order, -1]].sum(1, keepdims=True)
