"""Algorithm 2 of the paper, and the colouring that lets blocks update together."""

import heapq
import random

import numpy as np

from ..._arrays import Array, Ragged, boundaries
from ..._model.network import Network
from ..elimination import Deadline, Limit, never
from ..loops.greedy import colours
from .dependence import Dependence
from .forest import Forest, Graph

# Merging stops here. It keeps planning linear in the model, and float32 messages precise.
MAX_BLOCK = 1024


def greedy_block(
    network: Network,
    beta: Limit,
    dependence: Dependence,
    rng: random.Random,
    past_deadline: Deadline = never,
) -> Ragged:
    """Blocks, each in an elimination order within the limit, largest first.

    Every merge leaves as many blocks, so the one that maximises ω (Eq. 1) joins the adjacent pair
    with the most dependence across it. Ties, as in the first round, break at random.
    Merging stops early once `past_deadline` says so.
    """
    neighbours = network.neighbours.take(network.variables).tolist()
    graph = dict(zip(network.variables.tolist(), map(set, neighbours), strict=True))
    forest = Forest(graph, network.cardinalities, beta)
    blocks = {variable: {variable} for variable in graph}
    # A pair that does not fit never will, however its blocks grow.
    open_pairs = {variable: set(neighbours) for variable, neighbours in graph.items()}
    closed_pairs: Graph = {variable: set() for variable in graph}
    across = {variable: dict.fromkeys(neighbours, 0.0) for variable, neighbours in graph.items()}
    measured = dependence.among(network.variables)
    for a, b, value in zip(*measured.pairs.tolist(), measured.values.tolist(), strict=True):
        across[a][b] = across[b][a] = value
    # One live offer a block: its best open pair. Only a merge raises a sum, and that renews it.
    heap: list[tuple[float, float, int, int]] = []
    offers = {}

    def offer(block: int) -> None:
        if partners := open_pairs[block]:
            best = max(partners, key=across[block].__getitem__)
            if not across[block][best]:
                best = rng.choice(sorted(partners))
            offers[block] = -across[block][best], rng.random(), block, best
            heapq.heappush(heap, offers[block])

    for variable in graph:
        offer(variable)
    while heap and not past_deadline():
        popped = heapq.heappop(heap)
        _, _, owner, partner = popped
        if owner not in blocks or offers[owner] is not popped:
            continue
        if partner in open_pairs[owner]:
            a, b = sorted((owner, partner), key=lambda block: -len(blocks[block]))
            _unlink(open_pairs, a, b)
            if len(blocks[a]) + len(blocks[b]) <= MAX_BLOCK and forest.join(blocks[b], blocks[a]):
                blocks[a] |= blocks.pop(b)
                _add_sums(across, b, a)
                _hand_over(open_pairs, b, a)
                _hand_over(closed_pairs, b, a)
                for other in open_pairs[a] & closed_pairs[a]:
                    _unlink(open_pairs, a, other)
                owner = a
            else:
                closed_pairs[a].add(b)
                closed_pairs[b].add(a)
        offer(owner)
    return Ragged.of(sorted(map(forest.order, blocks.values()), key=len, reverse=True))


def _unlink(links: Graph, a: int, b: int) -> None:
    links[a].remove(b)
    links[b].remove(a)


def _add_sums(across: dict[int, dict[int, float]], old: int, new: int) -> None:
    sums = across[new]
    for other, value in across.pop(old).items():
        del across[other][old]
        if other != new:
            sums[other] = across[other][new] = sums.get(other, 0.0) + value


def _hand_over(links: Graph, old: int, new: int) -> None:
    others = links.pop(old)
    for other in others:
        links[other].remove(old)
        links[other].add(new)
    links[new] |= others


def colour(network: Network, blocks: Ragged) -> list[Array]:
    """Groups blocks that do not touch. Each group is the concatenation of its blocks."""
    block_of = np.zeros(len(network.cardinalities), np.int64)
    block_of[blocks.values] = blocks.owners
    graph = network.neighbours
    found = colours(graph.bounds, graph.values, block_of, blocks.values, len(blocks))
    own = np.asarray(found)[blocks.owners]
    cuts = boundaries(np.bincount(own))[1:]
    return np.split(blocks.values[np.argsort(own, kind="stable")], cuts)[:-1]
