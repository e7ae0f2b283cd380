"""Moving values between the cells of networks, and finding the cell that a chain is in."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._arrays import IMPOSSIBLE, LOG_ZERO, Array, boundaries, index_on, integers, owners, ranges
from .._planning.network import CellMap, Network


def push(cell_map: CellMap, values: Tensor) -> Tensor:
    """Log values (source cells, columns) to (target cells, columns)."""
    summed = _scatter(values, cell_map.source, cell_map.target, cell_map.target_size)
    return summed.clamp(min=LOG_ZERO)


def pull(cell_map: CellMap, beliefs: Tensor) -> Tensor:
    """Beliefs (target cells, columns) to (source cells, columns)."""
    return _scatter(beliefs, cell_map.target, cell_map.source, cell_map.source_size)


def _scatter(values: Tensor, source: Array, target: Array, size: int) -> Tensor:
    result = values.new_zeros(size, values.shape[1])
    piece = max(1, 2**21 // values.shape[1])  # bounds the temporary
    for start in range(0, len(source), piece):
        reads, writes = (index_on(values.device, a[start:][:piece]) for a in (source, target))
        result.index_add_(0, writes, values.index_select(0, reads))
    return result


def reduce_runs(values: Tensor, sizes: Array, how: str) -> Tensor:
    """Reduces consecutive runs of rows, such as a table's cells or a variable's states."""
    owner = index_on(values.device, owners(sizes))
    owner = owner.view(-1, *[1] * (values.dim() - 1)).expand_as(values)
    empty = values.new_zeros(len(sizes), *values.shape[1:])
    return empty.scatter_reduce(0, owner, values, how, include_self=False)


def positive_range(log_values: Tensor, sizes: Array) -> tuple[Tensor, Tensor]:
    """The smallest and largest log of each table's positive entries; 0 where it has none."""
    possible = log_values > IMPOSSIBLE
    low = reduce_runs(log_values.where(possible, -LOG_ZERO), sizes, "amin")
    high = reduce_runs(log_values, sizes, "amax")
    return low.where(high > IMPOSSIBLE, 0), high.where(high > IMPOSSIBLE, 0)


def expand_runs(values: Tensor, sizes: Array) -> Tensor:
    """Repeats each row once for each element of its run."""
    return values.index_select(0, index_on(values.device, owners(sizes)))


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


def table_strides(network: Network) -> tuple[Array, Array]:
    """The (variable, stride) rows of all tables, and the boundaries between the tables."""
    rows = [pair for scope in network.scopes for pair in network.strides(scope).items()]
    return integers(rows).reshape(-1, 2), boundaries([len(scope) for scope in network.scopes])


class Locator:
    """Finds the cell of each table that each chain is in."""

    def __init__(self, network: Network, device: torch.device) -> None:
        strides, bounds = table_strides(network)
        self._offsets = Offsets(strides, bounds[:-1], bounds[1:], device)
        self._starts = index_on(device, network.starts[:-1, None])

    def __call__(self, states: Tensor) -> Tensor:
        """(variables, chains) to (tables, chains)."""
        return self._offsets(states.float()) + self._starts
