"""Index arithmetic on ragged arrays, and the one constant that all layers share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[Any]

# Stands for log 0. Unlike -inf it survives subtraction, and 10^8 of them sum within float32.
LOG_ZERO = -1e30
# Any log value below this counts as log 0.
IMPOSSIBLE = LOG_ZERO / 10


def integers(values: Sequence[Any] | Array) -> Array:
    return np.asarray(values, dtype=np.int64)


def boundaries(sizes: Sequence[int] | Array) -> Array:
    """Where each of some consecutive runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(integers(sizes))])


def owners(sizes: Sequence[int] | Array) -> Array:
    """The run that each element belongs to: [2, 1] gives [0, 0, 1]."""
    return np.repeat(np.arange(len(sizes)), integers(sizes))


def ranks(sizes: Sequence[int] | Array) -> Array:
    """Each element's place in its run: [2, 1] gives [0, 1, 0]."""
    starts = boundaries(sizes)
    return np.arange(starts[-1]) - np.repeat(starts[:-1], integers(sizes))


def ranges(starts: Array, sizes: Array) -> Array:
    """The concatenation of `range(start, start + size)`."""
    return np.repeat(starts, sizes) + ranks(sizes)


def index_on(device: torch.device, array: Array) -> torch.Tensor:
    return torch.from_numpy(np.array(array, np.int64)).to(device)
