"""log Z as a torch operation. Its gradient is the tables' marginals, which the same pass gives."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._errors import Error
from .._model.tensors import float64_device
from .._runtime.transforms import is_tracked
from .._settings import Settings
from .dispatch import solve
from .methods.answer import BeliefsAnswer, Recomputation
from .problems.prepared import Prepared
from .problems.problem import pose
from .problems.questions import Beliefs

Solve = Callable[[Sequence[Tensor]], BeliefsAnswer]  # from the parts, each (*batch, cells)


def solve_differentiably(
    prepared: Prepared, question: Beliefs, settings: Settings
) -> BeliefsAnswer:
    """The answer, with its log Z and beliefs tied to the prepared parts in autograd's graph."""

    def solved(parts: Sequence[Tensor]) -> BeliefsAnswer:  # `torch.func` has unwrapped these
        return solve(pose(prepared, question, settings, parts), BeliefsAnswer)

    if not any(map(is_tracked, prepared.parts)):
        return solved(prepared.parts)
    answer, *outputs = _LogPartition.apply(solved, *prepared.parts)
    return replace(answer, log_z=outputs[0], beliefs=tuple(outputs[1:])) if outputs else answer


class _LogPartition(torch.autograd.Function):
    """Returns the answer, and then its log Z and beliefs unless they are sampled marginals."""

    @staticmethod
    def forward(solve: Solve, *parts: Tensor) -> tuple[Any, ...]:
        answer = solve(parts)
        is_differentiable = answer.exact or answer.problem.question.is_gradient
        return (answer, answer.log_z, *answer.beliefs) if is_differentiable else (answer,)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        ctx.recomputation, ctx.count = output[0].recomputation, len(inputs) - 1
        ctx.save_for_backward(*inputs[1:], *output[2:])
        ctx.save_for_forward(*inputs[1:], *output[2:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(
        ctx: Any, _: None, of_log_z: Tensor | None, *of_beliefs: Tensor | None
    ) -> tuple[Any, ...]:
        parts, beliefs = ctx.saved_tensors[: ctx.count], ctx.saved_tensors[ctx.count :]
        second = _covariances(ctx.recomputation, parts, beliefs, of_beliefs)
        gradients: list[Tensor | None] = [None]
        for part, belief, term, needed in zip(
            parts, beliefs, second, ctx.needs_input_grad[1:], strict=True
        ):
            if needed and of_log_z is not None:
                first = belief * of_log_z.to(belief.dtype)[..., None]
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
        if not beliefs:
            return (None,)
        terms = [
            (belief * tangent).sum(-1)
            for belief, tangent in zip(beliefs, tangents, strict=True)
            if tangent is not None
        ]
        second = _covariances(ctx.recomputation, parts, beliefs, tangents)
        moved = [
            term[..., : belief.shape[-1]].to(belief.dtype)
            for term, belief in zip(second, beliefs, strict=True)
            if term is not None
        ]
        return None, torch.stack(terms).sum(0), *moved

    @staticmethod
    def vmap(_: Any, axes: tuple[int | None, ...], solve: Solve, *parts: Tensor) -> tuple[Any, ...]:
        """The mapped axis is one more batch axis."""
        outputs = _LogPartition.apply(solve, *_batch_first(parts, axes[1:]))
        return outputs, (None, *[0] * (len(outputs) - 1))


def _covariances(
    recomputation: Recomputation | None,
    parts: Sequence[Tensor],
    beliefs: Sequence[Tensor],
    vectors: Sequence[Tensor | None],
) -> Sequence[Tensor | None]:
    """The Hessian of log Z times the vectors, for each part."""
    if all(vector is None for vector in vectors):
        return vectors
    if recomputation is None:
        raise Error("a sampled or compressed log partition has first derivatives only")
    filled = [
        torch.zeros_like(part) if vector is None or not vector.shape[-1] else vector
        for part, vector in zip(parts, vectors, strict=True)
    ]
    batch = beliefs[0].shape[:-1]
    joined = (
        torch.cat(
            [
                tensor.to(float64_device(tensor.device)).double().expand(*batch, -1)
                for tensor in side
            ],
            -1,
        )
        for side in (parts, filled)
    )
    products = _Derivative.apply(recomputation, *joined).split(
        [part.shape[-1] for part in parts], -1
    )
    return [
        product.to(tensor.dtype).to(tensor.device)
        for product, tensor in zip(products, beliefs, strict=True)
    ]


class _Derivative(torch.autograd.Function):
    """The beliefs, differentiated along each of some vectors. Derivatives of log Z are symmetric,
    so its own derivatives are of the same form.
    """

    @staticmethod
    def forward(recomputation: Recomputation, *tensors: Tensor) -> Tensor:
        beliefs_of, piece = recomputation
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
        ctx.recomputation = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        values, *vectors = ctx.saved_tensors
        along = [vectors, *([*vectors[:i], *vectors[i + 1 :]] for i in range(len(vectors)))]
        return None, *(
            _Derivative.apply(ctx.recomputation, values, *others, gradient).sum_to_size(
                tensor.shape
            )
            if needed
            else None
            for tensor, others, needed in zip(
                ctx.saved_tensors, along, ctx.needs_input_grad[1:], strict=True
            )
        )

    @staticmethod
    def vmap(
        _: Any, axes: tuple[int | None, ...], recomputation: Any, *tensors: Tensor
    ) -> tuple[Tensor, int]:
        return _Derivative.apply(recomputation, *_batch_first(tensors, axes[1:])), 0


def _batch_first(tensors: Sequence[Tensor], axes: Sequence[int | None]) -> list[Tensor]:
    return [
        t[None] if axis is None else t.movedim(axis, 0)
        for t, axis in zip(tensors, axes, strict=True)
    ]
