"""log Z as a torch operation. Its gradient is the tables' marginals, which the same pass gives."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from .._errors import Error
from .._model.tensors import float64_device
from .._runtime.transforms import is_transformed

BeliefsOf = Callable[[Tensor], Tensor]  # (models, cells) to the same, differentiably


class Solve(Protocol):
    """Maps the parts, (*batch, cells), to log Z and their beliefs; empty where none are wanted."""

    # After a call, if that was exact: how to compute the beliefs again, and for how many at a time.
    again: tuple[BeliefsOf, int] | None

    def __call__(self, parts: Sequence[Tensor]) -> tuple[Tensor, ...]: ...


def is_tracked(tensor: Tensor) -> bool:
    """A mapped tensor may hide one that requires a gradient."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or is_transformed(tensor)


def differentiably(solve: Solve, parts: Sequence[Tensor]) -> tuple[Tensor, ...]:
    return _LogPartition.apply(solve, *parts) if any(map(is_tracked, parts)) else solve(parts)


class _LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(solve: Solve, *parts: Tensor) -> tuple[Tensor, ...]:
        return solve(parts)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.solve, ctx.count = inputs[0], len(inputs) - 1
        ctx.save_for_backward(*inputs[1:], *output[1:])
        ctx.save_for_forward(*inputs[1:], *output[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, of_log_z: Tensor | None, *of_beliefs: Tensor | None) -> tuple[Any, ...]:
        parts, beliefs = ctx.saved_tensors[: ctx.count], ctx.saved_tensors[ctx.count :]
        second = _covariances(ctx.solve, parts, beliefs, of_beliefs)
        gradients: list[Tensor | None] = [None]
        for part, own, term, needed in zip(
            parts, beliefs, second, ctx.needs_input_grad[1:], strict=True
        ):
            if needed and of_log_z is not None:
                first = own * of_log_z.to(own.dtype)[..., None]
                term = first if term is None else first + term
            gradients.append(
                term.sum_to_size(part.shape).to(part.device).to(part.dtype)
                if needed and term is not None
                else None
            )
        return tuple(gradients)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Any, ...]:
        parts, beliefs = ctx.saved_tensors[: ctx.count], ctx.saved_tensors[ctx.count :]
        terms = [
            (own * t).sum(-1) for own, t in zip(beliefs, tangents, strict=True) if t is not None
        ]
        second = _covariances(ctx.solve, parts, beliefs, tangents)
        moved = [
            s[..., : own.shape[-1]].to(own.dtype)
            for s, own in zip(second, beliefs, strict=True)
            if s is not None
        ]
        return torch.stack(terms).sum(0), *moved

    @staticmethod
    def vmap(_: Any, axes: tuple[int | None, ...], solve: Solve, *parts: Tensor) -> tuple[Any, ...]:
        """The mapped axis is one more batch axis."""
        outputs = _LogPartition.apply(solve, *_batch_first(parts, axes[1:]))
        return outputs, (0,) * len(outputs)


def _covariances(
    solve: Solve,
    parts: Sequence[Tensor],
    beliefs: Sequence[Tensor],
    vectors: Sequence[Tensor | None],
) -> Sequence[Tensor | None]:
    """The Hessian of log Z times the vectors, for each part."""
    if all(vector is None for vector in vectors):
        return vectors
    if solve.again is None:
        raise Error("a sampled log partition has first derivatives only")
    filled = [
        torch.zeros_like(part) if vector is None or not vector.shape[-1] else vector
        for part, vector in zip(parts, vectors, strict=True)
    ]
    batch = beliefs[0].shape[:-1]
    joined = (
        torch.cat(
            [own.to(float64_device(own.device)).double().expand(*batch, -1) for own in side], -1
        )
        for side in (parts, filled)
    )
    products = _Derivative.apply(solve.again, *joined).split([part.shape[-1] for part in parts], -1)
    return [
        product.to(own.dtype).to(own.device) for product, own in zip(products, beliefs, strict=True)
    ]


class _Derivative(torch.autograd.Function):
    """The beliefs, differentiated along each of some vectors. Derivatives of log Z are symmetric,
    so its own derivatives are of the same form.
    """

    @staticmethod
    def forward(again: tuple[BeliefsOf, int], *tensors: Tensor) -> Tensor:
        beliefs_of, piece = again
        wide = torch.broadcast_tensors(*tensors)
        results = []
        for values, *vectors in zip(
            *(t.reshape(-1, t.shape[-1]).split(piece) for t in wide), strict=True
        ):
            with torch.enable_grad():
                values = values.detach().requires_grad_()
                result = beliefs_of(values)
                for left, vector in zip(range(len(vectors))[::-1], vectors, strict=True):
                    if not result.requires_grad:  # no variable is left to vary
                        result = torch.zeros_like(values)
                        break
                    (result,) = torch.autograd.grad(result, values, vector, create_graph=left > 0)
            results.append(result.detach())
        return torch.cat(results).view(wide[0].shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], _: Tensor) -> None:
        ctx.again = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        values, *vectors = ctx.saved_tensors
        along = [vectors, *([*vectors[:i], *vectors[i + 1 :]] for i in range(len(vectors)))]
        return None, *(
            _Derivative.apply(ctx.again, values, *others, gradient).sum_to_size(own.shape)
            if needed
            else None
            for own, others, needed in zip(
                ctx.saved_tensors, along, ctx.needs_input_grad[1:], strict=True
            )
        )

    @staticmethod
    def vmap(
        _: Any, axes: tuple[int | None, ...], again: Any, *tensors: Tensor
    ) -> tuple[Tensor, int]:
        return _Derivative.apply(again, *_batch_first(tensors, axes[1:])), 0


def _batch_first(tensors: Sequence[Tensor], axes: Sequence[int | None]) -> list[Tensor]:
    return [
        t[None] if axis is None else t.movedim(axis, 0)
        for t, axis in zip(tensors, axes, strict=True)
    ]
