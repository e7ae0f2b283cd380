"""Swendsen and Wang's move, which turns whole clusters of aligned variables between sweeps."""

from torch import Tensor

from ..._contraction.sweeps.sweeper import Tables
from ..._runtime.randomness import Randomness
from ..chains.kernel import Kernel
from .interleaved import Interleaved


class SwendsenWang(Interleaved):
    name = "clusters"
    relabels = True

    def serves(self, cheapest: Kernel) -> bool:
        return cheapest.sites is not None

    def turn(
        self,
        kernel: Kernel,
        tables: Tables,
        states: Tensor,
        inverse_temperature: float,
        randomness: Randomness,
    ) -> None:
        assert kernel.sites
        kernel.sites.turn_clusters(tables, states, inverse_temperature, randomness)

    def turn_cells(self, kernel: Kernel) -> float:
        assert kernel.sites
        return kernel.sites.sites.cluster_cells
