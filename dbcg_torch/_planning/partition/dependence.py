"""The dependence D between pairs of variables, and the paper's scores built on it."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, Ragged, boundaries, flags


@dataclass(frozen=True, eq=False)
class Dependence:
    """D for each measured pair, listed once. Other pairs count as independent."""

    variables: int
    pairs: Array  # (2, pairs)
    values: Array  # (pairs,)

    @classmethod
    def unknown(cls, variables: int) -> "Dependence":
        return cls(variables, np.zeros((2, 0), np.int64), np.zeros(0))

    def rows(self) -> tuple[Ragged, Array]:
        """Each variable's partners, and its dependence on each."""
        first, other = np.concatenate([self.pairs, self.pairs[::-1]], axis=1)
        order = np.argsort(first.astype(np.min_scalar_type(self.variables)), kind="stable")
        bounds = boundaries(np.bincount(first, minlength=self.variables))
        return Ragged(other[order], bounds), np.tile(self.values, 2)[order]

    def among(self, variables: Array) -> "Dependence":
        kept = flags(self.variables, variables)[self.pairs].all(0)
        return Dependence(self.variables, self.pairs[:, kept], self.values[kept])

    def matrix(self) -> Array:
        matrix = np.zeros((self.variables, self.variables), np.float32)
        matrix[tuple(self.pairs)] = matrix[tuple(self.pairs[::-1])] = self.values
        return matrix

    def omega(self, blocks: Ragged) -> float:
        """Eq. 1: the dependence inside blocks, each pair counted once, over the block count."""
        label = -1 - np.arange(self.variables)
        label[blocks.values] = blocks.owners
        first, second = label[self.pairs]
        return float(self.values[first == second].sum()) / max(len(blocks), 1)

    def psi(self, collapsed: Array) -> float:
        """Eq. 2: each collapsed variable's mean dependence on those present at its turn."""
        turn = np.full(self.variables, len(collapsed))
        turn[collapsed] = np.arange(len(collapsed))
        earlier = turn[self.pairs].min(0)
        counted = earlier < len(collapsed)
        return float((self.values[counted] / (self.variables - earlier[counted])).sum())
