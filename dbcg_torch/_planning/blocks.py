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

    def entry(a: int, b: int) -> tuple[float, float, int, int]:
        return -across[a].get(b, 0.0), rng.random(), a, b

    heap = [entry(a, b) for a in graph for b in graph[a] if a < b]
    heapq.heapify(heap)
    while heap and not hurry():
        # Sums only grow, so a pair's newest entry surfaces before its stale ones.
        *_, a, b = heapq.heappop(heap)
        if a not in blocks or b not in open_pairs[a]:
            continue
        if len(blocks[a]) < len(blocks[b]):
            a, b = b, a
        open_pairs[a].remove(b)
        open_pairs[b].remove(a)
        if len(blocks[a]) + len(blocks[b]) > MAX_BLOCK or not forest.join(blocks[b], blocks[a]):
            closed_pairs[a].add(b)
            closed_pairs[b].add(a)
            continue
        blocks[a] |= blocks.pop(b)
        moved = across.pop(b)
        for other, value in moved.items():
            del across[other][b]
            if other != a:
                across[a][other] = across[other][a] = across[a].get(other, 0.0) + value
        gained = _hand_over(open_pairs, b, a)
        _hand_over(closed_pairs, b, a)
        for other in open_pairs[a] & closed_pairs[a]:
            open_pairs[a].remove(other)
            open_pairs[other].remove(a)
        for other in open_pairs[a] & (gained | moved.keys()):
            heapq.heappush(heap, entry(a, other))
    return sorted((forest.order(block) for block in blocks.values()), key=len, reverse=True)


def _hand_over(links: Graph, old: int, new: int) -> set[int]:
    others = links.pop(old)
    for other in others:
        links[other].remove(old)
        links[other].add(new)
    links[new] |= others
    return others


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
