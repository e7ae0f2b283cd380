"""Swendsen and Wang's move, which turns whole clusters of aligned variables between sweeps."""

import torch
from torch import Tensor

from ..._runtime.randomness import Randomness
from ..chains.kernel import Kernel, Sweeps
from .move import Move


class SwendsenWang(Move):
    name = "clusters"
    relabels = True

    def serves(self, cheapest: Kernel) -> bool:
        return cheapest.sites is not None

    def sweep(
        self, kernel: Kernel, states: Tensor, sweeps: Sweeps, randomness: Randomness
    ) -> Tensor | None:
        if not (sites := kernel.sites) or not sweeps.numbers or sweeps.maximise:
            return kernel.sweep(states, sweeps, randomness)
        between = _sweeps_per_turn(kernel) if kernel.sites_for(sweeps) else 1
        tables, origin, scores = sweeps.tables or kernel.tables, sweeps.origin, []
        for some in sweeps.split(max(1, round(len(sweeps.numbers) / between))):
            first = some.inverse_temperatures[0] if some.inverse_temperatures else 1.0
            whole = tables if origin is None else tables.tempered(1.0, origin / first)
            sites.turn_clusters(whole, states, first, randomness)
            if (found := kernel.sweep(states, some, randomness)) is not None:
                scores.append(found)
        return torch.cat(scores) if scores else None

    def cells(self, kernel: Kernel) -> float:
        return 2 * kernel.cells

    def sweeps_per_step(self, kernel: Kernel, exchanges: bool = False) -> int:
        return max(super().sweeps_per_step(kernel, exchanges), _sweeps_per_turn(kernel))


def _sweeps_per_turn(kernel: Kernel) -> int:
    """So many cost as much as turning the clusters, so neither takes most of the time."""
    return max(1, round(kernel.sites.sites.cluster_cells / kernel.cells)) if kernel.sites else 1
