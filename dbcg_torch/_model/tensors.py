"""Users' arrays, lists and tensors as plain tensors."""

import functools
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from .._errors import InputError, warn
from .._runtime.transforms import first_flagged, is_transformed

_WITHOUT_FLOAT64 = {"mps"}


def float64_device(device: torch.device) -> torch.device:
    """Where a model on `device` is computed. Apple's MPS has no float64."""
    return torch.device("cpu") if device.type in _WITHOUT_FLOAT64 else device


def is_frame(evidence: object) -> bool:
    loaded = sys.modules.get("pandas")
    return loaded is not None and isinstance(evidence, loaded.DataFrame | loaded.Series)


def with_gaps(values: Any, what: str) -> tuple[Tensor, Tensor | None]:
    """The values, and which of them are masked if they have a mask. Arrays are copied."""
    if isinstance(values, MaskedTensor):
        return values.to_tensor(0), ~values.get_mask()
    if isinstance(values, Tensor) and not values.is_complex():
        return values, None
    try:
        array = np.asarray(values.filled(0) if np.ma.isMaskedArray(values) else values)
        dtype = {"b": bool, "i": np.int64, "u": np.int64, "f": np.float64}[array.dtype.kind]
    except (KeyError, TypeError, ValueError, RuntimeError):
        raise InputError(f"{what} must be a tensor or a regular array of real numbers") from None
    tensor = torch.from_numpy(np.array(array, np.float32 if array.dtype == np.float32 else dtype))
    if not np.ma.isMaskedArray(values):
        return tensor, None
    return tensor, torch.from_numpy(np.ma.getmaskarray(values).copy())


def as_floats(values: Any, what: str) -> Tensor:
    """A floating tensor as it is; anything else that holds real numbers as a new one."""
    tensor, gaps = with_gaps(values, what)
    if gaps is not None and gaps.any():
        raise InputError(f"{what} has masked entries; give each a value")
    return tensor if tensor.is_floating_point() else tensor.double()


def stacked(given: Sequence[Any], what: str, device: torch.device | None = None) -> Tensor:
    """Numbers and tensors as one, (*batch, as many as are given), like the first tensor."""
    if all(issubclass(kind, int | float) for kind in set(map(type, given))):
        return floats_on(device, torch.from_numpy(np.array(given, float)))
    like = next((as_floats(each, what) for each in given if isinstance(each, Tensor)), None)
    tensors = [as_floats(each, what) for each in given]
    batch = functools.reduce(
        lambda batch, each: broadcast(each.shape, batch, what), tensors, torch.Size()
    )
    moved = (
        t if isinstance(g, Tensor) else floats_on(device, t) if like is None else t.to(like)
        for g, t in zip(given, tensors, strict=True)
    )
    return torch.stack([tensor.expand(batch) for tensor in moved], -1)


def floats_on(device: torch.device | None, values: Tensor) -> Tensor:
    """In float32 if the device has nothing wider."""
    is_narrow = device is not None and float64_device(device) != device
    return (values.float() if is_narrow else values).to(device)


def as_states(values: Any, count: int, what: str) -> Tensor:
    """State indices, (..., count), with -1 where they are masked."""
    tensor, gaps = with_gaps(values, what)
    if tensor.is_floating_point() or tensor.shape[-1:] != (count,):
        raise InputError(f"{what} must be integers of shape (..., {count})")
    return tensor.long() if gaps is None else tensor.long().masked_fill(gaps, -1)


def rounding(probabilities: Tensor) -> float:
    """How far from 1 their sum may be: they may have been typed to four places."""
    return max(2e-4, 4 * torch.finfo(probabilities.dtype).eps)


def log_of_probabilities(values: Tensor, what: str) -> Tensor:
    warn_of_zeros(values, what)
    positive = values > 0
    # The inner `where` keeps the gradient at a zero from being NaN.
    return values.where(positive, 1).log().where(positive, -torch.inf)


def warn_of_zeros(values: Tensor, what: str) -> None:
    """A derivative passes through the logarithm, so at an exact 0 it is lost."""
    tracked = values.requires_grad or is_transformed(values)
    if tracked and torch.is_grad_enabled() and first_flagged(~(values > 0)) is not None:
        warn(
            f"{what} has an entry of exactly 0, whose gradient is taken as 0. That is wrong if "
            "the entry can grow; then keep it positive, as a softmax or clamp(min=1e-30) does"
        )


def picked(values: Tensor, places: Tensor) -> Tensor:
    """Entries along the last axis. The other axes of the two broadcast."""
    batch = np.broadcast_shapes(values.shape[:-1], places.shape[:-1])
    if values.dim() == 1:  # the gradient of an expanded tensor would be as large as the batch
        return values[places]
    return values.expand(*batch, -1).gather(-1, places.expand(*batch, -1))


def broadcast(shape: Sequence[int], batch: Sequence[int], what: str) -> torch.Size:
    if 0 in shape:
        raise InputError(f"the batch axes {tuple(shape)} of {what} are empty")
    try:
        return torch.Size(np.broadcast_shapes(tuple(shape), tuple(batch)))
    except ValueError:
        raise InputError(
            f"the batch axes {tuple(shape)} of {what} do not broadcast with {tuple(batch)}"
        ) from None
