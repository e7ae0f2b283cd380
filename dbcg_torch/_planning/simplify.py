"""Shrinks a model without changing its distribution. Tables of one shape are handled together."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays import IMPOSSIBLE, Array, boundaries, integers, owners
from .network import CellMap, Network, merge_nested


class Contradiction(Exception):
    """No joint state has positive probability, in the batch row given if that is known."""

    def __init__(self, row: int = 0) -> None:
        self.row = row


@dataclass(frozen=True, eq=False)
class Simplified:
    network: Network
    cell_map: CellMap  # from the original's cells to those of `network`
    variables: Array  # the original index of each variable of `network`
    alive: Array  # (original states,): which ones are left


@dataclass(frozen=True, eq=False)
class _Stack:
    """Tables of one shape."""

    scopes: Array  # (tables, arity)
    cells: Array  # (tables, *shape)

    def along(self, axis: int, state_starts: Array) -> Array:
        """Each state on an axis as an index into all states, shaped to broadcast with `cells`."""
        shape = [-1] + [1] * self.scopes.shape[1]
        shape[axis + 1] = self.cells.shape[axis + 1]
        first = state_starts[self.scopes[:, axis], None]
        return (first + np.arange(shape[axis + 1])).reshape(shape)

    def within(self, alive: Array, state_starts: Array) -> Array:
        """Which cells use live states only."""
        mask = np.ones(self.cells.shape, bool)
        for axis in range(self.scopes.shape[1]):
            mask &= alive[self.along(axis, state_starts)]
        return mask


def simplify(network: Network, values: Array, keep_scopes: bool) -> Simplified:
    """Prunes unsupported states, drops fixed variables and idle axes, and merges nested scopes.

    `values` has shape (cells, models), and a state stays if any model supports it. `network` must
    have a unary table for each variable. With `keep_scopes` idle axes stay, so that beliefs still
    map back to every cell of the original.
    """
    state_starts = boundaries(network.cardinalities)
    stacks = list(_stacks(network))
    alive = _arc_consistency(stacks, values.max(axis=1) > IMPOSSIBLE, state_starts)
    counts = np.add.reduceat(alive, state_starts[:-1])
    variables = np.flatnonzero(counts > 1)
    renumbered = np.cumsum(counts > 1) - 1
    first_alive = np.zeros_like(alive)
    first_alive[np.flatnonzero(alive)[boundaries(counts)[:-1]]] = True

    scopes: list[tuple[int, ...]] = []
    sources = []
    for stack in stacks:
        kept = stack.within(alive, state_starts)
        axes = counts[stack.scopes] > 1
        if not keep_scopes and axes.shape[1] > 1:
            tables = values[stack.cells]
            for axis in range(axes.shape[1]):
                idle = _is_idle(tables, kept, axis)
                axes[:, axis] &= ~idle
                kept[idle] &= first_alive[stack.along(axis, state_starts)][idle]
        named = np.where(axes, renumbered[stack.scopes], -1).tolist()
        scopes += [tuple(v for v in scope if v >= 0) for scope in named]
        sources.append(stack.cells[kept])
    sliced = Network(counts[variables].tolist(), scopes)
    merged, cell_map = merge_nested(sliced, np.concatenate(sources), network.size)
    return Simplified(merged, cell_map, variables, alive)


def _stacks(network: Network) -> Iterator[_Stack]:
    cardinalities = network.cardinalities
    by_shape = defaultdict(list)
    for scope, start in zip(network.scopes, network.starts.tolist(), strict=False):
        # One-state axes change no offset, and could exceed numpy's limit on dimensions.
        axes = [v for v in scope if cardinalities[v] > 1]
        by_shape[tuple(cardinalities[v] for v in axes)].append((start, *axes))
    for shape, tables in by_shape.items():
        rows = integers(tables)
        cells = rows[:, :1] + np.arange(int(np.prod(shape)))
        yield _Stack(rows[:, 1:], cells.reshape(-1, *shape))


def _arc_consistency(stacks: list[_Stack], support: Array, state_starts: Array) -> Array:
    """Removes states that no positive cell of some table uses, until none is left to remove."""
    state_owners = owners(np.diff(state_starts))
    alive = np.ones(len(state_owners), bool)
    constraints = []
    for stack in stacks:
        has_zeros = ~support[stack.cells].reshape(len(stack.cells), -1).all(1)
        if has_zeros.any():
            constraints.append(_Stack(stack.scopes[has_zeros], stack.cells[has_zeros]))
    changed = np.ones(len(state_starts) - 1, bool)
    while changed.any():
        before = alive.copy()
        for stack in constraints:
            touched = changed[stack.scopes].any(1)
            if not touched.any():
                continue
            active = _Stack(stack.scopes[touched], stack.cells[touched])
            allowed = support[active.cells] & active.within(alive, state_starts)
            for axis in range(active.scopes.shape[1]):
                others = tuple(a for a in range(1, allowed.ndim) if a != axis + 1)
                alive[active.along(axis, state_starts)[~allowed.any(others, keepdims=True)]] = False
        changed[:] = False
        changed[state_owners[before != alive]] = True
    if not np.logical_or.reduceat(alive, state_starts[:-1]).all():
        raise Contradiction
    return alive


def _is_idle(tables: Array, kept: Array, axis: int) -> Array:
    """For each of `tables`, (tables, *shape, models): whether its kept cells ignore an axis."""
    highest = np.where(kept[..., None], tables, -np.inf).max(axis + 1, keepdims=True)
    differs = kept[..., None] & (tables != highest)
    return ~differs.reshape(len(tables), -1).any(1)
