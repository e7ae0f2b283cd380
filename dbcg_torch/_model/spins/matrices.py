"""Square matrices, dense or sparse, as the pairs that they join."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array, index_on
from ..._errors import InputError
from ..._runtime.transforms import as_array, first_flagged, is_transformed
from ..factors import Factor, FactorStack
from ..tensors import as_floats


def from_scipy(matrix: Any) -> Any:
    if not hasattr(matrix, "tocoo"):
        return matrix
    entries = matrix.tocoo()
    places = torch.from_numpy(np.stack([entries.row, entries.col]))
    values = as_floats(entries.data, "couplings")
    return torch.sparse_coo_tensor(places, values, entries.shape, check_invariants=True)


def finite(given: Any, what: str, beside: Any = None) -> Tensor:
    """Plain numbers take the device and dtype of a tensor `beside` them."""
    values = as_floats(given, what)
    if isinstance(beside, Tensor) and not isinstance(given, Tensor):
        values = values.to(as_floats(beside, what))
    if values.layout != torch.strided:
        values = values.to_sparse_coo().coalesce()
    if anywhere(~(values.values() if values.is_sparse else values).isfinite()):
        raise InputError(f"{what} must be finite numbers")
    return values


def side_of(matrix: Tensor, what: str) -> int:
    if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
        shape = tuple(matrix.shape)
        raise InputError(f"{what} must be a square matrix, not of shape {shape}")
    return matrix.shape[-1]


def halves(matrix: Tensor) -> tuple[Array, Tensor, Tensor, Tensor]:
    """The pairs that it joins, their entries above and below the diagonal, and the diagonal."""
    return (_sparse_halves if matrix.is_sparse else _dense_halves)(matrix)


def _dense_halves(matrix: Tensor) -> tuple[Array, Tensor, Tensor, Tensor]:
    """A coupling of zero makes no edge, unless it is being learned."""
    joined = np.ones(matrix.shape[-2:], bool)
    if not (matrix.requires_grad or is_transformed(matrix)):
        joined = as_array((matrix != 0).reshape(-1, *joined.shape).any(0))
    pairs = np.argwhere(np.triu(joined | joined.T, 1))
    first, second = index_on(matrix.device, pairs.T)
    return pairs, matrix[..., first, second], matrix[..., second, first], matrix.diagonal(0, -2, -1)


def _sparse_halves(matrix: Tensor) -> tuple[Array, Tensor, Tensor, Tensor]:
    *batch, rows, columns = as_array(matrix.indices())
    values, side, apart = matrix.values(), matrix.shape[-1], rows != columns
    keys = np.minimum(rows, columns) * side + np.maximum(rows, columns)
    keys, pair = np.unique(keys[apart], return_inverse=True)
    places = (rows > columns)[apart], *(axis[apart] for axis in batch), pair
    index = tuple(index_on(matrix.device, axis) for axis in places)
    kept = torch.from_numpy(apart).to(matrix.device)
    upper, lower = values.new_zeros(2, *matrix.shape[:-2], len(keys)).index_put(index, values[kept])
    own = tuple(index_on(matrix.device, axis[~apart]) for axis in (*batch, rows))
    diagonal = values.new_zeros(matrix.shape[:-1]).index_put(own, values[~kept])
    return np.stack(np.divmod(keys, side), 1), upper, lower, diagonal


def pair_factors(
    pairs: Array, couplings: Tensor, values: tuple[float, float]
) -> list[Factor | FactorStack]:
    """Each coupling times the `values` of its two variables' states."""
    each = couplings.new_tensor(values)
    stack = FactorStack(pairs, couplings[..., None, None] * each[:, None] * each)
    if len(pairs) or couplings.dim() == 1:
        return [stack]
    return [stack, Factor((), 0 * couplings.sum(-1))]  # an empty stack holds no batch


def anywhere(flags: Tensor) -> bool:
    return first_flagged(flags.any()[None]) is not None
