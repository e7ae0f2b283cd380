"""What moves share that take turns with the sweeps of single sites."""

import torch
from torch import Tensor

from ..._contraction.sweeps.sweeper import Tables
from ..._runtime.randomness import Randomness
from ..chains.kernel import Kernel, Sweeps
from .move import Move


class Interleaved(Move):
    """The sweeps give beliefs and scores. Neither they nor the turns take most of the time."""

    def turn(
        self,
        kernel: Kernel,
        tables: Tables,
        states: Tensor,
        inverse_temperature: float,
        randomness: Randomness,
    ) -> None:
        raise NotImplementedError

    def turn_cells(self, kernel: Kernel) -> float:
        """The work of a turn for one chain."""
        raise NotImplementedError

    def sweep(
        self, kernel: Kernel, states: Tensor, sweeps: Sweeps, randomness: Randomness
    ) -> Tensor | None:
        if not sweeps.numbers or sweeps.maximise or not self.serves(kernel):
            return kernel.sweep(states, sweeps, randomness)
        between = self._sweeps_per_turn(kernel) if kernel.sites_for(sweeps) else 1
        tables, origin, scores = sweeps.tables or kernel.tables, sweeps.origin, []
        for some in sweeps.split(max(1, round(len(sweeps.numbers) / between))):
            first = some.inverse_temperatures[0] if some.inverse_temperatures else 1.0
            whole = tables if origin is None else tables.tempered(1.0, origin / first)
            self.turn(kernel, whole, states, first, randomness)
            if (found := kernel.sweep(states, some, randomness)) is not None:
                scores.append(found)
        return torch.cat(scores) if scores else None

    def cells(self, kernel: Kernel) -> float:
        return 2 * kernel.cells

    def sweeps_per_step(self, kernel: Kernel, exchanges: bool = False) -> int:
        return max(super().sweeps_per_step(kernel, exchanges), self._sweeps_per_turn(kernel))

    def _sweeps_per_turn(self, kernel: Kernel) -> int:
        return max(1, round(self.turn_cells(kernel) / kernel.cells)) if kernel.sites else 1
