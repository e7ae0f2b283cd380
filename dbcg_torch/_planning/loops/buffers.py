"""Arrays as the loops index them. Uncompiled, a memoryview is faster at that than numpy is."""

from typing import Any

import numpy as np

Ints = Any  # int64
Reals = Any  # float64
Flags = Any  # uint8


def ints(count: int, value: int) -> Ints:
    return np.full(count, value, np.int64).data


def reals(count: int, value: float) -> Reals:
    return np.full(count, value, np.float64).data


def grown(old: Ints, count: int) -> Ints:
    new = ints(2 * count, 0)
    new[: len(old)] = old
    return new
