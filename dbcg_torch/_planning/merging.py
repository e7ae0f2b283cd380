"""The shape of a model, and maps between the cells of its tables."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, boundaries, integers, owners, ranges, ranks

Scope = tuple[int, ...]
Graph = dict[int, set[int]]


@dataclass(frozen=True, eq=False)
class Network:
    """Tables laid end to end in one vector of cells, each with its last variable fastest.

    A network that `merge_nested` returns starts with one unary table for each of its variables,
    then a table over no variable. Beliefs over its first cells are therefore the marginals.
    """

    cardinalities: Sequence[int]
    scopes: Sequence[Scope]

    def cells(self, scope: Iterable[int]) -> int:
        return math.prod(map(self.cardinalities.__getitem__, scope))

    def strides(self, scope: Sequence[int]) -> dict[int, int]:
        strides, stride = {}, 1
        for variable in reversed(scope):
            strides[variable] = stride
            stride *= self.cardinalities[variable]
        return strides

    @functools.cached_property
    def sizes(self) -> Array:
        return integers([self.cells(scope) for scope in self.scopes])

    @functools.cached_property
    def starts(self) -> Array:
        return boundaries(self.sizes)

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @functools.cached_property
    def tables_of(self) -> dict[int, list[int]]:
        tables = defaultdict(list)
        for table, scope in enumerate(self.scopes):
            for variable in scope:
                tables[variable].append(table)
        return dict(tables)

    @property
    def variables(self) -> list[int]:
        return list(self.tables_of)

    @property
    def constant(self) -> int:
        """The cell of the table over no variable."""
        return int(self.starts[len(self.tables_of)])

    @functools.cached_property
    def graph(self) -> Graph:
        """The primal graph. Shared: copy it before changing it."""
        return primal_graph(self.scopes)


def primal_graph(scopes: Iterable[Iterable[int]]) -> Graph:
    graph: Graph = defaultdict(set)
    for scope in scopes:
        for variable in scope:
            graph[variable].update(scope)
    for variable, neighbours in graph.items():
        neighbours.discard(variable)
    return dict(graph)


@dataclass(frozen=True, eq=False)
class CellMap:
    """A linear map: cell `source[i]` is added into cell `target[i]`.

    Log values go forwards through it and beliefs backwards.
    """

    source: Array
    target: Array
    source_size: int
    target_size: int


class Walks:
    """Collects walks over the joint states of some variables, then enumerates all at once."""

    def __init__(self, cardinalities: Sequence[int]) -> None:
        self._cardinalities = cardinalities
        self._bases: list[int] = []
        self._lengths: list[int] = []
        self._variables: list[int] = []
        self._strides: list[int] = []

    def add(self, base: int, frame: Sequence[int], strides: Mapping[int, int]) -> None:
        """Visit `base + sum(stride * state)` for each state of `frame`, its last one fastest."""
        self._bases.append(base)
        self._lengths.append(len(frame))
        self._variables += frame
        self._strides += [strides.get(variable, 0) for variable in frame]

    def enumerate(self) -> Array:
        lengths = integers(self._lengths)
        depth = lengths.max(initial=0)
        sizes = np.ones((depth, len(lengths)), np.int64)
        strides = np.zeros_like(sizes)
        # Right-aligned, so that short walks stay one cell long until the last passes.
        place = ranges(depth - lengths, lengths), owners(lengths)
        sizes[place] = [self._cardinalities[variable] for variable in self._variables]
        strides[place] = self._strides
        cells, counts = integers(self._bases), np.ones(len(lengths), np.int64)
        for size, stride in zip(sizes, strides, strict=True):
            repeats = np.repeat(size, counts)
            counts = counts * size
            cells = np.repeat(cells, repeats) + ranks(repeats) * np.repeat(stride, counts)
        return cells


def merge_nested(
    network: Network, source: Array, source_size: int, keep_unaries: bool = True
) -> tuple[Network, CellMap]:
    """Adds each table into one whose scope contains its own.

    `source` says where each cell of `network` lies in the vector that the map will read.
    """
    hosts: list[Scope] = [(v,) for v in sorted(network.tables_of)] if keep_unaries else []
    hosts.append(())
    host_of = {frozenset(scope): host for host, scope in enumerate(hosts)}
    hosts_with: dict[int, set[int]] = defaultdict(set)
    chosen = [0] * len(network.scopes)
    for table in sorted(range(len(chosen)), key=lambda t: -len(network.scopes[t])):
        scope = network.scopes[table]
        key = frozenset(scope)
        if key not in host_of:
            containing = set.intersection(*sorted((hosts_with[v] for v in scope), key=len))
            host_of[key] = max(containing, default=len(hosts))
            if not containing:
                for variable in scope:
                    hosts_with[variable].add(len(hosts))
                hosts.append(scope)
        chosen[table] = host_of[key]

    merged = Network(network.cardinalities, hosts)
    walks = Walks(network.cardinalities)
    for scope, start, host in zip(network.scopes, network.starts.tolist(), chosen, strict=False):
        walks.add(start, hosts[host], network.strides(scope))
    target = ranges(merged.starts[integers(chosen)], merged.sizes[integers(chosen)])
    return merged, CellMap(source[walks.enumerate()], target, source_size, merged.size)
