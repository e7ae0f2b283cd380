"""Pairwise histograms over the whole batch of chains, and the Hellinger dependence D.

Counts are whole numbers in float32, so the order in which a device adds them does not matter.
"""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array, Ragged, boundaries, distinct, index_on, owners, positions
from ..._contraction.cells import add_at, reduce_runs
from ..._model.network import Network
from ..._planning.partition.dependence import Dependence

_PARTNERS = 12  # in a large model, each variable is paired with up to this many of its nearest
_MOST_CELLS = 2**21  # of those pairs
_MOST_CHAINS = 1024  # in one snapshot; more would sharpen D without changing the partition
_MOST_COUNTS = 2**22  # pairs times chains, in one snapshot


class AllPairs:
    """One matrix product of one-hot states."""

    def __init__(self, network: Network, device: torch.device) -> None:
        sizes = self._sizes = network.cardinalities
        self._owner = index_on(device, owners(sizes))
        self._state = index_on(device, positions(sizes))
        self.shape = (len(self._owner),) * 2

    def added(self, counts: Tensor | None, states: Tensor) -> Tensor:
        some = thinned(states, _MOST_CHAINS)
        one_hot = (some.index_select(0, self._owner) == self._state[:, None]).float()
        return one_hot @ one_hot.T if counts is None else counts.addmm(one_hot, one_hot.T)

    def dependence(self, counts: Tensor) -> Dependence:
        """D² = 1 − Σ √(P(x, y) P(x) P(y)), with the sums over all pairs of states at once."""
        variables = len(self._sizes)
        total = counts.diagonal().sum() / variables
        root = (counts.diagonal() / total).sqrt()
        terms = (counts / total).sqrt_().mul_(root).mul_(root[:, None])
        for _ in range(2):
            terms = add_at(
                terms.new_zeros(variables, terms.shape[1]), 0, self._owner, terms
            ).T.contiguous()
        pairs = np.stack(np.triu_indices(variables, 1))
        return Dependence(variables, pairs, _hellinger(terms)[pairs[0], pairs[1]])


class NearPairs:
    """Memory is linear in the number of variables."""

    def __init__(self, network: Network, device: torch.device) -> None:
        sizes = network.cardinalities
        self._variables, self._pairs = len(sizes), _near_pairs(network)
        rows, columns = sizes[self._pairs]
        self._cells = rows * columns
        pair, cell = owners(self._cells), positions(self._cells)
        self._first, self._second = index_on(device, self._pairs)
        self._width = index_on(device, columns[:, None]).int()
        self._start = index_on(device, boundaries(self._cells)[:-1, None])
        self._margins = (
            index_on(device, boundaries(rows)[pair] + cell // columns[pair]),
            index_on(device, boundaries(columns)[pair] + cell % columns[pair]),
        )
        self.shape = (len(pair),)

    def added(self, counts: Tensor | None, states: Tensor) -> Tensor:
        some = thinned(states, min(_MOST_CHAINS, max(16, _MOST_COUNTS // (1 + len(self._first)))))
        first, second = some.index_select(0, self._first), some.index_select(0, self._second)
        cells = (second.addcmul_(first, self._width) + self._start).flatten()
        counts = (
            states.new_zeros(self.shape, dtype=torch.float32) if counts is None else counts.clone()
        )
        return counts.index_add_(0, cells, counts.new_ones(len(cells)))

    def dependence(self, counts: Tensor) -> Dependence:
        total = counts.sum(dtype=torch.float64).float() / max(len(self._first), 1)
        terms = counts / total
        for margin in self._margins:
            terms = terms * torch.zeros_like(counts).index_add_(0, margin, counts)[margin] / total
        overlap = reduce_runs(terms.sqrt(), self._cells, "sum")
        return Dependence(self._variables, self._pairs, _hellinger(overlap))


def _hellinger(overlap: Tensor) -> Array:
    return (1 - overlap).clamp(min=0).sqrt().cpu().double().numpy()


def thinned(states: Tensor, most: int, models: int = 1) -> Tensor:
    """At most so many chains of each model, evenly spaced."""
    by_model = states.unflatten(1, (models, -1))
    return by_model[:, :, :: -(-by_model.shape[2] // most)].flatten(1).contiguous()


def _near_pairs(network: Network) -> Array:
    """Neighbours first, then their neighbours, for as long as their cells fit."""
    sizes, count = network.cardinalities, len(network.cardinalities)

    def keys(lists: Ragged, firsts: Array) -> Array:
        pairs = np.sort([firsts[lists.owners], lists.values], axis=0)
        return distinct((pairs[0] * count + pairs[1])[pairs[0] != pairs[1]])

    near = network.neighbours.where(positions(network.neighbours.lengths) < _PARTNERS)
    found = keys(near, np.arange(count))
    if sizes[np.stack(np.divmod(found, max(count, 1)))].prod(0).sum() < _MOST_CELLS / 3:
        further = near.take(near.values)
        spare = (_PARTNERS // np.maximum(near.lengths, 1) + 1)[near.owners] * (
            near.lengths < _PARTNERS
        )[near.owners]
        further = further.where(positions(further.lengths) < spare[further.owners])
        found = np.concatenate([found, np.setdiff1d(keys(further, near.owners), found, True)])
    pairs = np.stack(np.divmod(found, max(count, 1)))
    pairs = pairs[:, sizes[pairs].prod(0) <= 2**14]
    return pairs[:, np.cumsum(sizes[pairs].prod(0)) <= 2 * _MOST_CELLS]
