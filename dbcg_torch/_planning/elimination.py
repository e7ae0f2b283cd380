"""Eliminating vertices from a graph, and the min-fill heuristic."""

import heapq
import math
import random
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from .network import Graph

Step = tuple[int, set[int]]  # a variable, and its neighbours when it is eliminated


@dataclass(frozen=True)
class Limit:
    """Bounds one elimination: the paper's α or β, and the cells of the table that it sums."""

    cardinalities: Sequence[int]
    width: float = math.inf
    cells: float = math.inf

    def allows(self, variable: int, neighbours: Collection[int]) -> bool:
        # Every variable has two states or more, so the first test spares hubs the second.
        return len(neighbours) <= min(self.width, 256) and (
            not neighbours or self.size(variable, neighbours) <= self.cells
        )

    def size(self, variable: int, neighbours: Iterable[int]) -> int:
        sizes = self.cardinalities
        return math.prod(map(sizes.__getitem__, neighbours), start=sizes[variable])

    def total(self, steps: Iterable[Step]) -> int:
        return sum(self.size(*step) for step in steps)


class EliminationGraph:
    """A graph that keeps each vertex's fill, E(X, G) in the paper, current as vertices go."""

    def __init__(self, graph: Graph) -> None:
        self.neighbours = neighbours = {v: set(adjacent) for v, adjacent in graph.items()}
        self.fill = {
            v: (len(own) * (len(own) - 1) - sum([len(own & neighbours[u]) for u in own])) // 2
            for v, own in neighbours.items()
        }

    def eliminate(self, vertex: int) -> set[int]:
        """Joins the neighbours and removes the vertex. Returns those whose fill or degree moved."""
        neighbours, fill = self.neighbours, self.fill
        clique = neighbours[vertex]
        touched = set(clique)
        for a in clique:
            if not fill[vertex]:
                break
            of_a = neighbours[a]
            for b in clique - of_a:
                if b == a:
                    continue
                of_b = neighbours[b]
                common = of_a & of_b
                for c in common:
                    fill[c] -= 1
                touched |= common
                fill[a] += len(of_a) - len(common)
                fill[b] += len(of_b) - len(common)
                of_a.add(b)
                of_b.add(a)
        for a in clique:
            fill[a] -= len(neighbours[a]) - len(clique)
            neighbours[a].remove(vertex)
        del neighbours[vertex], fill[vertex]
        touched.discard(vertex)
        return touched

    def remove(self, vertex: int) -> None:
        """Deletes the vertex without joining its neighbours, as conditioning on it does."""
        own = self.neighbours.pop(vertex)
        del self.fill[vertex]
        for a in own:
            self.neighbours[a].remove(vertex)
            self.fill[a] -= len(self.neighbours[a]) - len(self.neighbours[a] & own)


def min_fill(
    graph: EliminationGraph,
    limit: Limit,
    among: Collection[int] | None = None,
    rng: random.Random | None = None,
    noise: float = 0.0,
    max_fill: float = math.inf,
) -> Iterator[Step]:
    """Eliminates from `graph` for as long as the limit allows some vertex.

    `rng` breaks ties, and scales each vertex's fill by up to 1 + `noise`.
    """
    neighbours, fill = graph.neighbours, graph.fill
    candidates = neighbours if among is None else among
    luck = {v: rng.random() if rng else 0.0 for v in candidates}

    def entry(v: int) -> tuple[float, float, int]:
        return fill[v] * (1 + noise * luck[v]), len(neighbours[v]) + luck[v], v

    heap = [entry(v) for v in luck if len(neighbours[v]) <= limit.width]
    heapq.heapify(heap)
    while heap:
        popped = heapq.heappop(heap)
        vertex = popped[2]
        if vertex not in fill or popped != entry(vertex) or fill[vertex] > max_fill:
            continue
        clique = neighbours[vertex]
        if limit.allows(vertex, clique):
            for v in graph.eliminate(vertex):
                if v in luck and len(neighbours[v]) <= limit.width:
                    heapq.heappush(heap, entry(v))
            yield vertex, clique


def follow(graph: Graph, order: Iterable[int]) -> list[Step]:
    """The steps of a given order, in time linear in their total width."""
    position = {variable: place for place, variable in enumerate(order)}
    last = len(position)
    later = {v: {u for u in graph[v] if position.get(u, last) > position[v]} for v in position}
    for clique in later.values():
        parent = min(clique, key=lambda u: position.get(u, last), default=None)
        if parent in later:
            later[parent] |= clique - {parent}
    return list(later.items())


def subgraph(graph: Graph, vertices: Iterable[int]) -> Graph:
    inside = set(vertices)
    return {vertex: graph[vertex] & inside for vertex in sorted(inside)}
