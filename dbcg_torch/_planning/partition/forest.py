"""Elimination trees of growing blocks: the treewidth test behind Algorithm 2."""

import math
from collections.abc import Collection, Iterable

import numpy as np

from ..._arrays import Array, Ragged
from ..elimination import Elimination, Limit

Graph = dict[int, set[int]]


class Forest:
    """Holds, for every block, an elimination order within the limit.

    New edges disturb only the ancestors of their ends. A test therefore reorders those alone,
    and each subtree below them enters as the clique that it leaves behind.
    """

    def __init__(self, graph: Graph, cardinalities: Array, limit: Limit) -> None:
        self._graph, self._limit = graph, limit
        self._cardinalities, self._sizes = cardinalities, cardinalities.tolist()
        self._separator: dict[int, set[int]] = {v: set() for v in graph}
        self._parent: dict[int, int | None] = dict.fromkeys(graph)
        self._children: dict[int, set[int]] = {v: set() for v in graph}
        self._turn = dict.fromkeys(graph, 0)  # parents come after their children
        self._clock = 0

    def order(self, block: Iterable[int]) -> list[int]:
        return sorted(block, key=self._turn.__getitem__)

    def join(self, small: Collection[int], large: set[int]) -> bool:
        """Makes one block of two if that fits the limit; otherwise changes nothing."""
        ends = set()
        for variable in small:
            if across := self._graph[variable] & large:
                ends |= across
                ends.add(variable)
        top = self._ancestors(ends)
        return (len(small) == 1 and self._put_on_top(min(small), top)) or self._reorder(top)

    def _plant(self, order: list[int], local: Graph, orphans: Iterable[int]) -> None:
        """Records an elimination order of `local`, and hangs the subtrees of `orphans` under it."""
        turn = self._turn
        for variable in order:
            self._raise(variable)
            self._children[variable] = set()
        for variable in order:
            self._separator[variable] = {u for u in local[variable] if turn[u] > turn[variable]}
        for variable in (*orphans, *order):
            separator = self._separator[variable]
            parent = self._parent[variable] = min(separator, key=turn.__getitem__, default=None)
            if parent is not None:
                self._children[parent].add(variable)
                self._separator[parent] |= separator - {parent}

    def _cells(self, variables: Iterable[int]) -> int:
        return math.prod(map(self._sizes.__getitem__, variables))

    def _raise(self, variable: int) -> None:
        self._clock += 1
        self._turn[variable] = self._clock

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
            self._cells((v, *separator[v], newcomer)) <= self._limit.cells for v in below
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
        vertices = np.array(sorted(top))
        rows = Ragged.of(sorted(local[v]) for v in vertices.tolist())
        graph = Ragged(np.searchsorted(vertices, rows.values), rows.bounds)
        remaining = Elimination(graph, self._cardinalities[vertices], np.arange(len(top)))
        order = remaining.min_fill(self._limit)
        if len(order) < len(top):
            return False
        self._plant(vertices[order].tolist(), local, orphans)
        return True
