"""Swendsen and Wang's move, which turns whole clusters of aligned variables between sweeps."""

from torch import Tensor

from ..._arrays import IMPOSSIBLE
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
        finite = kernel.for_sites(tables)
        before = states.clone() if kernel.has_zeros and finite is not tables else None
        kernel.sites.turn_clusters(finite, states, inverse_temperature, randomness)
        if before is not None:  # a whole cluster could gain enough to take a zero
            states.copy_(states.where(kernel.scores(states) > IMPOSSIBLE, before))

    def turn_cells(self, kernel: Kernel) -> float:
        assert kernel.sites
        return kernel.sites.sites.cluster_cells
