"""Living under `torch.compile` and `torch.func`, and refusing to be recorded as a graph."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch._C import _functorch

from .._arrays import Array
from .._errors import Error

F = TypeVar("F", bound=Callable[..., Any])

_UNSUPPORTED = (
    "{} is not supported, since inference plans from the tables' values; torch.compile is supported"
)
# Torch 2.6 has no public test. There only `torch.export` sets this flag.
_is_exporting = getattr(torch.compiler, "is_exporting", None) or (
    lambda: torch.compiler._is_compiling_flag
)


def eager(function: F) -> F:
    """Makes a call one opaque step to the compiler, without importing it for those who have not."""
    disabled: list[Callable[..., Any]] = []

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **keywords)
        if _is_exporting():
            raise Error(_UNSUPPORTED.format("torch.export"))
        if not disabled:
            disabled.append(torch.compiler.disable(function))
        return disabled[0](*arguments, **keywords)

    # The compiler keeps its notes on the code object, and gives up on one that it meets too often.
    wrapper = cast(F, call)
    wrapper.__code__ = wrapper.__code__.replace()
    return wrapper


def refuse_tracing() -> None:
    if torch.jit.is_tracing():
        raise Error(_UNSUPPORTED.format("torch.jit.trace"))


def is_transformed(tensor: Tensor) -> bool:
    return _functorch.is_functorch_wrapped_tensor(tensor)


def is_tracked(tensor: Tensor) -> bool:
    """Whether autograd follows it. A mapped tensor may hide one that requires a gradient."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or is_transformed(tensor)


def first_flagged(mask: Tensor) -> int | None:
    """The first place on the last axis that is true anywhere, in any mapped batch too."""
    count = mask.shape[-1]
    places = torch.arange(count, device=mask.device)
    first = places.where(mask.reshape(-1, count).any(0), count).min()
    while is_transformed(first):
        first = _functorch.get_unwrapped(first)
    return None if (place := int(first.min())) == count else place


def as_array(integers: Tensor) -> Array:
    """Inside `torch.func.grad` even a new tensor of indices is wrapped, and has no memory."""
    while _functorch.is_gradtrackingtensor(integers):
        integers = _functorch.get_unwrapped(integers)
    with torch._C._DisableFuncTorch():
        return integers.cpu().numpy()
