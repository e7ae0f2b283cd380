"""Swaps of the states of two neighbours, which move a permutation that single sites cannot."""

from torch import Tensor

from ..._contraction.sweeps.sweeper import Tables
from ..._planning.stages.swaps import random_pairs, swap_cells
from ..._runtime.randomness import Randomness
from ..chains.kernel import Kernel
from .interleaved import Interleaved

_MOST_ON_TORCH = 16  # in a turn, since there each takes as many operations as a small sweep


class Swaps(Interleaved):
    name = "swaps"

    def serves(self, cheapest: Kernel) -> bool:
        """Under totals every sweep has swaps already."""
        return len(cheapest.network.neighbours.values) > 0 and not cheapest.network.totals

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
        return 2 * swap_cells(kernel.network) * _count(kernel)


def _count(kernel: Kernel) -> int:
    """Enough to meet each variable, and to cost as much as a sweep."""
    network = kernel.network
    count = 1 + int(max(len(network.variables), kernel.cells / swap_cells(network)) / 2)
    return min(count, _MOST_ON_TORCH) if kernel.engine.name == "torch" else count
