"""Chooses what a round collapses and blocks, within the bounds, and compiles that."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Ragged
from ..._model.network import Network
from ..elimination import Deadline, Limit, Steps
from ..paths import cheapest_order
from ..stages.stage import Stage, compile_stage
from .blocks import colour, greedy_block
from .collapse import greedy_collapse
from .dependence import Dependence
from .overlap import overlapping_pass

Blocks = Ragged  # disjoint, and each in its elimination order

_COLLAPSE_USES = 1e3  # a collapse runs once, but each of its cells is dear to compile


class Partitioning(NamedTuple):
    """A partition. Sweeps cycle through the passes; the paper's methods have one."""

    collapsed: Array
    passes: list[Blocks]

    @property
    def joins_variables(self) -> bool:
        return bool(len(self.collapsed)) or len(self.passes[0]) < len(self.passes[0].values)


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
        self, network: Network, bounds: Bounds, uses: float, past_deadline: Deadline
    ) -> None:
        self.network = network
        self.bounds = bounds
        self._uses = uses
        self._past_deadline = past_deadline

    def collapse(self, dependence: Dependence, rng: random.Random) -> Array:
        """Algorithm 1, with ever smaller tables until their total fits."""
        network, bounds = self.network, self.bounds
        step_cells = bounds.collapse_cells / 16
        while True:
            limit = Limit(bounds.alpha, step_cells)
            order = greedy_collapse(
                network, limit, bounds.gamma, dependence, rng, self._past_deadline
            )
            steps = Steps(network, order, False)
            if steps.total <= bounds.collapse_cells:
                return cheapest_order(network, order, False, limit, _COLLAPSE_USES, rng)
            if not (wide := steps.cells[steps.separators.lengths > 0]).size:
                return order[:0]
            step_cells = wide.max() / 2

    def block(
        self,
        network: Network,
        dependence: Dependence,
        rng: random.Random,
        earlier: Sequence[Blocks] | None = None,
    ) -> Blocks:
        """Algorithm 2 on what a collapse left; or blocks that overlap the `earlier` passes."""
        bounds, count = self.bounds, len(network.variables)
        # A block's mean step is about a quarter of its largest, and far less if it was cut out.
        step_cells = bounds.sweep_cells * min(4 / max(count, 1), 1 / 8)
        pair = float(np.prod(np.sort(network.cardinalities[network.variables])[:2]))
        while count and bounds.beta and step_cells >= pair and not self._past_deadline():
            limit = Limit(bounds.beta, step_cells)
            if earlier is None:
                blocks = greedy_block(network, limit, dependence, rng, self._past_deadline)
                blocks = self._reordered(network, blocks, limit, rng)
            else:
                blocks = overlapping_pass(
                    network, limit, dependence, earlier, rng, self._past_deadline
                )
            if pass_cells(network, blocks) <= bounds.sweep_cells or len(blocks) == count:
                return blocks
            step_cells /= 2
        return Ragged.singles(network.variables)

    def _reordered(
        self, network: Network, blocks: Blocks, limit: Limit, rng: random.Random
    ) -> Blocks:
        place = np.zeros(len(network.cardinalities), np.int64)
        for group in colour(network, blocks):
            order = cheapest_order(
                network, group, True, limit, self._uses * (not self._past_deadline()), rng
            )
            place[order] = np.arange(len(order))
        return Ragged(
            blocks.values[np.lexsort((place[blocks.values], blocks.owners))], blocks.bounds
        )


def pass_cells(network: Network, blocks: Blocks) -> float:
    return sum(Steps(network, group, True).total for group in colour(network, blocks))


def compile_pass(network: Network, blocks: Blocks, watched: Array, products: bool) -> list[Stage]:
    """One stage for each group of blocks that do not touch.

    Each watched table's belief is read in the stage that holds most of its variables: for a
    variable's unary table that is its block, as in Eq. 6.
    """
    groups = colour(network, blocks)
    count = max(len(groups), 1)
    group_of = np.zeros(len(network.cardinalities), np.int64)
    for number, group in enumerate(groups):
        group_of[group] = number
    reader = np.full(len(network.scopes), -1, np.int32)
    # With one or two variables, that is the earlier of their stages.
    few = watched[np.isin(network.scopes.lengths[watched], (1, 2))]
    ends = network.scopes.bounds[few], network.scopes.bounds[few + 1] - 1
    reader[few] = np.minimum(*(group_of[network.scopes.values[end]] for end in ends))
    many = watched[network.scopes.lengths[watched] > 2]
    scopes = network.scopes.take(many)
    held, shares = np.unique(scopes.owners * count + group_of[scopes.values], return_counts=True)
    best = np.zeros(len(many), np.int64)
    np.maximum.at(best, held // count, shares * count + count - 1 - held % count)
    reader[many] = count - 1 - best % count
    return [
        compile_stage(network, group, conditioned=True, watched=reader == number, products=products)
        for number, group in enumerate(groups)
    ]
