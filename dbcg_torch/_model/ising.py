"""Ising models, written as couplings and fields."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, index_on
from .._errors import InputError
from .._runtime.transforms import as_array, eager, first_flagged, is_transformed
from .factors import FactorStack
from .model import Model
from .tensors import as_floats

SPIN_NAMES = ("-1", "+1")


@eager
def ising(couplings: Any, fields: Any = None, edges: Any = None) -> Model:
    """Builds the `Model` whose log score is the sum of J·s·s over pairs, plus that of h·s.

    Each spin s has the states "-1" and "+1", so it is twice its state's index, less 1. Tensors keep
    their gradients and batch axes.

    Args:
        couplings: J. With `edges`, of shape (*batch, edges), or one number. Without, a matrix of
            shape (*batch, spins, spins), dense or sparse, and symmetric or triangular. Each pair
            counts once, and the diagonal must be zero.
        fields: h, of shape (*batch, spins), or one number.
        edges: The pairs, as indices of shape (edges, 2).

    Example:
        >>> model = dbcg.ising(0.5, fields=[1.0, 0.0, 0.0], edges=[(0, 1), (1, 2)])
        >>> model.states(0), model.log_score([1, 1, 0]).item()
        (('-1', '+1'), 1.0)
    """
    tensors = [given for given in (couplings, fields) if isinstance(given, Tensor)]
    couplings = _finite(_from_scipy(couplings), "couplings", tensors)
    fields = None if fields is None else _finite(fields, "fields", tensors)
    if edges is None:
        count, (pairs, couplings) = _side(couplings), _read_matrix(couplings)
    else:
        pairs = _checked_edges(edges)
        count = max([int(pairs.max(initial=0)) + 1, *(() if fields is None else fields.shape[-1:])])
    spin = couplings.new_tensor([-1.0, 1.0])
    agreement = _one_each(couplings, len(pairs), "couplings", "edges")[..., None, None]
    factors = [FactorStack(pairs, agreement * spin[:, None] * spin)]
    if fields is not None:
        pulls = _one_each(fields, count, "fields", "spins")[..., None]
        factors.append(FactorStack(np.arange(count), torch.cat([-pulls, pulls], -1)))
    return Model([2] * count, factors, states=[SPIN_NAMES] * count)


def _from_scipy(matrix: Any) -> Any:
    if not hasattr(matrix, "tocoo"):
        return matrix
    entries = matrix.tocoo()
    places = torch.from_numpy(np.stack([entries.row, entries.col]))
    values = as_floats(entries.data, "couplings")
    return torch.sparse_coo_tensor(places, values, entries.shape, check_invariants=True)


def _finite(given: Any, what: str, tensors: list[Tensor]) -> Tensor:
    """Plain numbers take the device and dtype of the `tensors` beside them."""
    values = as_floats(given, what)
    if tensors and not isinstance(given, Tensor):
        values = values.to(as_floats(tensors[0], what))
    if values.layout != torch.strided:
        values = values.to_sparse_coo().coalesce()
    if _anywhere(~(values.values() if values.is_sparse else values).isfinite()):
        raise InputError(f"{what} must be finite numbers")
    return values


def _checked_edges(edges: Any) -> Array:
    try:
        pairs = as_array(edges) if isinstance(edges, Tensor) else np.asarray(edges)
    except ValueError:
        raise InputError("edges must be integers of shape (edges, 2)") from None
    if pairs.size and (pairs.shape[1:] != (2,) or pairs.dtype.kind not in "iu"):
        raise InputError(f"edges must be integers of shape (edges, 2), not {pairs.shape}")
    pairs = pairs.reshape(-1, 2).astype(np.int64)
    if (wrong := (pairs[:, 0] == pairs[:, 1]) | (pairs.min(1, initial=0) < 0)).any():
        edge = tuple(pairs[wrong.argmax()].tolist())
        raise InputError(f"an edge joins two different spins, numbered from 0; {edge} does not")
    return pairs


def _one_each(values: Tensor, count: int, what: str, unit: str) -> Tensor:
    values = torch.atleast_1d(values.to_dense() if values.is_sparse else values)
    if values.shape[-1] not in (1, count):
        shape = tuple(values.shape)
        raise InputError(
            f"the last axis of {what} is over the {count} {unit}, but they are {shape}"
        )
    return values


def _side(matrix: Tensor) -> int:
    if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
        shape = tuple(matrix.shape)
        raise InputError(f"without edges, couplings must be a square matrix, not of shape {shape}")
    return matrix.shape[-1]


def _read_matrix(matrix: Tensor) -> tuple[Array, Tensor]:
    """The pairs, and their couplings. A gradient keeps a matrix symmetric, or triangular."""
    pairs, upper, lower, diagonal = (_sparse_halves if matrix.is_sparse else _dense_halves)(matrix)
    if _anywhere(diagonal != 0):
        raise InputError("the diagonal of the couplings must be zero; give fields separately")
    sizes = upper.abs() + lower.abs()
    typical = sizes.sum(-1, keepdim=True) / max(len(pairs), 1)
    rounding = 4 * torch.finfo(matrix.dtype).eps * (sizes + typical)
    is_symmetric = ((upper - lower).abs() <= rounding).all(-1, keepdim=True)
    is_upper, is_lower = ((half == 0).all(-1, keepdim=True) for half in (lower, upper))
    if _anywhere(~(is_symmetric | is_upper | is_lower)):
        raise InputError(
            "a matrix of couplings must be symmetric or triangular, since each pair counts once"
        )
    return pairs, torch.where(is_symmetric, (upper + lower) / 2, upper.where(is_upper, lower))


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
    return np.stack(np.divmod(keys, side), 1), upper, lower, values[~kept]


def _anywhere(flags: Tensor) -> bool:
    return first_flagged(flags.any()[None]) is not None
