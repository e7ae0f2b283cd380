"""Checks a partition that the user gave."""

from collections import Counter
from collections.abc import Sequence

from .._errors import InputError
from .._model.names import quoted
from .._planning.elimination import EliminationGraph, Limit, follow, min_fill, subgraph
from .._planning.network import Graph
from .._planning.partition import Layout
from .._settings import Partition
from .problem import Problem


def checked_layout(problem: Problem, partition: Partition, widths: tuple[int, int, int]) -> Layout:
    """Variables that the evidence fixes may be listed or not."""
    model, names = problem.model, problem.names()
    parts = [
        list(map(model._names.index, part)) for part in (partition.collapsed, *partition.blocks)
    ]
    listed = Counter(variable for part in parts for variable in part)
    if twice := [model.variables[v] for v, count in listed.items() if count > 1]:
        raise InputError(f"the partition lists {quoted(twice)} more than once")
    renumbered = {int(old): new for new, old in enumerate(problem.simplified.variables)}
    if missing := [model.variables[v] for v in renumbered if v not in listed]:
        raise InputError(f"the partition leaves out {quoted(missing)}")
    collapsed, *blocks = ([renumbered[v] for v in part if v in renumbered] for part in parts)

    def order(graph: Graph, part: Sequence[int], width: int, what: str, bound: str) -> list[int]:
        """The user's own order if it is narrow enough, or else min-fill's."""
        limit = Limit(problem.network.cardinalities, width)
        if all(limit.allows(*step) for step in follow(graph, part)):
            return list(part)
        found = [variable for variable, _ in min_fill(EliminationGraph(graph), limit, part)]
        if len(found) < len(part):
            members = quoted([names[variable] for variable in part], 6)
            raise InputError(f"{what} ({members}) is wider than {bound} = {width}")
        return found

    alpha, beta, gamma = widths
    if collapsed and not alpha:
        raise InputError("the partition collapses variables, which alpha = 0 and 'sbg' do not")
    graph = problem.network.graph
    collapsed = order(graph, collapsed, alpha, "the collapsed set", "alpha")
    remaining, added = EliminationGraph(graph), 0
    for variable in collapsed:
        added += remaining.fill[variable]
        remaining.eliminate(variable)
    if added > gamma:
        raise InputError(f"collapsing adds {added} edges, more than gamma = {gamma}")
    left = remaining.neighbours
    ordered = [
        order(subgraph(left, block), block, beta, "a block", "beta") for block in blocks if block
    ]
    return Layout(collapsed, [ordered])
