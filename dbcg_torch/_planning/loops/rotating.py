"""Simulated annealing of a contraction tree, by rotations."""

from . import buffers as new
from .buffers import Ints, Reals

_SPARE = 8  # variables by which a node's scope may outgrow the widest of the first tree


class RotatingTree:
    """Nodes below `len(bounds) - 1 - len(left)` are leaves; node n's scope is at `bounds[n]`.

    A pair costs `moved` for each cell of its operands, and `product` for each term.
    """

    def __init__(
        self,
        bounds: Ints,
        members: Ints,
        left: Ints,
        right: Ints,
        sizes: Reals,
        moved: float,
        product: float,
    ) -> None:
        nodes = len(bounds) - 1
        self.left, self.right, self._sizes = left, right, sizes
        self._leaves, self._moved, self._product = nodes - len(left), moved, product
        self._room = _SPARE + max([bounds[n + 1] - bounds[n] for n in range(nodes)])
        self._scopes, self._lengths = new.ints((nodes + 2) * self._room, 0), new.ints(nodes, 0)
        self._cells, self._terms = new.reals(nodes, 1), new.reals(nodes, 1)
        self._needed, self._seen = new.ints(len(sizes), -1), new.ints(len(sizes), -1)
        self._stamp, self._random = 0, 1
        self._read(bounds, members)

    def _read(self, bounds: Ints, members: Ints) -> None:
        for node in range(len(self._lengths)):
            self._lengths[node] = bounds[node + 1] - bounds[node]
            for i in range(self._lengths[node]):
                self._scopes[node * self._room + i] = members[bounds[node] + i]
                self._cells[node] *= self._sizes[members[bounds[node] + i]]
        for pair in range(len(self.left)):
            self._terms[self._leaves + pair] = self._union(self.left[pair], self.right[pair])

    def cost(self) -> float:
        total = 0.0
        for pair in range(len(self.left)):
            operands = self._cells[self.left[pair]] + self._cells[self.right[pair]]
            total += self._moved * operands + self._product * self._terms[self._leaves + pair]
        return total

    def sweep(self, count: int, allowed: Reals) -> None:
        """Tries a rotation at each pair, `count` times. One is taken if it multiplies the cost of
        its two pairs by no more than a random one of `allowed`.
        """
        for _ in range(count):
            for pair in range(len(self.left)):
                self._random = self._random * 48271 % 2147483647
                if self._random & 1:
                    self.left[pair], self.right[pair] = self.right[pair], self.left[pair]
                inner = self.left[pair] - self._leaves
                if inner >= 0:
                    if self._random & 2:
                        self.left[inner], self.right[inner] = self.right[inner], self.left[inner]
                    self._rotate(pair, inner, allowed[(self._random >> 2) % len(allowed)])

    def _rotate(self, pair: int, inner: int, allowed: float) -> None:
        """((a, b), c) becomes ((a, c), b)."""
        a, b, c = self.left[inner], self.right[inner], self.right[pair]
        top, middle = self._leaves + pair, self._leaves + inner
        self._stamp += 1
        self._mark(top)
        self._mark(b)
        scratch = len(self._lengths) * self._room
        length, cells, inner_terms = 0, 1.0, 1.0
        for side in range(2):
            node = c if side else a
            for at in range(node * self._room, node * self._room + self._lengths[node]):
                v = self._scopes[at]
                if self._seen[v] != self._stamp:
                    self._seen[v] = self._stamp
                    inner_terms *= self._sizes[v]
                    if self._needed[v] == self._stamp:
                        self._scopes[scratch + length] = v
                        length += 1
                        cells *= self._sizes[v]
        outer_terms = cells
        for at in range(b * self._room, b * self._room + self._lengths[b]):
            if self._seen[self._scopes[at]] != self._stamp:
                outer_terms *= self._sizes[self._scopes[at]]
        fixed = self._moved * (self._cells[a] + self._cells[b] + self._cells[c])
        old = self._moved * self._cells[middle] + self._product * (
            self._terms[top] + self._terms[middle]
        )
        rotated = self._moved * cells + self._product * (inner_terms + outer_terms)
        if length <= self._room and fixed + rotated <= (fixed + old) * allowed:
            for i in range(length):
                self._scopes[middle * self._room + i] = self._scopes[scratch + i]
            self._lengths[middle], self._cells[middle] = length, cells
            self._terms[middle], self._terms[top] = inner_terms, outer_terms
            self.right[inner], self.right[pair] = c, b

    def _mark(self, node: int) -> None:
        for at in range(node * self._room, node * self._room + self._lengths[node]):
            self._needed[self._scopes[at]] = self._stamp

    def _union(self, a: int, b: int) -> float:
        self._stamp += 1
        self._mark(a)
        cells = self._cells[a]
        for at in range(b * self._room, b * self._room + self._lengths[b]):
            if self._needed[self._scopes[at]] != self._stamp:
                cells *= self._sizes[self._scopes[at]]
        return cells
