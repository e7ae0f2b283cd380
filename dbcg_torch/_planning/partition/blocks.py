"""Algorithm 2 of the paper, and the colouring that lets blocks update together."""

import random

import numpy as np

from ..._arrays import Array, Ragged, boundaries
from ..._model.network import Network
from ..elimination import Deadline, Limit, never
from ..loops.greedy import colours
from .dependence import Dependence
from .forest import Forest
from .merges import MergeQueue

# Merging stops here. It keeps planning linear in the model, and float32 messages precise.
MAX_BLOCK = 1024


def greedy_block(
    network: Network,
    beta: Limit,
    dependence: Dependence,
    rng: random.Random,
    past_deadline: Deadline = never,
) -> Ragged:
    """Blocks, each in an elimination order within β, largest first."""
    neighbours = network.neighbours.take(network.variables).tolist()
    graph = dict(zip(network.variables.tolist(), map(set, neighbours), strict=True))
    treewidth = Forest(graph, network.cardinalities, beta)
    adjacent_pairs = MergeQueue(graph, dependence.among(network.variables), rng)

    blocks = {variable: {variable} for variable in graph}  # line 1
    while not past_deadline() and (pair := adjacent_pairs.pop_best()):  # conditions 1 and 3
        large, small = sorted(pair, key=lambda block: -len(blocks[block]))
        fits = len(blocks[large]) + len(blocks[small]) <= MAX_BLOCK
        if fits and treewidth.join(blocks[small], blocks[large]):  # condition 2
            blocks[large] |= blocks.pop(small)  # line 3
            adjacent_pairs.merged(large, small)
        else:
            adjacent_pairs.too_wide(*pair)
    return Ragged.of(sorted(map(treewidth.order, blocks.values()), key=len, reverse=True))


def colour(network: Network, blocks: Ragged) -> list[Array]:
    """Groups blocks that do not touch. Each group is the concatenation of its blocks."""
    block_of = np.zeros(len(network.cardinalities), np.int64)
    block_of[blocks.values] = blocks.owners
    graph = network.neighbours
    found = colours(graph.bounds, graph.values, block_of, blocks.values, len(blocks))
    colour_of = np.asarray(found)[blocks.owners]
    cuts = boundaries(np.bincount(colour_of))[1:]
    return np.split(blocks.values[np.argsort(colour_of, kind="stable")], cuts)[:-1]
