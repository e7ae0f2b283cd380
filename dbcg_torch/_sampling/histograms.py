"""Pairwise histograms over the whole batch of chains, and the Hellinger dependence D."""

from itertools import islice

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, boundaries, index_on, integers, owners, ranks
from .._planning.dependence import Dependence
from .._planning.network import Network

_PARTNERS = 12  # in a large model, each variable is paired with this many of its nearest
_MOST_CHAINS = 1024  # in one snapshot; more would sharpen D without changing the partition


class AllPairs:
    """One matrix product of one-hot states."""

    def __init__(self, network: Network, device: torch.device) -> None:
        sizes = network.cardinalities
        self._variables = len(sizes)
        self._owner, self._state = index_on(device, owners(sizes)), index_on(device, ranks(sizes))
        self.counts = torch.zeros(sum(sizes), sum(sizes), dtype=torch.float32, device=device)

    def add(self, states: Tensor) -> None:
        one_hot = (_thinned(states).index_select(0, self._owner) == self._state[:, None]).float()
        self.counts.addmm_(one_hot, one_hot.T)

    def dependence(self, counts: Tensor) -> Dependence:
        """D² = 1 − Σ √(P(x, y) P(x) P(y)), with the sums over all pairs of states at once."""
        total = counts.diagonal().sum() / self._variables
        root = (counts.diagonal() / total).sqrt()
        terms = (counts / total).sqrt_().mul_(root).mul_(root[:, None])
        for _ in range(2):
            sums = terms.new_zeros(self._variables, terms.shape[1])
            terms = sums.index_add_(0, self._owner, terms).T.contiguous()
        pairs = np.stack(np.triu_indices(self._variables, 1))
        distances = _hellinger(terms)
        return Dependence(self._variables, pairs, distances[pairs[0], pairs[1]])


class NearPairs:
    """Memory is linear in the number of variables."""

    def __init__(self, network: Network, device: torch.device) -> None:
        sizes = integers(network.cardinalities)
        self._variables, self._pairs = len(sizes), _near_pairs(network)
        rows, columns = sizes[self._pairs]
        cells = rows * columns
        pair, cell = owners(cells), ranks(cells)
        self._first, self._second = index_on(device, self._pairs)
        self._width = index_on(device, columns[:, None])
        self._start = index_on(device, boundaries(cells)[:-1, None])
        self._pair = index_on(device, pair)
        self._margins = (
            index_on(device, boundaries(rows)[pair] + cell // columns[pair]),
            index_on(device, boundaries(columns)[pair] + cell % columns[pair]),
        )
        self.counts = torch.zeros(len(pair), dtype=torch.float32, device=device)

    def add(self, states: Tensor) -> None:
        for some in _thinned(states).split(max(1, 2**21 // (1 + len(self._first))), 1):
            cells = (some[self._first] * self._width + some[self._second] + self._start).flatten()
            self.counts.index_add_(0, cells, self.counts.new_ones(len(cells)))

    def dependence(self, counts: Tensor) -> Dependence:
        joint = counts * (len(self._first) / counts.sum())
        terms = joint
        for margin in self._margins:
            terms = terms * torch.zeros_like(joint).index_add_(0, margin, joint)[margin]
        overlap = joint.new_zeros(len(self._first)).index_add_(0, self._pair, terms.sqrt())
        return Dependence(self._variables, self._pairs, _hellinger(overlap))


def pair_histograms(network: Network, device: torch.device, dense: bool) -> AllPairs | NearPairs:
    return AllPairs(network, device) if dense else NearPairs(network, device)


def _hellinger(overlap: Tensor) -> Array:
    return (1 - overlap).clamp(min=0).sqrt().double().cpu().numpy()


def _thinned(states: Tensor) -> Tensor:
    return states[:, :: -(-states.shape[1] // _MOST_CHAINS)]


def _near_pairs(network: Network) -> Array:
    """Neighbours first, then their neighbours."""
    graph, sizes = network.graph, network.cardinalities
    pairs: set[tuple[int, int]] = set()
    for variable, neighbours in graph.items():
        near = set(islice(neighbours, _PARTNERS))
        for neighbour in list(near):
            near.update(islice(graph[neighbour], max(0, _PARTNERS + 1 - len(near))))
        pairs.update(
            (min(variable, other), max(variable, other))
            for other in near - {variable}
            if sizes[variable] * sizes[other] <= 2**14
        )
    return integers(sorted(pairs)).reshape(-1, 2).T
