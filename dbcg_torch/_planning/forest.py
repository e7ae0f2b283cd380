"""Elimination trees of growing blocks: the treewidth test behind Algorithm 2."""

from collections.abc import Collection, Iterable

from .elimination import EliminationGraph, Limit, Step, min_fill
from .network import Graph


class Forest:
    """Holds, for every block, an elimination order within the limit.

    New edges disturb only the ancestors of their ends. A test therefore reorders those alone,
    and each subtree below them enters as the clique that it leaves behind.
    """

    def __init__(self, graph: Graph, limit: Limit) -> None:
        self._graph, self._limit = graph, limit
        self._separator: dict[int, set[int]] = {v: set() for v in graph}
        self._parent: dict[int, int | None] = dict.fromkeys(graph)
        self._children: dict[int, set[int]] = {v: set() for v in graph}
        self._rank = dict.fromkeys(graph, 0)  # parents outrank their children
        self._clock = 0

    def order(self, block: Iterable[int]) -> list[int]:
        return sorted(block, key=self._rank.__getitem__)

    def join(self, small: Collection[int], large: set[int]) -> bool:
        """Makes one block of two if that fits the limit; otherwise changes nothing."""
        ends = set()
        for variable in small:
            if across := self._graph[variable] & large:
                ends |= across
                ends.add(variable)
        top = self._ancestors(ends)
        return (len(small) == 1 and self._put_on_top(min(small), top)) or self._reorder(top)

    def plant(self, steps: list[Step], orphans: Iterable[int] = ()) -> None:
        """Records an elimination order, and hangs the subtrees of `orphans` under it."""
        for variable, separator in steps:
            self._separator[variable] = separator
            self._children[variable] = set()
            self._raise(variable)
        for variable in (*orphans, *(step[0] for step in steps)):
            parent = min(self._separator[variable], key=self._rank.__getitem__, default=None)
            self._parent[variable] = parent
            if parent is not None:
                self._children[parent].add(variable)

    def _raise(self, variable: int) -> None:
        self._clock += 1
        self._rank[variable] = self._clock

    def _ancestors(self, variables: set[int]) -> set[int]:
        found = set()
        variable: int | None
        for variable in variables:
            while variable is not None and variable not in found:
                found.add(variable)
                variable = self._parent[variable]
        return found

    def _put_on_top(self, newcomer: int, top: set[int]) -> bool:
        """The cheap try: keep the order, and eliminate the newcomer last."""
        below = top - {newcomer}
        separator = self._separator
        if any(len(separator[v]) >= self._limit.width for v in below) or not all(
            self._limit.allows(v, (*separator[v], newcomer)) for v in below
        ):
            return False
        for variable in below:
            separator[variable].add(newcomer)
            if self._parent[variable] is None:
                self._parent[variable] = newcomer
                self._children[newcomer].add(variable)
        self._raise(newcomer)
        return True

    def _reorder(self, top: set[int]) -> bool:
        local = {v: self._graph[v] & top for v in top}
        orphans = [child for v in top for child in self._children[v] - top]
        for orphan in orphans:
            clique = self._separator[orphan]
            for variable in clique:
                local[variable] |= clique
                local[variable].remove(variable)
        steps = list(min_fill(EliminationGraph(local), self._limit))
        if len(steps) < len(top):
            return False
        self.plant(steps, orphans)
        return True
