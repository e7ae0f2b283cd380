"""Algorithm 2 of the paper, and the colouring that lets blocks update together."""

import heapq
import itertools
import random
from collections.abc import Callable, Sequence

from .dependence import Dependence
from .elimination import Limit
from .forest import Forest
from .network import Graph

# Merging stops here. It keeps planning linear in the model, and float32 messages precise.
MAX_BLOCK = 1024


def greedy_block(
    graph: Graph,
    beta: Limit,
    dependence: Dependence,
    rng: random.Random,
    hurry: Callable[[], bool] = lambda: False,
) -> list[list[int]]:
    """Blocks, each in an elimination order within the limit, largest first.

    Every merge leaves as many blocks, so the one that maximises ω (Eq. 1) joins the adjacent pair
    with the most dependence across it. Ties, as in the first round, break at random.
    Merging stops early once `hurry` says so.
    """
    if beta.width == 0:
        return [[variable] for variable in graph]
    forest = Forest(graph, beta)
    blocks = {variable: {variable} for variable in graph}
    # A pair that does not fit never will, however its blocks grow.
    open_pairs = {variable: set(neighbours) for variable, neighbours in graph.items()}
    closed_pairs: Graph = {variable: set() for variable in graph}
    rows = dependence.among(graph).rows()
    across = {v: dict(zip(rows[v][0].tolist(), rows[v][1].tolist(), strict=True)) for v in graph}
    for variable, neighbours in graph.items():
        across[variable] = dict.fromkeys(neighbours, 0.0) | across[variable]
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
    while heap and not hurry():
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
    return sorted((forest.order(block) for block in blocks.values()), key=len, reverse=True)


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


def colour(graph: Graph, blocks: Sequence[Sequence[int]]) -> list[list[int]]:
    """Groups blocks that do not touch. Each group is the concatenation of its blocks."""
    colour_of: dict[int, int] = {}
    groups: list[list[int]] = []
    for block in blocks:
        taken = {colour_of.get(neighbour) for variable in block for neighbour in graph[variable]}
        free = next(number for number in itertools.count() if number not in taken)
        if free == len(groups):
            groups.append([])
        groups[free] += block
        colour_of.update(dict.fromkeys(block, free))
    return groups
