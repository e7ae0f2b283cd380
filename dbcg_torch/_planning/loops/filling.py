"""A graph that keeps each vertex's fill, E(X, G) in the paper, current as vertices go."""

from . import buffers as new
from .buffers import Ints, Reals


class FillGraph:
    """Neighbour lists are sorted runs of one pool. A vertex that has gone stays in them until the
    list is next tidied, so that leaving a hub takes constant time.

    After a change, the first `touched_count` of `touched` are those whose fill or degree moved.
    """

    def __init__(self, bounds: Ints, neighbours: Ints, log_sizes: Reals) -> None:
        count = len(log_sizes)
        self._log_sizes = log_sizes
        self._pool = new.grown(memoryview(neighbours), len(neighbours) + 8)
        self._used = len(neighbours)
        self._first = new.ints(count, 0)
        self._length = new.ints(count, 0)
        self._room = new.ints(count, 0)
        self.degree, self.log_cells = new.ints(count, 0), new.reals(count, 0)
        self.gone, self._fill = new.ints(count, 0), new.ints(count, -1)
        self.touched, self._touched_at = new.ints(count, 0), new.ints(count, -1)
        self.touched_count = self._changes = 0
        self._read(bounds)

    def _read(self, bounds: Ints) -> None:
        for v in range(len(self.degree)):
            self._first[v] = bounds[v]
            self.degree[v] = self._length[v] = self._room[v] = bounds[v + 1] - bounds[v]
            self.log_cells[v] = self._log_sizes[v]
            for at in range(bounds[v], bounds[v + 1]):
                self.log_cells[v] += self._log_sizes[self._pool[at]]

    def neighbour(self, v: int, number: int) -> int:
        """Valid once `v` has gone, for numbers below its last degree."""
        return self._pool[self._first[v] + number]

    def fill(self, v: int) -> int:
        """Counted when first asked for, which spares the hubs."""
        if self._fill[v] < 0:
            self._tidy(v)
            self._fill[v] = 0
            for i in range(self.degree[v]):
                for j in range(i):
                    self._fill[v] += not self._joined(self.neighbour(v, i), self.neighbour(v, j))
        return self._fill[v]

    def eliminate(self, v: int) -> None:
        """Joins the neighbours and removes the vertex."""
        self.fill(v)
        self._begin(v)
        for i in range(self.degree[v]):
            for j in range(i if self._fill[v] else 0):
                a, b = self.neighbour(v, i), self.neighbour(v, j)
                if not self._joined(a, b):
                    self._join(a, b)
        for i in range(self.degree[v]):
            self._leave(v, self.neighbour(v, i), self.degree[v] - 1)
        self.gone[v] = 1

    def remove(self, v: int) -> None:
        """Deletes the vertex without joining its neighbours, as conditioning on it does."""
        self._begin(v)
        for i in range(self.degree[v]):
            a = self.neighbour(v, i)
            self._leave(v, a, self._common(v, a, 0) if self._fill[a] >= 0 else 0)
        self.gone[v] = 1

    def _begin(self, v: int) -> None:
        self._tidy(v)
        self._changes += 1
        self.touched_count = 0

    def _leave(self, v: int, a: int, common: int) -> None:
        if self._fill[a] >= 0:
            self._fill[a] -= self.degree[a] - 1 - common
        self.degree[a] -= 1
        self.log_cells[a] -= self._log_sizes[v]
        self._touch(a)

    def _join(self, a: int, b: int) -> None:
        common = self._common(a, b, 1)
        self._insert(a, b, common)
        self._insert(b, a, common)

    def _common(self, a: int, b: int, joining: int) -> int:
        """Counts the shared neighbours. If the two are `joining`, each of those lacks one less."""
        if self.degree[a] > self.degree[b]:
            a, b = b, a
        self._tidy(a)
        count = 0
        for i in range(self.degree[a]):
            c = self.neighbour(a, i)
            if self._joined(b, c):
                count += 1
                if joining and self._fill[c] > 0:
                    self._fill[c] -= 1
                    self._touch(c)
        return count

    def _insert(self, a: int, b: int, common: int) -> None:
        if self._length[a] == self._room[a]:
            self._tidy(a)
        if self._length[a] == self._room[a]:
            self._move(a)
        at = self._first[a] + self._length[a]
        while at > self._first[a] and self._pool[at - 1] > b:
            self._pool[at] = self._pool[at - 1]
            at -= 1
        self._pool[at] = b
        if self._fill[a] >= 0:
            self._fill[a] += self.degree[a] - common
        self._length[a] += 1
        self.degree[a] += 1
        self.log_cells[a] += self._log_sizes[b]

    def _move(self, a: int) -> None:
        self._room[a] = 2 * self._room[a] + 2
        if self._used + self._room[a] > len(self._pool):
            self._pool = new.grown(self._pool, self._used + self._room[a])
        for i in range(self._length[a]):
            self._pool[self._used + i] = self.neighbour(a, i)
        self._first[a] = self._used
        self._used += self._room[a]

    def _joined(self, a: int, b: int) -> bool:
        low, count = self._first[a], self._length[a]
        while count > 1:
            half = count // 2
            low += half if self._pool[low + half] <= b else 0
            count -= half
        return count > 0 and self._pool[low] == b

    def _tidy(self, v: int) -> None:
        if self._length[v] > self.degree[v]:
            kept = self._first[v]
            for at in range(self._first[v], self._first[v] + self._length[v]):
                if not self.gone[self._pool[at]]:
                    self._pool[kept] = self._pool[at]
                    kept += 1
            self._length[v] = kept - self._first[v]

    def _touch(self, v: int) -> None:
        if self._touched_at[v] != self._changes:
            self._touched_at[v] = self._changes
            self.touched[self.touched_count] = v
            self.touched_count += 1
