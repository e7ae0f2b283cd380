"""log Z as a differentiable function of the log values: its gradient is the tables' marginals."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._errors import Error

Beliefs = Callable[[Tensor], Tensor]


def with_gradient(values: Tensor, log_z: Tensor, beliefs: Tensor, again: Beliefs | None) -> Tensor:
    """`again` recomputes the beliefs differentiably, which second derivatives need."""
    return _LogPartition.apply(values, log_z, beliefs, again)


class _LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, values: Tensor, log_z: Tensor, beliefs: Tensor, again: Beliefs | None
    ) -> Tensor:
        ctx.save_for_backward(values, beliefs)
        ctx.again = again
        return log_z.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        values, beliefs = ctx.saved_tensors
        if torch.is_grad_enabled():
            if ctx.again is None:
                raise Error("a sampled log partition has first derivatives only")
            beliefs = ctx.again(values)
        return beliefs * gradient, None, None, None
