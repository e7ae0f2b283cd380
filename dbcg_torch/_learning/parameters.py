"""The tables that EM learns, each as rows of probabilities."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._arrays import Array
from .._model.model import Model
from .._model.tensors import float64_device
from .._model.wide.noisy import NoisyMax, log_at_most
from .._sequences.tables import Table


@dataclass(frozen=True, eq=False)
class Parameter:
    """One table, which some factors share. Its rows are (..., states), and each sums to 1."""

    factors: list[int]
    tables: list[Table]  # of those

    @classmethod
    def all_of(cls, model: Model, fixed: Collection[int]) -> list["Parameter"]:
        """But those of the `fixed` variables."""
        tables, sharing = Table.all_of(model), dict[int, list[int]]()
        for number, factor in enumerate(model.factors):
            if len(tables[number].owners):
                sharing.setdefault(id(factor.log_values), []).append(number)
        found = [
            (_Noisy if isinstance(model.factors[numbers[0]], NoisyMax) else cls)(
                numbers, [tables[n] for n in numbers]
            )
            for numbers in sharing.values()
        ]
        return [each for each in found if not np.isin(each.owners, [*fixed]).any()]

    @property
    def owners(self) -> Array:
        return np.concatenate([table.owners for table in self.tables])

    def start(self) -> Tensor:
        return self._given.exp().movedim(self._axis, -1)

    def log_values(self, rows: Tensor) -> Tensor:
        return rows.log().movedim(-1, self._axis)

    def probes(self, like: Tensor, sizes: Array) -> list[Table]:
        """Constant tables, whose gradients the counts need."""
        return []

    def counts(self, rows: Tensor, gradient: Tensor, *of_probes: Tensor) -> Tensor:
        """How often each entry is expected to have been used, from gradients of log Z."""
        return gradient.movedim(self._axis, -1)

    @property
    def _given(self) -> Tensor:
        values = self.tables[0].values.detach()
        return values.to(float64_device(values.device)).double()

    @property
    def _axis(self) -> int:
        return self.tables[0].scopes[0].tolist().index(self.tables[0].owners[0])


class _Noisy(Parameter):
    """A row has the probability of each level, for one state of one parent or for the leak."""

    def start(self) -> Tensor:
        return (
            pad(self._given.exp(), (0, 1), value=1)
            .diff(prepend=self._given[:, :1].new_zeros(len(self._given), 1))
            .clamp(min=0)
        )

    def log_values(self, rows: Tensor) -> Tensor:
        above = rows.flip(1).cumsum(1).flip(1)[:, 1:]
        return log_at_most(above.where(rows.cumsum(1)[:, :-1] > 0, 1))

    def probes(self, like: Tensor, sizes: Array) -> list[Table]:
        """They count the states of each parent, and then of the node."""
        scopes = np.concatenate([table.scopes for table in self.tables])
        return [
            Table(
                column[:, None], self.owners, like.new_zeros(sizes[column[0]]).requires_grad_(), 1
            )
            for column in scopes.T
        ]

    def counts(self, rows: Tensor, gradient: Tensor, *of_probes: Tensor) -> Tensor:
        """The likelihood is linear in a row's sums up to each level. The last sum, which is 1, has
        no term, so its share of the row's uses is whatever the others leave.
        """
        uses = torch.cat([*of_probes[:-1], of_probes[-1].sum()[None]])
        shares = torch.cat([gradient, (uses - gradient.sum(1))[:, None]], 1)
        sums = rows.cumsum(1)
        return (rows * (shares / sums).where(sums > 0, 0).flip(1).cumsum(1).flip(1)).clamp(min=0)


def maximised(rows: Tensor, counts: Tensor, prior: float) -> Tensor:
    """Zeros stay zeros, and a row that nothing speaks of stays as it is."""
    counts = (counts.clamp(min=0) + prior) * (rows > 0)
    totals = counts.sum(-1, keepdim=True)
    return (counts / totals).where(totals > 0, rows)


def drawn_like(rows: Tensor, generator: torch.Generator) -> Tensor:
    """Uniformly, among the rows with the same zeros."""
    return maximised(rows, torch.empty_like(rows).exponential_(generator=generator), 0)
