"""The kernel of a network with totals, which must follow their members. It has no blocks."""

import numpy as np
from torch import Tensor

from ..._planning.partition.partitioner import Blocks
from ..._planning.stages.swaps import random_pairs
from ..._runtime.randomness import Randomness
from .kernel import Kernel, Sweeps

_FREEZING = 1e4  # an inverse temperature at which a sweep as good as maximises


class TotalsKernel(Kernel):
    """A sweep offers each variable another state, and then about one swap, which keeps a total.

    Under a fixed total no variable can change alone, so beliefs are histograms.
    """

    sites = None
    independent = has_products = is_sparse = False

    def set_passes(self, passes: list[Blocks]) -> None:
        """There is nothing to compile."""

    @property
    def cells(self) -> float:
        return 2 * len(self.network.free) * self.swap_cells

    def sweep(self, states: Tensor, sweeps: Sweeps, randomness: Randomness) -> None:
        network, tables = self.network, sweeps.tables or self.tables
        tables = tables.tempered(_FREEZING, None) if sweeps.maximise else tables
        singles = np.stack([network.free, network.free], 1)
        for _ in sweeps.numbers:
            swaps = random_pairs(network, len(singles) // 2, randomness.rng)
            self.swap(states, np.concatenate([singles, swaps]), tables, randomness)
            if sweeps.beliefs:
                self.count(states, sweeps.beliefs)
