"""Swaps of the states of two neighbours, which move a permutation that single sites cannot."""

import math

import numpy as np
from torch import Tensor

from ..._contraction.sweeps.sweeper import Tables
from ..._planning.stages.swaps import random_pairs
from ..._runtime.randomness import Randomness
from ..chains.kernel import Kernel, Sweeps
from .interleaved import Interleaved

_MOST_ON_TORCH = 16  # in a turn, since there each takes as many operations as a small sweep
_TURNS = 5  # for each sweep that samples


class Swaps(Interleaved):
    name = "swaps"

    def serves(self, cheapest: Kernel) -> bool:
        """Sweeps under totals have them already, and blocks hold a sparse graph's binary pairs."""
        network = cheapest.network
        if network.totals or not len(network.neighbours.values):
            return False
        return not cheapest.is_sparse or network.cardinalities[network.variables].max() > 2

    def sweep(
        self, kernel: Kernel, states: Tensor, sweeps: Sweeps, randomness: Randomness
    ) -> Tensor | None:
        """Where swaps are needed, a site's conditional shows nothing. So beliefs are counted."""
        if not sweeps.beliefs:
            return super().sweep(kernel, states, sweeps, randomness)
        tables, members = sweeps.tables or kernel.tables, len(kernel.network.variables)
        for some in sweeps._replace(beliefs=None).split(len(sweeps.numbers)):
            kernel.sweep(states, some, randomness)
            pairs = random_pairs(kernel.network, _TURNS * _count(kernel), randomness.rng)
            for part in (parts := np.array_split(pairs, math.ceil(len(pairs) / members))):
                kernel.swap(states, part, tables, randomness)
                kernel.count(states, sweeps.beliefs, 1 / len(parts))
        return None

    def turn(
        self,
        kernel: Kernel,
        tables: Tables,
        states: Tensor,
        inverse_temperature: float,
        randomness: Randomness,
    ) -> None:
        pairs = random_pairs(kernel.network, _count(kernel), randomness.rng)
        tables = tables if inverse_temperature == 1 else tables.tempered(inverse_temperature, None)
        kernel.swap(states, pairs, tables, randomness)

    def turn_cells(self, kernel: Kernel) -> float:
        return 2 * kernel.swap_cells * _count(kernel)


def _count(kernel: Kernel) -> int:
    """Enough to meet each variable, and to cost as much as a sweep."""
    network = kernel.network
    count = 1 + int(max(len(network.variables), kernel.cells / kernel.swap_cells) / 2)
    return min(count, _MOST_ON_TORCH) if kernel.engine.name == "torch" else count
