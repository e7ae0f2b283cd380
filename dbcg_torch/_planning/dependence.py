"""The dependence D between pairs of variables, and the paper's scores built on it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, boundaries, integers


@dataclass(frozen=True, eq=False)
class Dependence:
    """D for each measured pair, listed once. Other pairs count as independent."""

    variables: int
    pairs: Array  # (2, pairs)
    values: Array  # (pairs,)

    @classmethod
    def unknown(cls, variables: int) -> "Dependence":
        return cls(variables, np.zeros((2, 0), np.int64), np.zeros(0))

    def rows(self) -> list[tuple[Array, Array]]:
        """For each variable, its partners and its dependence on each."""
        own, other = np.concatenate([self.pairs, self.pairs[::-1]], axis=1)
        order = np.argsort(own.astype(np.min_scalar_type(self.variables)), kind="stable")
        cuts = boundaries(np.bincount(own, minlength=self.variables))[1:-1]
        values = np.tile(self.values, 2)[order]
        return list(zip(np.split(other[order], cuts), np.split(values, cuts), strict=True))

    def among(self, variables: Collection[int]) -> "Dependence":
        inside = np.zeros(self.variables, bool)
        inside[integers(list(variables))] = True
        kept = inside[self.pairs].all(0)
        return Dependence(self.variables, self.pairs[:, kept], self.values[kept])

    def omega(self, blocks: Sequence[Sequence[int]]) -> float:
        """Eq. 1: the dependence inside blocks, each pair counted once, over the block count."""
        label = -1 - np.arange(self.variables)
        for number, block in enumerate(blocks):
            label[list(block)] = number
        first, second = label[self.pairs]
        return float(self.values[first == second].sum()) / max(len(blocks), 1)

    def psi(self, collapsed: Sequence[int]) -> float:
        """Eq. 2: each collapsed variable's mean dependence on those present at its turn."""
        turn = np.full(self.variables, len(collapsed))
        turn[integers(collapsed)] = np.arange(len(collapsed))
        earlier = turn[self.pairs].min(0)
        counted = earlier < len(collapsed)
        return float((self.values[counted] / (self.variables - earlier[counted])).sum())
