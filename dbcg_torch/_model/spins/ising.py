"""Ising models, written as couplings and fields."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array
from ..._errors import InputError
from ..._runtime.transforms import eager
from ..factors import FactorStack
from ..model import Model
from .labels import labelled_model, read_edges, read_fields, read_frame
from .matrices import anywhere, finite, from_scipy, halves, pair_factors, side_of

SPIN_NAMES = ("-1", "+1")
_QUBO = "; if this is a QUBO, over bits of 0 and 1, use dbcg.qubo"


@eager
def ising(couplings: Any, fields: Any = None, edges: Any = None) -> Model:
    """Builds the `Model` whose log score is the sum of J·s·s over pairs, plus that of h·s.

    Each spin s has the states "-1" and "+1", so it is twice its state's index, less 1. Tensors keep
    their gradients and batch axes. Labels, where there are any, name the spins and pair them up.

    Args:
        couplings: J. With `edges`, of shape (*batch, edges), or one number. Without, a matrix of
            shape (*batch, spins, spins): dense, sparse or a frame, and symmetric or triangular.
            Each pair counts once, and the diagonal must be zero.
        fields: h, of shape (*batch, spins), or one number, or a series or mapping by label.
        edges: Pairs of indices or of names, of shape (edges, 2), or a networkx graph. Each one that
            is listed counts, so list an edge in one direction only.

    Example:
        >>> model = dbcg.ising(0.5, fields=[1.0, 0.0, 0.0], edges=[(0, 1), (1, 2)])
        >>> model.states(0), model.log_score([1, 1, 0]).item()
        (('-1', '+1'), 1.0)
    """
    given = couplings, *(fields.values() if isinstance(fields, Mapping) else [fields])
    like = next(filter(torch.is_tensor, given), None)
    if edges is None:
        couplings, labels = read_frame(couplings, "couplings")
        couplings = finite(from_scipy(couplings), "couplings", like)
        count = side_of(couplings, "without edges, couplings")
        (pairs, couplings) = _read_matrix(couplings)
    else:
        couplings = finite(couplings, "couplings", like)
        (pairs, count, labels) = read_edges(edges)
    if (loops := pairs[:, 0] == pairs[:, 1]).any():
        spin = (labels or range(count))[pairs[loops.argmax(), 0]]
        raise InputError(f"an edge joins two different spins, and one joins {spin!r} to itself")
    couplings = _one_each(couplings, len(pairs), "couplings", "edges")
    factors = pair_factors(pairs, couplings, (-1.0, 1.0))
    if fields is not None:
        fields, labels = read_fields(fields, labels, count)
        fields = finite(fields, "fields", like)
        if edges is not None:
            count = len(labels) if labels else max([count, *fields.shape[-1:]])
        pulls = _one_each(fields, count, "fields", "spins")[..., None]
        factors.append(FactorStack(np.arange(count), torch.cat([-pulls, pulls], -1)))
    return labelled_model(factors, count, labels, SPIN_NAMES)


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
        raise InputError(
            f"the diagonal of the couplings must be zero, since a spin's square is 1{_QUBO}"
        )
    sizes = upper.abs() + lower.abs()
    typical = sizes.sum(-1, keepdim=True) / max(len(pairs), 1)
    rounding = 4 * torch.finfo(matrix.dtype).eps * (sizes + typical)
    is_symmetric = ((upper - lower).abs() <= rounding).all(-1, keepdim=True)
    is_upper, is_lower = ((half == 0).all(-1, keepdim=True) for half in (lower, upper))
    if anywhere(~(is_symmetric | is_upper | is_lower)):
        raise InputError(
            f"the couplings must be symmetric or triangular, since each pair counts once{_QUBO}"
        )
    return pairs, torch.where(is_symmetric, (upper + lower) / 2, upper.where(is_upper, lower))
