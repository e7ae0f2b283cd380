"""Places the boxes of an acyclic graph in layers, with room between them for long edges."""

from collections import Counter
from collections.abc import Hashable, Mapping
from itertools import combinations, pairwise
from typing import Any

import networkx
import numpy as np
from scipy.optimize import isotonic_regression

Point = tuple[float, float]

_GAP, _EDGE_GAP, _LAYER_GAP = 0.16, 0.08, 0.42
_SWEEPS, _MOST_ABREAST = 12, 9


def layered(
    graph: networkx.DiGraph, sizes: Mapping[int, Point]
) -> tuple[dict[int, Point], list[list[Point]]]:
    """The centre of each box, with y growing downwards, and the points of each edge."""
    depth = _depths(graph)
    routes: list[list[Any]] = [
        [a, *((a, b, layer) for layer in range(depth[a] + 1, depth[b])), b] for a, b in graph.edges
    ]
    linked = networkx.DiGraph(link for route in routes for link in pairwise(route))
    linked.add_nodes_from(graph)
    layers: list[list[Hashable]] = [[] for _ in range(max(depth.values()) + 1)]
    for node in networkx.dfs_preorder_nodes(linked.to_undirected()):
        layers[node[2] if isinstance(node, tuple) else depth[node]].append(node)
    layers = _untangled(linked, layers)
    x = _spread(linked, layers, {node: size[0] + _GAP for node, size in sizes.items()})

    heights = np.array(
        [max((sizes[n][1] for n in layer if isinstance(n, int)), default=0) for layer in layers]
    )
    tops = np.cumsum(heights + _LAYER_GAP) - heights - _LAYER_GAP
    centres = {node: (x[node], tops[depth[node]] + heights[depth[node]] / 2) for node in graph}

    def port(node: int, towards: Hashable, side: int) -> list[Point]:
        (middle, y), (width, height) = centres[node], sizes[node]
        at = middle + 0.42 * width * np.tanh((x[towards] - middle) / (2 * width))
        return [(at, y + side * height / 2), (at, y + side * (heights[depth[node]] / 2 + 0.09))]

    edges = []
    for first, *bends, last in routes:
        through = [
            (x[bend], tops[bend[2]] + share * heights[bend[2]])
            for bend in bends
            for share in (0, 1)
        ]
        start, end = port(first, [*bends, last][0], 1), port(last, [first, *bends][-1], -1)
        edges.append([*start, *through, *end[::-1]])
    return centres, edges


def _depths(graph: networkx.DiGraph) -> dict[int, int]:
    """Longest paths. Then nodes sink if that shortens edges, and leaves if a layer is full."""
    generations = list(networkx.topological_generations(graph))
    depth = {node: number for number, nodes in enumerate(generations) for node in nodes}
    for node in reversed(list(depth)):
        if graph.out_degree(node) > graph.in_degree(node):
            depth[node] = min(depth[child] for child in graph[node]) - 1
    crowd = Counter(depth.values())
    for node in (leaf for leaf in graph if not graph.out_degree(leaf)):
        while crowd[depth[node]] > _MOST_ABREAST:
            crowd.update({depth[node]: -1, depth[node] + 1: 1})
            depth[node] += 1
    return depth


def _untangled(graph: networkx.DiGraph, layers: list[list[Hashable]]) -> list[list[Hashable]]:
    """Sorts each layer by where its neighbours are, and keeps the order that crosses least."""
    place = {node: (n + 0.5) / len(layer) for layer in layers for n, node in enumerate(layer)}

    def crossings() -> int:
        pairs = (pair for layer in layers for pair in combinations(graph.out_edges(layer), 2))
        return sum((place[a] - place[c]) * (place[b] - place[d]) < 0 for (a, b), (c, d) in pairs)

    best = crossings(), [list(layer) for layer in layers]
    for sweep in range(_SWEEPS):
        side = graph.succ if sweep % 2 else graph.pred
        for layer in layers[:: -1 if sweep % 2 else 1]:
            wanted = {n: np.mean([place[other] for other in side[n] or [n]]) for n in layer}
            layer.sort(key=lambda node: wanted[node])
            place.update({node: (n + 0.5) / len(layer) for n, node in enumerate(layer)})
        if (count := crossings()) < best[0]:
            best = count, [list(layer) for layer in layers]
    return best[1]


def _spread(
    graph: networkx.DiGraph, layers: list[list[Hashable]], widths: Mapping[Hashable, float]
) -> dict[Hashable, float]:
    """Pulls each node towards its neighbours and the middle, as far as its layer's order allows."""
    x = dict.fromkeys(graph, 0.0)
    for layer in filter(None, (layers + layers[::-1]) * _SWEEPS):
        taken = np.array([widths.get(node, _EDGE_GAP) for node in layer])
        packed = taken.cumsum() - taken / 2
        wanted = [
            0.8 * np.mean([x[n] for n in [*networkx.all_neighbors(graph, node)] or [node]])
            for node in layer
        ]
        x.update(zip(layer, packed + isotonic_regression(wanted - packed).x, strict=True))
    return x
