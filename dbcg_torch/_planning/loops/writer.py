"""Writes the records and index arrays of a stage. `stage.py` says what they mean."""

from typing import Any

import numpy as np

from . import buffers as new
from .buckets import Buckets
from .buffers import Flags, Ints

_LONGEST_SCOPE = 64  # of variables with two states or more


class StageWriter:
    """`fields` has the first row of each variable's field, or -1. A step runs as a matrix product
    where `matrices` names a table.
    """

    def __init__(
        self, buckets: Buckets, network: Any, watched: Flags, fields: Ints, matrices: Ints
    ) -> None:
        self._buckets, self._watched, self._fields = buckets, watched, fields
        self._matrices = matrices
        self._starts, self._table_strides = network.starts, network.strides
        self._sizes = network.cardinalities
        self._stride_of, self._frame = new.ints(len(self._sizes), 0), new.ints(_LONGEST_SCOPE, 0)
        self._message, self._per_chain = new.ints(len(matrices), 0), new.ints(len(matrices), 0)

    def write(self) -> tuple[Any, ...]:
        """Returns the five arrays, and the number of rows."""
        leaves, index, leaf_cells, strides = self._upper_bounds()
        self._steps = np.empty((len(self._matrices), 19), np.int32)
        self._leaves = np.empty((leaves, 7), np.int32)
        self._strides = np.empty((strides, 2), np.int32)
        self._index, self._leaf_cells = np.empty(index, np.int32), np.empty(leaf_cells, np.int32)
        self._rows = self._cells = self._leaf = self._entry = self._leaf_cell = self._stride = 0
        for step in range(len(self._matrices)):
            self._write_step(step)
        return (
            np.asarray(self._steps),
            np.asarray(self._leaves)[: self._leaf],
            np.asarray(self._index)[: self._entry],
            np.asarray(self._leaf_cells)[: self._leaf_cell],
            np.asarray(self._strides)[: self._stride],
            self._rows,
        )

    def _upper_bounds(self) -> tuple[int, int, int, int]:
        b, steps = self._buckets, len(self._matrices)
        index = leaf_cells = 0
        strides = b.separator_bounds[steps]
        for step in range(steps):
            cells = int(b.separator_cells[step]) if self._matrices[step] < 0 else 1
            index += (b.operands[step] + 1) * cells
            leaf_cells += self._sizes[b.order[step]]
            for at in range(b.table_bounds[step], b.table_bounds[step + 1]):
                table, rows = b.tables[at], 1
                for member in range(b.bounds[table], b.bounds[table + 1]):
                    if b.is_free(b.members[member]):
                        rows *= self._sizes[b.members[member]]
                    else:
                        strides += 1
                leaf_cells += rows if table != self._matrices[step] else 0
        return b.table_bounds[steps] + steps, index, leaf_cells, strides

    def _write_step(self, step: int) -> None:
        b, matrix = self._buckets, self._matrices[step]
        v, first_row, first_leaf = b.order[step], self._rows, self._leaf
        self._step, self._operand = step, 0
        self._operands = b.operands[step] + (self._fields[v] >= 0) - (matrix >= 0)
        child = b.first_child[step]
        while child >= 0:
            self._per_chain[step] |= self._per_chain[child]
            self._add_operand(self._message[child], self._frame_of(child))
            child = b.sibling[child]
        if self._fields[v] >= 0:
            self._write_field(v)
        self._write_leaves(step, 1)
        listeners = self._operand
        self._write_leaves(step, 0)

        count, first_stride = self._frame_of(step), self._stride
        cells = self._set_strides(count)
        for i in range(count):
            self._add_stride(self._frame[i], self._stride_of[self._frame[i]])
        self._clear_strides(count)
        self._message[step] = self._allocate(cells, count)

        s = self._steps
        s[step, 0], s[step, 1], s[step, 2] = v, self._sizes[v], cells
        s[step, 3], s[step, 4], s[step, 5] = self._operands, listeners, self._entry
        s[step, 6], s[step, 7], s[step, 8] = self._message[step], first_leaf, self._leaf
        s[step, 9], s[step, 10], s[step, 11] = first_stride, self._stride, self._per_chain[step]
        s[step, 12], s[step, 13] = b.parent[step] < 0, b.level[step]
        s[step, 14], s[step, 15] = first_row, self._cells
        s[step, 16], s[step, 17], s[step, 18] = -1, 0, 0
        if matrix >= 0:
            s[step, 16], s[step, 18] = self._starts[matrix], self._watched[matrix]
            s[step, 17] = b.members[b.bounds[matrix]] == v
        self._entry += self._operands * (1 if matrix >= 0 else cells)
        self._cells += 2 * self._sizes[v] + cells + 1 if matrix >= 0 else cells * self._sizes[v]

    def _write_leaves(self, step: int, watched: int) -> None:
        b = self._buckets
        for at in range(b.table_bounds[step], b.table_bounds[step + 1]):
            if self._watched[b.tables[at]] == watched and b.tables[at] != self._matrices[step]:
                self._write_leaf(b.tables[at])

    def _write_leaf(self, table: int) -> None:
        b, first_stride = self._buckets, self._stride
        count, rows, slices = 0, 1, 1
        for at in range(b.bounds[table], b.bounds[table + 1]):
            v = b.members[at]
            if b.is_free(v):
                place = count
                while place and b.sooner(self._frame[place - 1], v):
                    self._frame[place] = self._frame[place - 1]
                    place -= 1
                self._frame[place], self._stride_of[v] = v, self._table_strides[at]
                count += 1
                rows *= self._sizes[v]
            else:
                self._add_stride(v, self._table_strides[at])
                slices *= self._sizes[v]
        self._leaf_cells[self._leaf_cell] = self._starts[table]
        cells = 1
        for place in range(count - 1, -1, -1):
            cells = self._extend(self._leaf_cells, self._leaf_cell, 1, cells, self._frame[place])
        self._add_leaf(count, rows, first_stride, slices, self._watched[table])

    def _write_field(self, v: int) -> None:
        for state in range(self._sizes[v]):
            self._leaf_cells[self._leaf_cell + state] = self._fields[v] + state - 1 if state else -1
        self._frame[0] = v
        self._add_leaf(1, self._sizes[v], self._stride, 0, 1)

    def _add_leaf(
        self, count: int, rows: int, first_stride: int, slices: int, watched: int
    ) -> None:
        row, leaf, leaves = self._allocate(rows, count), self._leaf, self._leaves
        leaves[leaf, 0], leaves[leaf, 1], leaves[leaf, 2] = row, rows, self._leaf_cell
        leaves[leaf, 3], leaves[leaf, 4] = first_stride, self._stride
        leaves[leaf, 5], leaves[leaf, 6] = slices, watched
        self._leaf += 1
        self._leaf_cell += rows
        self._per_chain[self._step] |= slices != 1
        self._add_operand(row, count)

    def _add_operand(self, row: int, count: int) -> None:
        """Where each separator cell reads the operand whose scope is in the domain."""
        b, step, first = self._buckets, self._step, self._entry + self._operand
        self._set_strides(count)
        self._index[first] = row
        cells = 1
        if self._matrices[step] < 0:
            for at in range(b.separator_bounds[step + 1] - 1, b.separator_bounds[step] - 1, -1):
                cells = self._extend(self._index, first, self._operands, cells, b.separators[at])
        self._clear_strides(count)
        self._operand += 1

    def _extend(self, walk: Any, first: int, gap: int, cells: int, v: int) -> int:
        """Repeats a walk of `cells` entries for each further state of `v`."""
        for at in range(cells, cells * self._sizes[v]):
            walk[first + at * gap] = walk[first + (at - cells) * gap] + self._stride_of[v]
        return cells * self._sizes[v]

    def _frame_of(self, step: int) -> int:
        b = self._buckets
        count = b.separator_bounds[step + 1] - b.separator_bounds[step]
        for i in range(count):
            self._frame[i] = b.separators[b.separator_bounds[step] + i]
        return count

    def _set_strides(self, count: int) -> int:
        cells = 1
        for i in range(count - 1, -1, -1):
            self._stride_of[self._frame[i]] = cells
            cells *= self._sizes[self._frame[i]]
        return cells

    def _clear_strides(self, count: int) -> None:
        for i in range(count):
            self._stride_of[self._frame[i]] = 0

    def _add_stride(self, v: int, stride: int) -> None:
        self._strides[self._stride, 0], self._strides[self._stride, 1] = v, stride
        self._stride += 1

    def _allocate(self, rows: int, count: int) -> int:
        """Rows aligned to a run, so that torch can view the buffer as a matrix of runs."""
        run = self._sizes[self._frame[count - 1]] if count else 1
        first = (self._rows + run - 1) // run * run
        self._rows = first + rows
        return first
