"""Moving values between the cells of networks, and finding the cell that a chain is in."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._arrays import IMPOSSIBLE, LOG_ZERO, Array, boundaries, index_on, owners, positions, ranges
from .._model.network import Network
from .._planning.cell_maps import CellMap

# In nats, for numbers in linear space. Each derivative of the beliefs divides by them once more,
# and that must fit in float64 as well.
DIFFERENTIABLE_RANGE = 150.0

_OF_TWO: dict[str, Callable[..., Tensor]] = {
    "sum": torch.add,
    "amax": torch.maximum,
    "amin": torch.minimum,
}


def add_at(total: Tensor, axis: int, index: Tensor, terms: Tensor) -> Tensor:
    """`index_add_`, but in a fixed order on every device, so that seeded runs repeat."""
    if total.device.type == "cpu":
        return total.index_add_(axis, index, terms)
    total.movedim(axis, 0).index_put_((index,), terms.movedim(axis, 0), accumulate=True)
    return total


def add_columns(total: Tensor, index: Tensor, terms: Tensor) -> None:
    if total.device.type == "cpu":  # there index_add_ would go column by column
        total.scatter_add_(1, index.expand_as(terms), terms)
    else:
        add_at(total, 1, index, terms)


class Mapper:
    """A cell map on a device, whose source may come in parts. Tensors are (models, cells)."""

    def __init__(self, cell_map: CellMap, device: torch.device, cuts: Sequence[int] = ()) -> None:
        self._size, self._device = cell_map.target_size, device
        bounds = pairwise([0, *cuts, cell_map.source_size])
        self._maps = [cell_map.reading(*cells) for cells in bounds] if cuts else [cell_map]
        self._indices = [
            (index_on(device, m.source), index_on(device, m.target)) for m in self._maps
        ]

    def push(self, *parts: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Log values, from the source's cells to the target's. One row may serve all models."""
        total = torch.zeros(1, self._size, dtype=dtype, device=self._device)
        for number in sorted(range(len(parts)), key=lambda number: len(parts[number])):
            part = parts[number].to(self._device)
            total = total.repeat(len(part), 1) if len(part) > len(total) else total
            _add_moved(total, part, self._maps[number].runs, *self._indices[number])
        return total.clamp_(min=LOG_ZERO)

    def pull(self, beliefs: Tensor, part: int = 0, dtype: torch.dtype = torch.float64) -> Tensor:
        """Beliefs, from the target's cells to those of one part of the source."""
        cell_map = self._maps[part]
        total = beliefs.new_zeros(len(beliefs), cell_map.source_size, dtype=dtype)
        runs = [[target, source, length] for source, target, length in cell_map.runs]
        _add_moved(total, beliefs, runs, *self._indices[part][::-1])
        return total

    def pull_all(self, beliefs: Tensor) -> list[Tensor]:
        return [self.pull(beliefs, part) for part in range(len(self._maps))]


def _add_moved(
    total: Tensor, values: Tensor, runs: list[list[int]], reads: Tensor, writes: Tensor
) -> None:
    for read, write, length in runs:
        total.narrow(1, write, length).add_(values.narrow(1, read, length))
    piece = max(1, 2**21 // len(values))  # bounds the temporary
    for first in range(0, len(reads), piece):
        terms = values.gather(1, reads[first : first + piece].expand(len(values), -1))
        add_columns(total, writes[first : first + piece], terms.to(total.dtype))


def reduce_runs(values: Tensor, sizes: Array, how: str) -> Tensor:
    """Reduces runs along the last axis, such as a table's cells or a variable's states."""
    if len(sizes) and (sizes == sizes[0]).all():
        runs = values.unflatten(-1, (len(sizes), -1))
        is_pair = (
            sizes[0] == 2 and values.is_floating_point()
        )  # torch is slow along so short an axis
        return _OF_TWO[how](*runs.unbind(-1)) if is_pair else getattr(runs, how)(-1)
    owner = index_on(values.device, owners(sizes))
    empty = values.new_zeros(*values.shape[:-1], len(sizes))
    if how == "sum" and values.device.type != "cpu":
        return add_at(empty, -1, owner, values)
    return empty.scatter_reduce(-1, owner.expand_as(values), values, how, include_self=False)


def expand_runs(values: Tensor, sizes: Array) -> Tensor:
    """Repeats each entry of the last axis once for each element of its run."""
    return values.gather(-1, index_on(values.device, owners(sizes)).expand(*values.shape[:-1], -1))


def over_tables(stored: Tensor, network: Network) -> Tensor:
    """Sums one number for each stored table, as often as tables share it."""
    uses = np.unique(network.starts, return_counts=True)[1]
    return (stored.double() * index_on(stored.device, uses)).sum(1)


def sum_of_peaks(log_values: Tensor, network: Network) -> Tensor:
    """Of every table, (models,). No state scores higher."""
    return over_tables(reduce_runs(log_values, network.stored_sizes, "amax"), network)


def best_states(values: Tensor, sizes: Array) -> Tensor:
    """The place of the largest entry in each run of the last axis; the first among equals."""
    is_peak = values == expand_runs(reduce_runs(values, sizes, "amax"), sizes)
    places = index_on(values.device, positions(sizes)).where(is_peak, int(sizes.max(initial=0)))
    return reduce_runs(places, sizes, "amin")


def below_peaks(log_values: Tensor, sizes: Array) -> Tensor:
    """Each table less its largest value. A table of zeros stays as it is."""
    peaks = reduce_runs(log_values, sizes, "amax")
    return log_values - expand_runs(peaks.where(peaks > IMPOSSIBLE, 0), sizes)


def positive_range(log_values: Tensor, sizes: Array) -> tuple[Tensor, Tensor]:
    """The smallest and largest log of each table's positive entries; 0 where it has none."""
    possible = log_values > IMPOSSIBLE
    low = reduce_runs(log_values.where(possible, -LOG_ZERO), sizes, "amin")
    high = reduce_runs(log_values, sizes, "amax")
    return low.where(high > IMPOSSIBLE, 0), high.where(high > IMPOSSIBLE, 0)


class Offsets:
    """Many sums of stride × state, for all chains in one call."""

    def __init__(self, strides: Array, first: Array, last: Array, device: torch.device) -> None:
        """Sum i is over the (variable, stride) rows `strides[first[i]:last[i]]`."""
        entries = strides[ranges(first, last - first)]
        self.empty = not len(entries)
        self._variables = index_on(device, entries[:, 0])
        self._bags = index_on(device, boundaries(last - first)[:-1])
        # Tables are planned below 2^24 cells, where float32 counts exactly.
        self._strides = index_on(device, entries[:, 1]).float()

    def __call__(self, states: Tensor) -> Tensor:
        """(variables, chains) float32 states to (sums, chains) integers."""
        sums = embedding_bag(
            self._variables, states, self._bags, mode="sum", per_sample_weights=self._strides
        )
        return sums.long()


def table_strides(network: Network, tables: Array) -> tuple[Array, Array]:
    """The (variable, stride) rows of some tables, and the boundaries between the tables."""
    scopes = network.scopes.take(tables)
    return np.stack(
        [scopes.values, network.strides[network.scopes.places(tables)]], 1
    ), scopes.bounds


class Locator:
    """Finds the cell that each chain is in, in each of some tables."""

    def __init__(self, network: Network, tables: Array, device: torch.device) -> None:
        strides, bounds = table_strides(network, tables)
        self.tables = len(tables)
        self._offsets = Offsets(strides, bounds[:-1], bounds[1:], device)
        self._starts = index_on(device, network.starts[tables, None])

    def __call__(self, states: Tensor) -> Tensor:
        """(variables, chains) to (tables, chains)."""
        return self._offsets(states.float().contiguous()) + self._starts
