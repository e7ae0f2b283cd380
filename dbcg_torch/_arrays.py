"""Index arithmetic on ragged arrays, and the one constant that all layers share."""

import functools
import hashlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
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
    bounds = np.zeros(len(sizes) + 1, np.int64)
    bounds[1:] = sizes
    return np.cumsum(bounds, out=bounds)


def owners(sizes: Sequence[int] | Array) -> Array:
    """The run that each element belongs to: [2, 1] gives [0, 0, 1]."""
    return np.repeat(np.arange(len(sizes)), integers(sizes))


def positions(sizes: Sequence[int] | Array) -> Array:
    """Each element's place in its run: [2, 1] gives [0, 1, 0]."""
    return ranges(np.zeros(len(sizes), np.int64), integers(sizes))


def ranges(starts: Array, sizes: Array) -> Array:
    """The concatenation of `range(start, start + size)`."""
    # As a running sum of steps, since on large models fresh memory costs more than arithmetic.
    if not sizes.all():
        starts, sizes = starts[sizes > 0], sizes[sizes > 0]
    bounds = boundaries(sizes)
    steps = np.ones(bounds[-1], np.int64)
    steps[bounds[1:-1]] = np.diff(starts) - sizes[:-1] + 1
    steps[:1] = starts[:1]
    return np.cumsum(steps, out=steps)


def distinct(values: Array) -> Array:
    """Sorted. Several times faster than `np.unique`."""
    ordered = np.sort(values)
    first = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
    return ordered if first.all() else ordered[first]


def digest(arrays: Iterable[Array]) -> str:
    found = hashlib.sha256()
    for array in arrays:
        found.update(array.astype("<f8" if array.dtype.kind == "f" else "<i8").tobytes())
    return found.hexdigest()


def flags(count: int, chosen: Array) -> Array:
    mask = np.zeros(count, bool)
    mask[chosen] = True
    return mask


@dataclass(frozen=True, eq=False)
class Ragged:
    """Lists of integers, end to end."""

    values: Array
    bounds: Array

    @classmethod
    def of(cls, lists: Iterable[Collection[int]]) -> "Ragged":
        rows = list(lists)
        return cls(np.fromiter(chain.from_iterable(rows), np.int64), boundaries([*map(len, rows)]))

    @classmethod
    def singles(cls, values: Array) -> "Ragged":
        return cls(values, np.arange(len(values) + 1))

    @classmethod
    def grouped(cls, rows: Array, values: Array, count: int) -> "Ragged":
        """List i holds, sorted and once each, the values that are paired with row i."""
        width = int(values.max(initial=0)) + 1
        row, other = np.divmod(distinct(rows * width + values), width)
        return cls(other, boundaries(np.bincount(row, minlength=count)))

    @classmethod
    def joined(cls, parts: Sequence["Ragged"]) -> "Ragged":
        none = integers([])
        values = np.concatenate([none, *(part.values for part in parts)])
        return cls(values, boundaries(np.concatenate([none, *(part.lengths for part in parts)])))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, row: int) -> Array:
        return self.values[self.bounds[row] : self.bounds[row + 1]]

    @functools.cached_property
    def lengths(self) -> Array:
        return np.diff(self.bounds)

    @property
    def owners(self) -> Array:
        return owners(self.lengths)

    def places(self, rows: Array) -> Array | slice:
        """Where the elements of these rows lie in `values`."""
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all():
            return slice(self.bounds[rows[0]], self.bounds[rows[-1] + 1])
        return ranges(self.bounds[rows], self.lengths[rows])

    def take(self, rows: Array) -> "Ragged":
        return Ragged(self.values[self.places(rows)], boundaries(self.lengths[rows]))

    def where(self, kept: Array) -> "Ragged":
        """The same rows, with the elements that are flagged."""
        return self if kept.all() else Ragged(self.values[kept], boundaries(kept)[self.bounds])

    def sums(self, terms: Array) -> Array:
        """Of one integer for each element, by row. They wrap around on overflow."""
        return np.diff(boundaries(terms)[self.bounds])

    def tolist(self) -> list[list[int]]:
        values = self.values.tolist()
        return [values[first:last] for first, last in pairwise(self.bounds.tolist())]


def index_on(device: torch.device, array: Array) -> torch.Tensor:
    """On the CPU it may share the array's memory."""
    with torch.inference_mode(False):  # plans are kept, and may meet autograd later
        return torch.from_numpy(np.require(array, np.int64, ["C", "W"])).to(device)
