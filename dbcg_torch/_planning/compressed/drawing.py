"""Draws a graph in the plane, from its edges alone and without crossings if it can."""

import math
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Ragged, integers

Around = list[list[int]]  # each node's neighbours

_PIVOTS = 16  # nodes from which distances are measured
_SMOOTHINGS = 8
_RESIDUAL = 1e-7


class Drawing(NamedTuple):
    """A node's neighbours are in clockwise order. Loose edges are left out, as too long to draw."""

    around: Around
    loose: Around
    points: Array  # (nodes, 2); the first axis is the longer
    rim: Array  # on the outer face, the place in `around` of the first neighbour after it; or -1
    is_planar: bool


def drawn(graph: Around) -> Drawing:
    """Planar if the graph is, or is so without the edges that lie on no short cycle."""
    around, local = _planar_order(graph), graph
    if around is None and (local := _local_edges(graph)) != graph:
        around = _planar_order(local)
    loose = [[*set(whole).difference(some)] for whole, some in zip(graph, local, strict=True)]
    if around is None:
        points = _by_distances(local)
        return Drawing(_by_angle(local, points), loose, points, np.zeros(len(graph), int), False)
    return Drawing(around, loose, *_by_springs(around), True)


def _planar_order(graph: Around) -> Around | None:
    if sum(map(len, graph)) > 6 * len(graph):  # Euler's bound
        return None
    import networkx  # it takes a while, and most calls never come here

    edges = networkx.Graph((a, b) for a, others in enumerate(graph) for b in others if a < b)
    edges.add_nodes_from(range(len(graph)))
    is_planar, embedding = networkx.check_planarity(edges)
    return (
        [[*embedding.neighbors_cw_order(node)] for node in range(len(graph))] if is_planar else None
    )


def _local_edges(graph: Around) -> Around:
    """Those on a cycle of three or four, and enough others to keep the graph connected."""
    from networkx.utils import UnionFind

    near = [*map(set, graph)]
    short, others = list[tuple[int, int]](), list[tuple[int, int]]()
    for a, neighbours in enumerate(graph):
        for b in filter(a.__lt__, neighbours):
            # A neighbour of both ends, or of one end and a neighbour of the other, closes a cycle.
            closed = any(c in near[b] or len(near[c] & near[b]) > 1 for c in neighbours if c != b)
            (short if closed else others).append((a, b))
    joined, kept = UnionFind(), set(short)
    for a, b in chain(short, others):
        if joined[a] != joined[b]:
            joined.union(a, b)
            kept.add((a, b))
    return [[b for b in graph[a] if (min(a, b), max(a, b)) in kept] for a in range(len(graph))]


def _by_springs(around: Around) -> tuple[Array, Array]:
    """Tutte's drawing: the largest face is a circle, and any other node its neighbours' mean."""
    points, rim = np.zeros((len(around), 2)), np.full(len(around), -1)
    for nodes in _components(around):
        face = max(_faces(around, nodes), key=len, default=[(nodes[0], 0)])
        distances = _distances(around, face[0][0])
        end = max(range(len(face)), key=lambda place: distances[face[place][0]])
        for turn, (node, place) in enumerate(face[end:] + face[:end]):
            angle = 2 * math.pi * turn / len(face)
            points[node], rim[node] = (-math.cos(angle), math.sin(angle)), place
    return _balanced(Ragged.of(around), points, rim < 0), rim


def _faces(around: Around, nodes: list[int]) -> list[list[tuple[int, int]]]:
    """Each as its nodes in turn, with the place in `around` of the next one."""
    faces, seen = [], set()
    for corner in ((node, place) for node in nodes for place in range(len(around[node]))):
        face = []
        while corner not in seen:
            seen.add(corner)
            face.append(corner)
            following = around[corner[0]][corner[1]]
            corner = following, (around[following].index(corner[0]) + 1) % len(around[following])
        faces.append(face)
    return faces


def _balanced(graph: Ragged, points: Array, free: Array) -> Array:
    """Moves the free nodes to their neighbours' means, by conjugate gradients."""
    owners = graph.owners

    def forces(at: Array) -> Array:
        return (np.bincount(owners, at[graph.values], len(at)) - graph.lengths * at) * free

    axes = points.T.copy()
    for at in axes:
        direction = residual = forces(at)
        while (size := residual @ residual) > _RESIDUAL**2:
            change = forces(direction)
            step = -size / (direction @ change)
            at += step * direction
            residual = residual + step * change
            direction = residual + residual @ residual / size * direction
    return axes.T


def _by_distances(graph: Around) -> Array:
    """Multidimensional scaling from a few far-flung nodes (Brandes and Pich), smoothed."""
    points, edges = np.zeros((len(graph), 2)), Ragged.of(graph)
    for nodes in _components(graph):
        columns, nearest = [], np.full(len(nodes), np.inf)
        for _ in range(_PIVOTS):
            found = _distances(graph, nodes[nearest.argmax()])
            columns.append(integers([found[node] for node in nodes]))
            nearest = np.minimum(nearest, columns[-1])
        squares = np.square(columns, dtype=float).T
        squares -= squares.mean(0)
        axes = np.linalg.svd(squares - squares.mean(1, keepdims=True), full_matrices=False)[0]
        points[nodes, : axes.shape[1]] = axes[:, :2]
    for at in [*points.T] * _SMOOTHINGS:
        at[:] = (at + np.bincount(edges.owners, at[edges.values], len(at))) / (edges.lengths + 1)
    return points


def _by_angle(graph: Around, points: Array) -> Around:
    """Each list starts from the side that faces away from the middle."""
    edges, places = Ragged.of(graph), points @ np.array([1, 1j])
    own = places[edges.owners]
    angles = np.angle((own - places[edges.values]) * own.conj())
    return Ragged(edges.values[np.lexsort((-angles, edges.owners))], edges.bounds).tolist()


def _components(graph: Around) -> list[list[int]]:
    found: list[list[int]] = []
    seen: set[int] = set()
    for node in range(len(graph)):
        if node not in seen:
            found.append([*_distances(graph, node)])
            seen.update(found[-1])
    return found


def _distances(graph: Around, source: int) -> dict[int, int]:
    found, queue = {source: 0}, [source]
    for node in queue:
        for other in graph[node]:
            if other not in found:
                found[other] = found[node] + 1
                queue.append(other)
    return found
