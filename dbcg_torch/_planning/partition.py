"""Chooses what a round collapses and blocks, within the bounds, and compiles that."""

import random
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .blocks import colour, greedy_block
from .collapse import greedy_collapse
from .dependence import Dependence
from .elimination import Limit, follow, subgraph
from .network import Network
from .overlap import overlapping_pass
from .paths import cheapest_order
from .stage import Reduction, Stage, compile_stage, plan_reduction

Blocks = list[list[int]]  # disjoint, and each in its elimination order

_COLLAPSE_USES = 1e3  # a collapse runs once, but each of its cells is dear to compile


class Layout(NamedTuple):
    """A partition as plain data. Sweeps cycle through the passes; the paper's methods have one."""

    collapsed: list[int]
    passes: list[Blocks]


@dataclass(frozen=True)
class Bounds:
    alpha: int
    beta: int
    gamma: int
    collapse_cells: float  # in all tables of the collapse together
    sweep_cells: float  # in all tables of one pass together


class Partitioner:
    """`uses` is about how often a block will be contracted, and sets the effort spent on paths."""

    def __init__(
        self, network: Network, bounds: Bounds, uses: float, hurry: Callable[[], bool]
    ) -> None:
        self.network, self.bounds, self._uses, self._hurry = network, bounds, uses, hurry
        self._last: tuple[list[int], Reduction] | None = None

    def reduction(self, collapsed: list[int]) -> Reduction:
        if self._last is None or self._last[0] != collapsed:
            self._last = collapsed, plan_reduction(self.network, collapsed)
        return self._last[1]

    def collapse(self, dependence: Dependence, rng: random.Random) -> list[int]:
        """Algorithm 1, with ever smaller tables until their total fits."""
        network, bounds = self.network, self.bounds
        step_cells = bounds.collapse_cells / 16
        while True:
            limit = Limit(network.cardinalities, bounds.alpha, step_cells)
            order = greedy_collapse(network.graph, limit, bounds.gamma, dependence, rng)
            steps = follow(network.graph, order)
            if limit.total(steps) <= bounds.collapse_cells:
                return order and cheapest_order(network.scopes, order, limit, _COLLAPSE_USES, rng)
            step_cells = max(limit.size(*step) for step in steps) / 2

    def block(
        self,
        collapsed: list[int],
        dependence: Dependence,
        rng: random.Random,
        earlier: Sequence[Blocks] | None = None,
    ) -> Blocks:
        """Algorithm 2; or, given `earlier` passes, a maximal block that overlaps theirs."""
        network, bounds = self.reduction(collapsed).network, self.bounds
        graph = network.graph
        narrowing = 1.0
        while graph and bounds.beta:
            # A block's mean step is about a quarter of its largest.
            step_cells = narrowing * bounds.sweep_cells * min(4 / len(graph), 1 / 8)
            limit = Limit(network.cardinalities, bounds.beta, step_cells)
            if earlier is None:
                blocks = greedy_block(graph, limit, dependence, rng, self._hurry)
            else:
                blocks = overlapping_pass(graph, limit, dependence, earlier, rng, self._hurry)
            blocks = [self._reordered(network, block, limit, rng) for block in blocks]
            cells = sum(block_cells(network, block) for block in blocks)
            if cells <= bounds.sweep_cells or len(blocks) == len(graph):
                return blocks
            narrowing /= 2
        return [[variable] for variable in graph]

    def _reordered(
        self, network: Network, block: list[int], limit: Limit, rng: random.Random
    ) -> list[int]:
        if len(block) < 4 or self._hurry():
            return block
        inside = set(block)
        tables = sorted({table for variable in block for table in network.tables_of[variable]})
        scopes = (inside.intersection(network.scopes[table]) for table in tables)
        return cheapest_order(scopes, block, limit, self._uses, rng)


def block_cells(network: Network, block: list[int]) -> int:
    return Limit(network.cardinalities).total(follow(subgraph(network.graph, block), block))


def compile_pass(network: Network, blocks: Blocks, watched: Collection[int]) -> list[Stage]:
    """One stage for each group of blocks that do not touch.

    Each watched table's belief is read in the stage that holds most of its variables: for a
    variable's own table that is its block, as in Eq. 6.
    """
    groups = colour(network.graph, blocks)
    group_of = {variable: number for number, group in enumerate(groups) for variable in group}
    read_in: list[set[int]] = [set() for _ in groups]
    for table in watched:
        if held := Counter(group_of[variable] for variable in network.scopes[table]):
            read_in[max(sorted(held), key=held.__getitem__)].add(table)
    return [
        compile_stage(network, group, conditioned=True, watched=tables)
        for group, tables in zip(groups, read_in, strict=True)
    ]
