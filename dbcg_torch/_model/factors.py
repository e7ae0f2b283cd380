"""Log potentials: one table, or many of one shape."""

import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array
from .._errors import InputError
from .._pickling.stored import Stored
from .._runtime.transforms import as_array, eager
from .tensors import as_floats


class Factor(Stored):
    """A table of log potentials over some variables.

    The tensor is kept, not copied, so gradients reach it and in-place updates show in later calls.

    Args:
        scope: The indices of the variables.
        log_values: Of shape (*batch, *the scope's cardinalities). -inf is a hard zero.

    Example:
        >>> dbcg.Factor((0, 2), torch.zeros(5, 2, 3))  # a batch of five tables
        Factor(scope=(0, 2), shape=(5, 2, 3))
    """

    __slots__ = ("log_values", "scope")

    @eager
    def __init__(self, scope: Iterable[int], log_values: Any) -> None:
        try:
            self.scope = tuple(map(operator.index, scope))
        except TypeError:
            raise InputError(f"a scope is a sequence of variable indices, not {scope!r}") from None
        self.log_values = as_floats(log_values, "log_values")

    def __repr__(self) -> str:
        return f"Factor(scope={self.scope}, shape={tuple(self.log_values.shape)})"

    def _plain(self) -> dict[str, Any]:
        return {"scope": self.scope, "log_values": self.log_values}

    def _restore(self, plain: dict[str, Any]) -> None:
        self.scope, self.log_values = plain["scope"], plain["log_values"]


class FactorStack(Stored):
    """Many factors of one shape, such as all the edges of a grid.

    Args:
        scopes: Variable indices of shape (factors, arity), or (factors,) for unary factors.
        log_values: Of shape (*batch, factors, *cardinalities). With a factor axis of size 1, or
            with neither that nor a batch, all the factors share one table.

    Example:
        >>> dbcg.FactorStack([(0, 1), (1, 2), (2, 3)], torch.eye(2))  # a chain
        FactorStack(scopes=(3, 2), shape=(2, 2))
    """

    __slots__ = ("log_values", "scopes")

    @eager
    def __init__(self, scopes: Any, log_values: Any) -> None:
        try:
            indices = as_array(scopes) if isinstance(scopes, Tensor) else np.asarray(scopes)
        except ValueError:
            raise InputError("the scopes of a FactorStack must all have one length") from None
        if indices.ndim not in (1, 2) or (indices.size and indices.dtype.kind not in "iu"):
            raise InputError("the scopes of a FactorStack are integers of shape (factors, arity)")
        self.scopes: Array = (indices[:, None] if indices.ndim == 1 else indices).astype(np.int64)
        self.scopes.flags.writeable = False  # plans are found by it
        self.log_values = as_floats(log_values, "log_values")

    def __repr__(self) -> str:
        return f"FactorStack(scopes={self.scopes.shape}, shape={tuple(self.log_values.shape)})"

    def _plain(self) -> dict[str, Any]:
        return {"scopes": torch.from_numpy(self.scopes.copy()), "log_values": self.log_values}

    def _restore(self, plain: dict[str, Any]) -> None:
        FactorStack.__init__(self, **plain)
