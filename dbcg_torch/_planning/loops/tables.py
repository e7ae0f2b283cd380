"""Loops over the cells and scopes of tables, for simplification."""

from typing import Any

from . import buffers as new
from .buffers import Flags, Ints


class CellWalker:
    """Visits the cells of a network's tables. `alive` has a flag for each state."""

    def __init__(self, network: Any, alive: Flags) -> None:
        self._sizes, self._first_state = network.cardinalities, network.state_starts
        self._bounds, self._members = network.scopes.bounds, network.scopes.values
        self._starts, self._cells, self._strides = network.starts, network.sizes, network.strides
        self._alive = alive
        self._state = new.ints(len(self._sizes), 0)  # all 0 between walks

    def prune(self, support: Flags, hard: Flags, holder_bounds: Ints, holders: Ints) -> None:
        """Kills states that no positive cell of some `hard` table uses, until none is left."""
        tables = len(hard)
        queue = new.ints(tables, 0)
        queued = new.ints(tables, 0)
        used_at = new.ints(len(self._alive), -1)
        done = added = 0
        for table in range(tables):
            if hard[table]:
                queue[added], queued[table] = table, 1
                added += 1
        while done < added:
            table = queue[done % tables]
            first, last = self._bounds[table], self._bounds[table + 1]
            for cell in range(self._starts[table], self._starts[table] + self._cells[table]):
                if support[cell] and self._is_alive(table):
                    for at in range(first, last):
                        v = self._members[at]
                        used_at[self._first_state[v] + self._state[v]] = done
                self._advance(table)
            for at in range(first, last):
                v = self._members[at]
                for state in range(self._first_state[v], self._first_state[v + 1]):
                    if self._alive[state] and used_at[state] != done:
                        self._alive[state] = 0
                        for held in range(holder_bounds[v], holder_bounds[v + 1]):
                            if hard[holders[held]] and not queued[holders[held]]:
                                queue[added % tables], queued[holders[held]] = holders[held], 1
                                added += 1
            queued[table] = 0
            done += 1

    def drop_idle(self, values: Any, first_alive: Ints, kept: Flags) -> None:
        """Clears `kept` for each axis along which no live cell of any row of `values` moves."""
        for table in range(len(self._starts)):
            first, last = self._bounds[table], self._bounds[table + 1]
            for at in range(first, last if last - first > 1 else first):
                if kept[at]:
                    kept[at] = self._varies(values, table, at, first_alive[self._members[at]])

    def peel(
        self, weights: Any, holder_bounds: Ints, holders: Ints, tolerance: float
    ) -> tuple[Ints, Ints]:
        """Removes variables that sum out to 1, with their tables. Table v holds v's evidence."""
        count = len(self._sizes)
        left, order, tables = new.ints(count, 0), new.ints(count, 0), new.ints(count, 0)
        gone, ready = new.ints(len(self._starts), 0), new.ints(count, 0)
        waiting = found = 0
        for v in range(count):
            left[v] = holder_bounds[v + 1] - holder_bounds[v] - 1
            if left[v] == 1:
                ready[waiting] = v
                waiting += 1
        while waiting:
            waiting -= 1
            v, table = ready[waiting], -1
            for held in range(holder_bounds[v] + 1, holder_bounds[v + 1]):
                if not gone[holders[held]]:
                    table = holders[held]
            if (
                table >= 0
                and self._is_unobserved(weights, v)
                and self._sums_to_one(weights, table, v, tolerance)
            ):
                order[found], tables[found], gone[table] = v, table, 1
                found += 1
                for at in range(self._bounds[table], self._bounds[table + 1]):
                    left[self._members[at]] -= 1
                    if left[self._members[at]] == 1:
                        ready[waiting] = self._members[at]
                        waiting += 1
        return order[:found], tables[:found]

    def _is_unobserved(self, weights: Any, v: int) -> bool:
        for model in range(weights.shape[0]):
            for cell in range(self._first_state[v], self._first_state[v + 1]):
                if weights[model, cell] != 1:
                    return False
        return True

    def _sums_to_one(self, weights: Any, table: int, v: int, tolerance: float) -> bool:
        stride = 1
        for at in range(self._bounds[table], self._bounds[table + 1]):
            if self._members[at] == v:
                stride = self._strides[at]
        for model in range(weights.shape[0]):
            for row in range(self._cells[table] // self._sizes[v]):
                first = self._starts[table] + row // stride * stride * self._sizes[v] + row % stride
                total = 0.0
                for state in range(self._sizes[v]):
                    total += weights[model, first + state * stride]
                if abs(total - 1) > tolerance:
                    return False
        return True

    def _varies(self, values: Any, table: int, axis: int, reference: int) -> bool:
        v = self._members[axis]
        for cell in range(self._starts[table], self._starts[table] + self._cells[table]):
            if self._state[v] != reference and self._is_alive(table):
                other = cell + (reference - self._state[v]) * self._strides[axis]
                for model in range(values.shape[0]):
                    if values[model, cell] != values[model, other]:
                        for at in range(self._bounds[table], self._bounds[table + 1]):
                            self._state[self._members[at]] = 0
                        return True
            self._advance(table)
        return False

    def _is_alive(self, table: int) -> bool:
        for at in range(self._bounds[table], self._bounds[table + 1]):
            v = self._members[at]
            if not self._alive[self._first_state[v] + self._state[v]]:
                return False
        return True

    def _advance(self, table: int) -> None:
        for at in range(self._bounds[table + 1] - 1, self._bounds[table] - 1, -1):
            v = self._members[at]
            self._state[v] += 1
            if self._state[v] < self._sizes[v]:
                return
            self._state[v] = 0


def find_hosts(
    bounds: Ints, members: Ints, holder_bounds: Ints, holders: Ints, guests: Ints, host: Ints
) -> None:
    """Sets `host` for each of `guests`, widest first, that a wider one among `holders` contains."""
    held_by = new.ints(len(holder_bounds), -1)
    for place in range(len(guests)):
        table = guests[place]
        arity, rarest = bounds[table + 1] - bounds[table], members[bounds[table]]
        for at in range(bounds[table], bounds[table + 1]):
            v = members[at]
            held_by[v] = table
            if (
                holder_bounds[v + 1] - holder_bounds[v]
                < holder_bounds[rarest + 1] - holder_bounds[rarest]
            ):
                rarest = v
        for held in range(holder_bounds[rarest], holder_bounds[rarest + 1]):
            other, shared = holders[held], 0
            if host[other] == other and bounds[other + 1] - bounds[other] > arity:
                for at in range(bounds[other], bounds[other + 1]):
                    shared += 1 if held_by[members[at]] == table else 0
                if shared == arity:
                    host[table] = other
                    break


def walk_cells(
    bases: Ints,
    bounds: Ints,
    members: Ints,
    strides: Ints,
    domain_bounds: Ints,
    domains: Ints,
    state_bounds: Ints,
    states: Ints,
    cells: Ints,
) -> None:
    """For each table and each joint state of its domain, the last variable fastest, writes
    `base + Σ stride × state` to `cells`. Variable v runs through its own run of `states`.
    """
    stride_of, first = new.ints(len(state_bounds), 0), 0
    for table in range(len(bases)):
        for at in range(bounds[table], bounds[table + 1]):
            stride_of[members[at]] = strides[at]
        cells[first], count = bases[table], 1
        for at in range(domain_bounds[table + 1] - 1, domain_bounds[table] - 1, -1):
            v = domains[at]
            size = state_bounds[v + 1] - state_bounds[v]
            for state in range(size - 1, -1, -1):
                shift = states[state_bounds[v] + state] * stride_of[v]
                for i in range(count):
                    cells[first + state * count + i] = cells[first + i] + shift
            count *= size
        for at in range(bounds[table], bounds[table + 1]):
            stride_of[members[at]] = 0
        first += count
