"""The factors of a Bayesian network, each with the variable that it belongs to."""

import copy
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, integers
from .._model.factors import Factor, FactorStack
from .._model.kinds import AnyFactor
from .._model.model import Model
from .._model.wide.factor import WideFactor


class Table(NamedTuple):
    """A factor of any kind, as a stack. It counts only while its owner is part of a sequence."""

    scopes: Array  # (copies, arity)
    owners: Array  # (copies,)
    values: Tensor  # (*batch, *the shape of one copy's)
    axes: int  # of one copy's values
    wide: WideFactor | None = None

    @classmethod
    def all_of(cls, model: Model) -> list[Self]:
        assert model._tables_of is not None
        owners = np.zeros((len(model.factors), 1), int)
        owners[integers(model._tables_of), 0] = np.arange(len(model.cardinalities))
        return [cls._of(*each) for each in zip(model.factors, owners, strict=True)]

    @classmethod
    def _of(cls, factor: AnyFactor, owner: Array) -> Self:
        values = factor.log_values
        if isinstance(factor, WideFactor):
            return cls(
                factor._scopes, owner, values, values.dim() - len(factor._batch_shape), factor
            )
        if isinstance(factor, Factor):
            return cls(integers([factor.scope]), owner, values, len(factor.scope))
        arity = factor.scopes.shape[1]  # a node over time, whose copies share their values
        return cls(factor.scopes, factor.scopes[:, -1], values.squeeze(-arity - 1), arity)

    @property
    def batch_shape(self) -> torch.Size:
        return self.values.shape[: self.values.dim() - self.axes]

    def where(self, kept: Array) -> "Table":
        return self._replace(scopes=self.scopes[kept], owners=self.owners[kept])

    def of_rows(self, rows: Tensor) -> "Table":
        """Its batch is flat, if it has one."""
        return self._replace(values=self.values[rows]) if self.batch_shape else self

    def factor(self, places: Array) -> AnyFactor:
        """Over the variables at these places."""
        scopes = places[self.scopes]
        if self.wide is None and len(scopes) == 1:
            return Factor(scopes[0].tolist(), self.values)
        if self.wide is None:
            return FactorStack(scopes, self.values.unsqueeze(-self.axes - 1))
        moved = copy.copy(self.wide)
        moved._inputs, moved._child, moved.log_values = (
            scopes[:, :-1],
            int(scopes[0, -1]),
            self.values,
        )
        return moved
