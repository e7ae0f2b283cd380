"""The queue behind line 3 of Algorithm 2: which two blocks to try to merge next."""

import heapq
import random

from .dependence import Dependence
from .forest import Graph


class MergeQueue:
    """Pairs of adjacent blocks, by the dependence across them. A block is named by one variable.

    Every merge leaves as many blocks, so the one that maximises ω (Eq. 1) joins the pair with the
    most dependence across it. Ties, as in the first round, break at random.
    """

    def __init__(self, graph: Graph, dependence: Dependence, rng: random.Random) -> None:
        self._rng = rng
        self._open = {block: set(neighbours) for block, neighbours in graph.items()}
        self._closed: Graph = {block: set() for block in graph}
        self._across = {block: dict.fromkeys(graph[block], 0.0) for block in graph}
        for a, b, value in zip(*dependence.pairs.tolist(), dependence.values.tolist(), strict=True):
            self._across[a][b] = self._across[b][a] = value
        # One live offer a block: its best open pair. Only a merge raises a sum, and that renews it.
        self._heap: list[tuple[float, float, int, int]] = []
        self._offers: dict[int, tuple[float, float, int, int]] = {}
        for block in graph:
            self._offer(block)

    def pop_best(self) -> tuple[int, int] | None:
        """The caller then says whether the pair was `merged` or `too_wide`."""
        while self._heap:
            offer = heapq.heappop(self._heap)
            _, _, block, partner = offer
            if block not in self._open or self._offers[block] is not offer:
                continue
            if partner in self._open[block]:
                _unlink(self._open, block, partner)
                return block, partner
            self._offer(block)
        return None

    def merged(self, kept: int, gone: int) -> None:
        sums = self._across[kept]
        for other, value in self._across.pop(gone).items():
            del self._across[other][gone]
            if other != kept:
                sums[other] = self._across[other][kept] = sums.get(other, 0.0) + value
        _hand_over(self._open, gone, kept)
        _hand_over(self._closed, gone, kept)
        for other in self._open[kept] & self._closed[kept]:
            _unlink(self._open, kept, other)
        self._offer(kept)

    def too_wide(self, block: int, partner: int) -> None:
        """A pair that does not fit never will, however its blocks grow."""
        self._closed[block].add(partner)
        self._closed[partner].add(block)
        self._offer(block)

    def _offer(self, block: int) -> None:
        if partners := self._open[block]:
            best = max(partners, key=self._across[block].__getitem__)
            if not self._across[block][best]:
                best = self._rng.choice(sorted(partners))
            self._offers[block] = -self._across[block][best], self._rng.random(), block, best
            heapq.heappush(self._heap, self._offers[block])


def _unlink(links: Graph, a: int, b: int) -> None:
    links[a].remove(b)
    links[b].remove(a)


def _hand_over(links: Graph, old: int, new: int) -> None:
    others = links.pop(old)
    for other in others:
        links[other].remove(old)
        links[other].add(new)
    links[new] |= others
