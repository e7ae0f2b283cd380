"""Ising models, written as couplings and fields."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array
from ..._errors import InputError
from ..._runtime.transforms import as_array, eager
from ..factors import FactorStack
from ..model import Model
from .matrices import anywhere, finite, from_scipy, halves, side_of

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
    couplings = finite(from_scipy(couplings), "couplings", tensors)
    fields = None if fields is None else finite(fields, "fields", tensors)
    if edges is None:
        count, (pairs, couplings) = side_of(couplings), _read_matrix(couplings)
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


def _read_matrix(matrix: Tensor) -> tuple[Array, Tensor]:
    """The pairs, and their couplings. A gradient keeps a matrix symmetric, or triangular."""
    pairs, upper, lower, diagonal = halves(matrix)
    if anywhere(diagonal != 0):
        raise InputError("the diagonal of the couplings must be zero; give fields separately")
    sizes = upper.abs() + lower.abs()
    typical = sizes.sum(-1, keepdim=True) / max(len(pairs), 1)
    rounding = 4 * torch.finfo(matrix.dtype).eps * (sizes + typical)
    is_symmetric = ((upper - lower).abs() <= rounding).all(-1, keepdim=True)
    is_upper, is_lower = ((half == 0).all(-1, keepdim=True) for half in (lower, upper))
    if anywhere(~(is_symmetric | is_upper | is_lower)):
        raise InputError(
            "a matrix of couplings must be symmetric or triangular, since each pair counts once"
        )
    return pairs, torch.where(is_symmetric, (upper + lower) / 2, upper.where(is_upper, lower))
