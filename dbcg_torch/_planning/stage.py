"""Compiles an elimination order into the index arrays that both engines run.

A *row* is one cell of a table, for all chains. Every operand lists its variables with the next
to be eliminated fastest, so a step reads runs of `cardinality` consecutive rows.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array, integers, owners, ranges, ranks
from .network import CellMap, Network, Scope, Walks, merge_nested


class StepRecord(NamedTuple):
    """Sums one variable out of the product of its operands. Mirrored in `kernel.c`."""

    variable: int
    cardinality: int
    separator_cells: int
    operands: int
    listeners: int  # the first so many operands want their beliefs
    first_index: int  # where its entries start in `Stage.index`
    message: int  # first row of the result
    first_leaf: int
    last_leaf: int
    first_stride: int  # the separator's variables in `Stage.strides`
    last_stride: int
    per_chain: int  # whether anything below it depends on the chains' states
    root: int
    level: int


class LeafRecord(NamedTuple):
    """A table sliced at the chains' states of its given variables. Mirrored in `kernel.c`."""

    row: int
    rows: int
    cell: int  # where its cells start in `Stage.leaf_cells`
    first_stride: int  # the given variables in `Stage.strides`
    last_stride: int
    slices: int  # the joint states of the given variables
    watched: int


@dataclass(frozen=True, eq=False)
class Stage:
    """One pass of elimination. All arrays are int32."""

    steps: Array  # (steps, fields of StepRecord), children before parents
    leaves: Array  # (leaves, fields of LeafRecord)
    index: Array  # for each step, (separator cells, operands): the first row of each run
    leaf_cells: Array  # the network cell of each leaf row, with its given variables at state 0
    strides: Array  # (entries, 2): a variable and its stride
    rows: int
    roots: list[tuple[Scope, int]]  # the scope and first row of each message that no step takes

    def step_field(self, name: str) -> Array:
        return self.steps[:, StepRecord._fields.index(name)].astype(np.int64)

    def leaf_field(self, name: str) -> Array:
        return self.leaves[:, LeafRecord._fields.index(name)].astype(np.int64)

    @property
    def cells(self) -> int:
        return int(self.step_field("cardinality") @ self.step_field("separator_cells"))


def compile_stage(
    network: Network, order: Sequence[int], *, conditioned: bool, watched: Container[int]
) -> Stage:
    """Eliminates `order`. Other variables are `conditioned` on, or else stay in the messages.

    Beliefs are gathered for the tables in `watched`.
    """
    position = {variable: place for place, variable in enumerate(order)}
    tables: list[list[int]] = [[] for _ in order]
    seen: set[int] = set()
    for place, variable in enumerate(order):
        tables[place] = [table for table in network.tables_of[variable] if table not in seen]
        seen.update(tables[place])

    def latest_first(variables: Sequence[int] | set[int]) -> list[int]:
        return sorted(variables, key=lambda v: position.get(v, len(order) + v), reverse=True)

    steps: list[StepRecord] = []
    leaves: list[LeafRecord] = []
    strides: list[tuple[int, int]] = []
    roots = []
    # What each step is sent: the sender's number, the message's first row, and its scope.
    inbox: list[list[tuple[int, int, list[int]]]] = [[] for _ in order]
    operand_walks, leaf_walks = Walks(network.cardinalities), Walks(network.cardinalities)
    rows = index_size = leaf_size = 0

    def allocate(scope: list[int]) -> int:
        """Rows aligned to a run, so that torch can view the buffer as a matrix of runs."""
        nonlocal rows
        first = rows + -rows % network.cells(scope[-1:])
        rows = first + network.cells(scope)
        return first

    for place, variable in enumerate(order):
        children = [steps[sender] for sender, _, _ in inbox[place]]
        operands = [(row, scope) for _, row, scope in inbox[place]]
        per_chain = any(child.per_chain for child in children)
        first_leaf = len(leaves)
        listeners = len(operands)
        for table in sorted(tables[place], key=lambda t: t not in watched):
            scope = network.scopes[table]
            layout = network.strides(scope)
            free = latest_first([v for v in scope if v in position or not conditioned])
            first_stride = len(strides)
            if len(free) < len(scope):
                strides += [(v, layout[v]) for v in scope if v not in position]
                per_chain = True
            row = allocate(free)
            slices = network.cells(scope) // (rows - row)
            given = first_stride, len(strides), slices
            leaves.append(LeafRecord(row, rows - row, leaf_size, *given, table in watched))
            leaf_size += rows - row
            leaf_walks.add(int(network.starts[table]), free, layout)
            operands.append((row, free))
            listeners += table in watched

        separator = latest_first({v for _, scope in operands for v in scope[:-1]})
        for row, operand_scope in operands:
            operand_walks.add(row, separator, network.strides(operand_scope))
        message = allocate(separator)
        parent = position.get(separator[-1]) if separator else None
        if parent is None:
            roots.append((tuple(separator), message))
        else:
            inbox[parent].append((place, message, separator))
        strides += network.strides(separator).items()
        steps.append(
            StepRecord(
                variable=variable,
                cardinality=network.cardinalities[variable],
                separator_cells=rows - message,
                operands=len(operands),
                listeners=listeners,
                first_index=index_size,
                message=message,
                first_leaf=first_leaf,
                last_leaf=len(leaves),
                first_stride=len(strides) - len(separator),
                last_stride=len(strides),
                per_chain=per_chain,
                root=parent is None,
                level=max((child.level + 1 for child in children), default=0),
            )
        )
        index_size += (rows - message) * len(operands)

    return Stage(
        np.array(steps, np.int32).reshape(-1, len(StepRecord._fields)),
        np.array(leaves, np.int32).reshape(-1, len(LeafRecord._fields)),
        _interleave(operand_walks.enumerate(), steps),
        leaf_walks.enumerate().astype(np.int32),
        np.array(strides, np.int32).reshape(-1, 2),
        rows,
        roots,
    )


def _interleave(by_operand: Array, steps: list[StepRecord]) -> Array:
    """Transposes each step's (operands, separator cells) block."""
    counts = integers([step.operands for step in steps])
    of_step = owners(counts)
    cells = integers([step.separator_cells for step in steps])[of_step]
    first = integers([step.first_index for step in steps])[of_step] + ranks(counts)
    index = np.empty(len(by_operand), np.int32)
    index[np.repeat(first, cells) + ranks(cells) * np.repeat(counts[of_step], cells)] = by_operand
    return index


@dataclass(frozen=True, eq=False)
class Reduction:
    """Sums some variables out of `source`, which leaves `network`."""

    source: Network
    stage: Stage
    network: Network
    cell_map: CellMap  # reads the source's cells followed by the stage's rows
    carriers: frozenset[int]  # the tables of `network` whose beliefs the lost variables need


def plan_reduction(source: Network, order: Sequence[int]) -> Reduction:
    stage = compile_stage(source, order, conditioned=False, watched=range(len(source.scopes)))
    gone = set(order)
    kept = [table for table, scope in enumerate(source.scopes) if gone.isdisjoint(scope)]
    rest = Network(
        source.cardinalities, [source.scopes[t] for t in kept] + [scope for scope, _ in stage.roots]
    )
    firsts = [*source.starts[kept], *(source.size + row for _, row in stage.roots)]
    cells = ranges(integers(firsts), rest.sizes)
    network, cell_map = merge_nested(rest, cells, source.size + stage.rows)
    fed = cell_map.target[cell_map.source >= source.size]
    carriers = np.unique(np.searchsorted(network.starts, fed, side="right") - 1)
    return Reduction(source, stage, network, cell_map, frozenset(carriers.tolist()))
