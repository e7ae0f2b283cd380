"""The graph that a compressed contraction sweeps."""

from typing import NamedTuple

from ..._model.network import Network
from .drawing import Around


class Graph(NamedTuple):
    """Its nodes are the variables, then the tables over three or more. Pair tables are edges."""

    neighbours: Around
    variables: int
    tables: dict[tuple[int, int], list[int]]  # of each edge, lower node first, and of (node, node)

    @classmethod
    def of(cls, network: Network) -> "Graph":
        variables = len(network.cardinalities)
        graph = cls([[] for _ in range(variables)], variables, {})
        for table, scope in enumerate(network.scopes.tolist()):
            if len(scope) > 2:
                node = len(graph.neighbours)
                graph.neighbours.append([])
                graph.tables[node, node] = [table]
                graph.tables.update({(variable, node): [] for variable in scope})
            elif scope:
                graph.tables.setdefault((min(scope), max(scope)), []).append(table)
        for a, b in graph.tables:
            if a != b:
                graph.neighbours[a].append(b)
                graph.neighbours[b].append(a)
        return graph
