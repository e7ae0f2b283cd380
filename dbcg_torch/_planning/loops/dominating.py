"""The loops of dead-end elimination."""

from typing import Any

from . import buffers as new
from .buffers import Flags, Reals

_RIVALS = 6  # of a variable's states, those that are tried against the others


class Dominance:
    def __init__(self, network: Any, values: Reals, alive: Flags, margin: float) -> None:
        self._sizes, self._first_state = network.cardinalities, network.state_starts
        self._bounds, self._members = network.scopes.bounds, network.scopes.values
        self._holder_bounds, self._holders = network.tables_of.bounds, network.tables_of.values
        self._starts = network.starts
        self._strides = network.strides
        self._values = values
        self._alive = alive
        most, degree = int(network.cardinalities.max()), int(network.tables_of.lengths.max())
        # For the variable at hand: each table's live rows at its state 0, and its stride there.
        self._rows, self._row_bounds = new.ints(64, 0), new.ints(degree + 1, 0)
        self._variable_strides, self._promise = new.ints(degree, 0), new.reals(most, 0)
        self._rivals, self._margin = _RIVALS, margin

    def prune(self, first: int, last: int) -> None:
        for v in range(first, last):
            base, live = self._first_state[v], 0
            for state in range(self._sizes[v]):
                live += self._alive[base + state]
            if live > 1:
                tables = self._list_rows(v)
                for _ in range(self._rivals):
                    rival = self._most_promising(v)
                    for state in range(self._sizes[v] if rival >= 0 else 0):
                        if (
                            state != rival
                            and self._alive[base + state]
                            and self._beats(tables, rival, state)
                        ):
                            self._alive[base + state] = 0

    def _list_rows(self, v: int) -> int:
        tables = self._holder_bounds[v + 1] - self._holder_bounds[v]
        for state in range(self._sizes[v]):
            self._promise[state] = 0
        for number in range(tables):
            table, first = self._holders[self._holder_bounds[v] + number], self._row_bounds[number]
            if first + 1 > len(self._rows):
                self._rows = new.grown(self._rows, first + 1)
            self._rows[first], count = self._starts[table], 1
            for at in range(self._bounds[table], self._bounds[table + 1]):
                if self._members[at] == v:
                    self._variable_strides[number] = self._strides[at]
                else:
                    count = self._extend(first, count, self._members[at], self._strides[at])
            self._row_bounds[number + 1] = first + count
            for state in range(self._sizes[v]):
                for row in range(first, first + count):
                    self._promise[state] += (
                        self._values[self._rows[row] + state * self._variable_strides[number]]
                        / count
                    )
        return tables

    def _extend(self, first: int, count: int, v: int, stride: int) -> int:
        """Repeats the rows for each live state of `v`."""
        if first + count * (self._sizes[v] + 1) > len(self._rows):
            self._rows = new.grown(self._rows, first + count * (self._sizes[v] + 1))
        total = 0
        for state in range(self._sizes[v]):
            if self._alive[self._first_state[v] + state]:
                for i in range(count):
                    self._rows[first + count + total + i] = self._rows[first + i] + state * stride
                total += count
        for i in range(total):
            self._rows[first + i] = self._rows[first + count + i]
        return total

    def _most_promising(self, v: int) -> int:
        """The live state with the best mean value, of those not yet tried."""
        best = -1
        for state in range(self._sizes[v]):
            untried = self._alive[self._first_state[v] + state] and self._promise[state] > -1e300
            if untried and (best < 0 or self._promise[state] > self._promise[best]):
                best = state
        if best >= 0:
            self._promise[best] = -1e308
        return best

    def _beats(self, tables: int, rival: int, state: int) -> bool:
        """Rows in which `state` is impossible anyway do not count."""
        margin = 0.0
        for number in range(tables):
            least, stride = 1e20, self._variable_strides[number]
            for row in range(self._row_bounds[number], self._row_bounds[number + 1]):
                value = self._values[self._rows[row] + state * stride]
                if value > -1e29:
                    least = min(least, self._values[self._rows[row] + rival * stride] - value)
            margin += least
        return margin >= self._margin
