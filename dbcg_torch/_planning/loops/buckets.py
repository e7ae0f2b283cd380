"""Bucket elimination without numbers: what each step of an order sums, and where that goes."""

from typing import Any

from . import buffers as new
from .buffers import Flags, Ints


class Buckets:
    """Variables outside `order` are `conditioned` on, or else stay in the messages.

    Step i has the tables `tables[table_bounds[i]:table_bounds[i + 1]]` and likewise its separator,
    in which the next variable to go is the last. Its children are a linked list. `matrix` is its
    table of two variables if all else that it sums is over the one variable, or else -1.
    """

    def __init__(self, network: Any, order: Ints, conditioned: bool, skipped: Flags) -> None:
        steps, variables = len(order), len(network.cardinalities)
        self.cardinalities, self.order, self.conditioned = network.cardinalities, order, conditioned
        self.bounds, self.members = network.scopes.bounds, network.scopes.values
        self.place, self._seen_at = new.ints(variables, steps), new.ints(variables, -1)
        self.table_bounds, self.tables = new.ints(steps + 1, 0), new.ints(steps + 8, 0)
        self.separator_bounds, self.separators = new.ints(steps + 1, 0), new.ints(steps + 8, 0)
        self.parent = new.ints(steps, -1)
        self.first_child = new.ints(steps, -1)
        self.sibling = new.ints(steps, -1)
        self.level = new.ints(steps, 0)
        self.operands = new.ints(steps, 0)
        self.matrix = new.ints(steps, -1)
        self.separator_cells = new.reals(steps, 1)
        self._follow(network.tables_of.bounds, network.tables_of.values, skipped)

    def _follow(self, holder_bounds: Ints, holders: Ints, skipped: Flags) -> None:
        for step in range(len(self.order)):
            self.place[self.order[step]] = step
        for step in range(len(self.order)):
            v = self.order[step]
            self._seen_at[v] = step
            self.table_bounds[step + 1] = self.table_bounds[step]
            self.separator_bounds[step + 1] = self.separator_bounds[step]
            wide = 0  # operands over more than the one variable
            for at in range(holder_bounds[v], holder_bounds[v + 1]):
                if not skipped[holders[at]] and self._is_first(step, holders[at]):
                    wide += self._take_table(step, holders[at])
            child = self.first_child[step]
            while child >= 0:
                wide += self._take_message(step, child)
                child = self.sibling[child]
            if wide != 1:
                self.matrix[step] = -1
            self._send(step)

    def _is_first(self, step: int, table: int) -> bool:
        for at in range(self.bounds[table], self.bounds[table + 1]):
            if self.place[self.members[at]] < step:
                return False
        return True

    def _take_table(self, step: int, table: int) -> bool:
        end = self.table_bounds[step + 1]
        if end == len(self.tables):
            self.tables = new.grown(self.tables, end)
        self.tables[end], self.table_bounds[step + 1] = table, end + 1
        self.operands[step] += 1
        for at in range(self.bounds[table], self.bounds[table + 1]):
            if self.is_free(self.members[at]):
                self._add(step, self.members[at])
        arity = self.bounds[table + 1] - self.bounds[table]
        if arity == 2 and not self.conditioned:
            self.matrix[step] = table
        return arity > 1

    def _take_message(self, step: int, child: int) -> bool:
        self.operands[step] += 1
        self.level[step] = max(self.level[step], self.level[child] + 1)
        for at in range(self.separator_bounds[child], self.separator_bounds[child + 1]):
            self._add(step, self.separators[at])
        return self.separator_bounds[child + 1] - self.separator_bounds[child] > 1

    def _add(self, step: int, v: int) -> None:
        if self._seen_at[v] != step:
            self._seen_at[v] = step
            end = self.separator_bounds[step + 1]
            if end == len(self.separators):
                self.separators = new.grown(self.separators, end)
            while end > self.separator_bounds[step] and self.sooner(self.separators[end - 1], v):
                self.separators[end] = self.separators[end - 1]
                end -= 1
            self.separators[end] = v
            self.separator_bounds[step + 1] += 1
            self.separator_cells[step] *= self.cardinalities[v]

    def _send(self, step: int) -> None:
        end = self.separator_bounds[step + 1]
        if end > self.separator_bounds[step]:
            parent = self.place[self.separators[end - 1]]
            if parent < len(self.order):
                self.parent[step], self.sibling[step] = parent, self.first_child[parent]
                self.first_child[parent] = step

    def is_free(self, v: int) -> bool:
        return not self.conditioned or self.place[v] < len(self.order)

    def sooner(self, a: int, b: int) -> bool:
        return self.place[a] < self.place[b] or (self.place[a] == self.place[b] and a < b)

    def postorder(self) -> Ints:
        """An equivalent order in which every subtree is one run."""
        steps = len(self.order)
        sizes, ends, result = new.ints(steps, 1), new.ints(steps, 0), new.ints(steps, 0)
        for step in range(steps):
            if self.parent[step] >= 0:
                sizes[self.parent[step]] += sizes[step]
        free = steps
        for step in range(steps - 1, -1, -1):
            if self.parent[step] < 0:
                end = free
                free -= sizes[step]
            else:
                end = ends[self.parent[step]]
                ends[self.parent[step]] -= sizes[step]
            result[end - 1], ends[step] = self.order[step], end - 1
        return result
