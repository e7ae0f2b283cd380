"""All the products of a vector with a run of matrices, in a logarithmic number of calls."""

import torch
from torch import Tensor

from .._arrays import LOG_ZERO

_TERMS = 2**17  # at a time, so as to stay in the cache


def forward_messages(first: Tensor, matrices: Tensor) -> Tensor:
    """In logs. From (rows, states) and (rows, steps, states, states) to (rows, steps + 1, states).

    Each message is normalised. Neighbours are multiplied in pairs, which halves the problem.
    """
    if not (steps := matrices.shape[1]):
        return first[:, None]
    evens, odds = matrices[:, ::2], matrices[:, 1::2]
    known = forward_messages(first, _products(evens[:, : steps // 2], odds))
    messages = first.new_empty(len(first), steps + 1, first.shape[1])
    messages[:, ::2] = known
    messages[:, 1::2] = _products(known[:, : evens.shape[1], None], evens)[:, :, 0]
    return messages.log_softmax(2).clamp(min=LOG_ZERO)


def _products(left: Tensor, right: Tensor) -> Tensor:
    """Of log matrices, up to a constant for each."""
    size = 1 + _TERMS // (len(left) * left.shape[2] * right.shape[2] ** 2)
    pairs = zip(left.split(size, 1), right.split(size, 1), strict=True)
    found = torch.cat([(a.mT[..., None] + b[:, :, :, None]).logsumexp(2) for a, b in pairs], 1)
    return (found - found.amax((2, 3), keepdim=True).detach().clamp(min=LOG_ZERO / 100)).clamp(
        min=LOG_ZERO
    )
