"""The transitions, starts and ends that a CRF forbids.

They are kept as bytes, one for each score. A buffer would be lost when a module is built on the
meta device and then loaded, and would change type with the scores.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from .chains import FORBIDDEN


def rule(name: str, given: Any, shape: tuple[int, ...]) -> bytes:
    """From flags of that shape, or from a list of the entries to flag."""
    kind, entry = ("tags", ()) if len(shape) == 1 else ("pairs of tags", (2,))
    wrong = InputError(f"{name} must list {kind} from 0 to {shape[0] - 1}, or be {shape} flags")
    if isinstance(given, Tensor) and given.is_meta:
        raise InputError(f"{name} is on the meta device, so it has no values; give a list instead")
    try:
        listed = np.asarray(given.cpu() if isinstance(given, Tensor) else [*given])
    except (TypeError, ValueError, RuntimeError):
        raise wrong from None
    if listed.dtype == bool and listed.shape == shape:
        return listed.tobytes()
    flags = np.zeros(shape, bool)
    if listed.size:
        is_list = listed.shape[1:] == entry and listed.dtype.kind in "iu"
        if not is_list or listed.min() < 0 or listed.max() >= shape[0]:
            raise wrong
        flags[*listed.reshape(-1, len(shape)).T] = True
    return flags.tobytes()


def under_rule(scores: Tensor, forbidden: bytes) -> Tensor:
    return scores.masked_fill(_flags(forbidden, scores.device).view_as(scores), FORBIDDEN)


@functools.lru_cache(maxsize=64)
def _flags(forbidden: bytes, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # they may meet autograd later
        return torch.from_numpy(np.frombuffer(forbidden, bool).copy()).to(device)
