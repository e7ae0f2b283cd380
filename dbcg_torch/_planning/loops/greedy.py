"""Greedy elimination: min-fill, Alg. 1 and the cutting of wide blocks differ only in their keys."""

from . import buffers as new
from .buffers import Ints, Reals
from .filling import FillGraph
from .heap import Heap


class Greedy:
    """Eliminates the allowed vertex with the least `scale × fill + tie × degree + bias`.

    A vertex whose bias is infinite stays. The first `count` of `order` have been eliminated.
    """

    def __init__(self, bounds: Ints, neighbours: Ints, log_sizes: Reals) -> None:
        vertices = len(log_sizes)
        self._bounds, self._neighbours = bounds, neighbours
        self._graph, self._heap = FillGraph(bounds, neighbours, log_sizes), Heap(vertices)
        self.order, self._height = new.ints(vertices, 0), new.ints(vertices, 0)
        self.count = self.added = 0
        self._priority = new.reals(0, 0)

    def aim(
        self, width: int, log_cells: float, any_size: int, scale: Reals, tie: float, bias: Reals
    ) -> None:
        """Allows `width` neighbours and tables of `log_cells`, or `any_size` with any table."""
        self._width, self._log_cells, self._any_size = width, log_cells + 1e-9, any_size
        self._scale, self._tie, self._bias = scale, tie, bias
        for v in range(len(bias)):
            self._rate(v)

    def cut_by(self, priority: Reals, largest_block: int) -> None:
        """When none is allowed, the vertex with the most neighbours for its priority is removed.
        So is one that would join too large a block. Call it before `aim`.
        """
        self._priority, self._largest_block = priority, largest_block
        self._block, self._block_size = new.ints(len(priority), -1), new.ints(len(priority), 1)
        self._counted_for = new.ints(len(priority), -1)

    def run(self, most: int, most_fill: int, most_added: int) -> bool:
        """Takes up to `most` vertices, and says whether any are left to take."""
        while most and self._heap.size:
            v = self._heap.pop()
            if not self._allows(v) or (len(self._priority) and not self._joins_block(v)):
                self._graph.remove(v)
            elif self._graph.fill(v) <= min(most_fill, most_added - self.added):
                self._eliminate(v)
            else:
                continue
            most -= 1
            for i in range(self._graph.touched_count):
                self._rate(self._graph.touched[i])
        return self._heap.size > 0

    def _eliminate(self, v: int) -> None:
        self.added += self._graph.fill(v)
        self._graph.eliminate(v)
        self.order[self.count] = v
        self.count += 1
        for i in range(self._graph.degree[v]):
            a = self._graph.neighbour(v, i)
            self._height[a] = max(self._height[a], self._height[v] + 1)

    def _allows(self, v: int) -> bool:
        degree = self._graph.degree[v]
        if degree <= self._any_size:
            return True
        return degree <= self._width and self._graph.log_cells[v] <= self._log_cells

    def _rate(self, v: int) -> None:
        if self._graph.gone[v] or self._bias[v] > 1e300:
            self._heap.discard(v)
        elif self._allows(v):
            # Among equals the lowest goes first, which keeps trees shallow.
            ties = self._tie * (self._graph.degree[v] + 1e-7 * self._height[v])
            self._heap.put(v, self._scale[v] * self._graph.fill(v) + ties + self._bias[v])
        elif len(self._priority):
            self._heap.put(v, 1e9 - self._graph.degree[v] / self._priority[v])
        else:
            self._heap.discard(v)

    def _joins_block(self, v: int) -> bool:
        """Unites `v` with the blocks of its eliminated neighbours, if that is not too many."""
        size = self._block_size[v]
        for at in range(self._bounds[v], self._bounds[v + 1]):
            root = self._root(self._neighbours[at])
            if root >= 0 and self._counted_for[root] != v:
                self._counted_for[root] = v
                size += self._block_size[root]
        if size > self._largest_block:
            return False
        self._block[v], self._block_size[v] = v, size
        for at in range(self._bounds[v], self._bounds[v + 1]):
            root = self._root(self._neighbours[at])
            if root >= 0:
                self._block[root] = v
        return True

    def _root(self, v: int) -> int:
        while self._block[v] >= 0 and self._block[v] != v:
            self._block[v] = self._block[self._block[v]]
            v = self._block[v]
        return self._block[v]


def colours(bounds: Ints, neighbours: Ints, blocks: Ints, order: Ints, count: int) -> Ints:
    """The least colour for each block that no earlier neighbour has. `order` lists the vertices
    block after block, and `blocks` has each one's block.
    """
    colour, taken_for = new.ints(count, -1), new.ints(count + 1, -1)
    for place in range(len(order)):
        v = order[place]
        block = blocks[v]
        for at in range(bounds[v], bounds[v + 1]):
            if colour[blocks[neighbours[at]]] >= 0:
                taken_for[colour[blocks[neighbours[at]]]] = block
        if place + 1 == len(order) or blocks[order[place + 1]] != block:
            colour[block] = 0
            while taken_for[colour[block]] == block:
                colour[block] += 1
    return colour
