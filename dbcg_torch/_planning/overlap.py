"""Maximal blocks that each leave out different variables.

A disjoint partition freezes whatever a constraint ties to another block. Cycling through blocks
that overlap does not, and the measured dependence says which variables are safest to leave out.
"""

import random
from collections.abc import Callable, Sequence

import numpy as np

from .._arrays import Array
from .blocks import MAX_BLOCK, greedy_block
from .dependence import Dependence
from .elimination import EliminationGraph, Limit, follow, min_fill, subgraph
from .forest import Forest
from .network import Graph

_NOISE = 0.3  # on the log of each variable's priority


def overlapping_pass(
    graph: Graph,
    beta: Limit,
    dependence: Dependence,
    earlier: Sequence[Sequence[Sequence[int]]],
    rng: random.Random,
    hurry: Callable[[], bool],
) -> list[list[int]]:
    """One maximal block, then the variables that it leaves out, blocked by Algorithm 2.

    Passes alternate between two ways to find the block. Cutting leaves out the fewest variables,
    which suits constraints; growing keeps the most dependent ones together.
    """
    priority = _priorities(graph, dependence, earlier, rng)
    if len(graph) > 2 * MAX_BLOCK:
        # Too many for one block: Algorithm 2, with its borders moved to where priority is low.
        weights = (dependence.values + 1e-3) * priority[dependence.pairs].prod(0)
        steered = Dependence(dependence.variables, dependence.pairs, weights)
        return greedy_block(graph, beta, steered, rng, hurry)
    forest = Forest(graph, beta)
    order = [] if len(earlier) % 2 else _cut_until_narrow(graph, beta, priority, rng)
    forest.plant(follow(subgraph(graph, order), order))
    block = set(order)
    for variable in sorted(graph.keys() - block, key=lambda v: -priority[v]):
        if not block or (not hurry() and forest.join([variable], block)):
            block.add(variable)
    rest = subgraph(graph, graph.keys() - block)
    return [forest.order(block), *greedy_block(rest, beta, dependence, rng, hurry)]


def _priorities(
    graph: Graph,
    dependence: Dependence,
    earlier: Sequence[Sequence[Sequence[int]]],
    rng: random.Random,
) -> Array:
    """High for variables that depend strongly on others, or that earlier passes left out."""
    count = dependence.variables
    left_out = np.ones(count)
    for blocks in earlier:
        left_out[[variable for block in blocks[1:] for variable in block]] += 1
    measured = dependence.among(graph)
    strength = np.bincount(measured.pairs.ravel(), np.tile(measured.values, 2) ** 2, count)
    strength = strength / (strength[list(graph)].mean() + 1e-12)
    noise = np.random.default_rng(rng.getrandbits(64)).lognormal(0, _NOISE, count)
    return left_out * (0.1 + strength) * noise


def _cut_until_narrow(graph: Graph, beta: Limit, priority: Array, rng: random.Random) -> list[int]:
    """Min-fill that, whenever it is stuck, leaves out a well-connected variable of low priority."""
    remaining, weight = EliminationGraph(graph), priority.tolist()
    order: list[int] = []
    while True:
        order += [variable for variable, _ in min_fill(remaining, beta, rng=rng)]
        if not (neighbours := remaining.neighbours):
            return order
        remaining.remove(max(neighbours, key=lambda v: len(neighbours[v]) / weight[v]))
