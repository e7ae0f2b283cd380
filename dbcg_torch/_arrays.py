"""Index arithmetic on ragged arrays, and the one constant that all layers share."""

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
    bounds = boundaries(sizes)
    return np.repeat(starts - bounds[:-1], sizes) + np.arange(bounds[-1])


def distinct(values: Array) -> Array:
    """Sorted. Several times faster than `np.unique`."""
    ordered = np.sort(values)
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0]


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
        own, other = np.divmod(distinct(rows * width + values), width)
        return cls(other, boundaries(np.bincount(own, minlength=count)))

    @classmethod
    def joined(cls, parts: Sequence["Ragged"]) -> "Ragged":
        none = integers([])
        values = np.concatenate([none, *(part.values for part in parts)])
        return cls(values, boundaries(np.concatenate([none, *(part.lengths for part in parts)])))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, row: int) -> Array:
        return self.values[self.bounds[row] : self.bounds[row + 1]]

    @property
    def lengths(self) -> Array:
        return np.diff(self.bounds)

    @property
    def owners(self) -> Array:
        return owners(self.lengths)

    def places(self, rows: Array) -> Array:
        """Where the elements of these rows lie in `values`."""
        return ranges(self.bounds[rows], self.bounds[rows + 1] - self.bounds[rows])

    def take(self, rows: Array) -> "Ragged":
        lengths = self.bounds[rows + 1] - self.bounds[rows]
        return Ragged(self.values[self.places(rows)], boundaries(lengths))

    def where(self, kept: Array) -> "Ragged":
        """The same rows, with the elements that are flagged."""
        return Ragged(self.values[kept], boundaries(kept)[self.bounds])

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
