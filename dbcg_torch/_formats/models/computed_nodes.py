"""pyAgrum's noisy and aggregating nodes as wide factors.

Its interface tells neither a node's kind nor its weights. So each form of wide factor is fitted to
a few of the node's rows, and kept if it then predicts many others.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from ..._arrays import Array, boundaries
from ..._model.wide.counts import CountNode
from ..._model.wide.factor import WideFactor
from ..._model.wide.noisy import NoisyMax

_MOST_SUMS = 10_000


def is_computed(table: Any) -> bool:
    return bool(table.memoryFootprint() < 8 * table.domainSize())


def as_wide_factor(table: Any, scope: list[int]) -> WideFactor | None:
    """`scope` has the parents, and then the child."""
    rows = _Rows(table)
    probes = _probes(rows.sizes)
    truth, states = np.stack([*map(rows, probes)]), np.zeros((len(probes), 1, max(scope) + 1), int)
    states = states.repeat(truth.shape[1], 1)
    states[..., scope[:-1]], states[..., scope[-1]] = probes[:, None], np.arange(truth.shape[1])
    for factor in itertools.chain(_maxima(rows, scope), _sums(rows, scope)):
        predicted = factor._log_score(torch.from_numpy(states))[..., 0].exp().numpy()
        if np.allclose(predicted, truth, rtol=1e-9, atol=1e-14):
            return factor
    return None


class _Rows:
    """Gives the child's distribution for some states of its parents."""

    def __init__(self, table: Any) -> None:
        import pyagrum

        self._table, self._place = table, pyagrum.Instantiation(table)
        self.parents = [table.variable(axis) for axis in range(table.nbrDim() - 1, 0, -1)]
        self.sizes = np.array([parent.domainSize() for parent in self.parents])
        self.levels = table.variable(0).domainSize()

    def __call__(self, states: Array) -> Array:
        for axis, state in enumerate(states[::-1].tolist(), 1):
            self._place.chgVal(axis, state)
        row = []
        for level in range(self.levels):
            self._place.chgVal(0, level)
            row.append(self._table.get(self._place))
        return np.array(row)


def _probes(sizes: Array) -> Array:
    """From each state that all parents can share, ever more of them change at random."""
    rng, probes = np.random.default_rng(0), []
    for shared in range(sizes.max()):
        for changed in [*range(len(sizes) + 1), *[1, 2, 3] * len(sizes)]:
            base = np.minimum(shared, sizes - 1)
            others = (base + 1 + rng.integers(np.maximum(sizes - 1, 1))) % sizes
            probes.append(np.where(rng.permutation(len(sizes)) < changed, others, base))
    return np.stack(probes)


def _maxima(rows: _Rows, scope: list[int]) -> Iterator[WideFactor]:
    """The child's states may rise or fall, and any state may be the one that pushes least."""
    upwards = np.arange(rows.levels)
    for levels, weakest in itertools.product((upwards, upwards[::-1]), range(rows.sizes.max())):
        base, parents = np.minimum(weakest, rows.sizes - 1), np.arange(len(rows.sizes))
        changed = (np.where(parents == p, s, base) for p in parents for s in range(rows.sizes[p]))
        at_most = np.stack([rows(states)[levels].cumsum() for states in (*changed, base)])
        *_, leak = at_most
        terms = np.divide(at_most[:-1], leak, np.ones_like(at_most[:-1]), where=leak > 0)
        peaks = np.maximum.reduceat(terms, boundaries(rows.sizes)[:-1])  # the base's are 1
        at_most = np.vstack([terms / peaks.repeat(rows.sizes, 0), leak * peaks.prod(0)])
        if rows.levels > 1:
            effects = np.diff(at_most.clip(max=1), prepend=0).clip(min=0)
            yield NoisyMax.of(scope, [*rows.sizes, rows.levels], levels, effects)


def _sums(rows: _Rows, scope: list[int]) -> Iterator[WideFactor]:
    """The parents that are in one state are counted, or else their numbers are added."""
    states = np.arange(rows.sizes.max())
    numbers = np.array([[_number(parent, state) for state in states] for parent in rows.parents])
    exists = states < rows.sizes[:, None]
    counts = ((states == state) * exists * 1.0 for state in states)
    for worths in (*counts, numbers - numbers.min(1, keepdims=True)):
        if (worths % 1 == 0).all() and worths.max(1).sum() < _MOST_SUMS:
            worths = worths.astype(np.int64)
            table = np.full((worths.max(1).sum() + 1, rows.levels), 1 / rows.levels)
            for total, example in _examples(worths, rows.sizes).items():
                table[total] = rows(np.array(example))
            yield CountNode(scope[:-1], scope[-1], worths, torch.from_numpy(table).log())


def _number(variable: Any, state: int) -> float:
    return float(variable.numerical(min(int(state), variable.domainSize() - 1)))


def _examples(worths: Array, sizes: Array) -> dict[int, list[int]]:
    """For each sum that can be reached, states that reach it."""
    found: dict[int, list[int]] = {0: []}
    for row, size in zip(worths.tolist(), sizes.tolist(), strict=True):
        found = {
            total + row[s]: [*states, s] for total, states in found.items() for s in range(size)
        }
    return found
