"""Simplification on a device: values go in, and answers come back in the model's own terms."""

import numpy as np
import torch
from torch import Tensor

from .._arrays import Ragged, flags, index_on, owners, positions
from .._model.structure import Structure
from .._planning.simplification.simplify import Simplified
from .cells import Mapper


class Simplifier(Mapper):
    def __init__(self, structure: Structure, plan: Simplified, device: torch.device) -> None:
        cuts = [start for start in structure.part_starts[1:] if start < plan.cell_map.source_size]
        super().__init__(plan.cell_map, device, cuts)
        original = structure.network
        self.plan, self.network, self.variables = plan, plan.network, plan.variables
        sizes = original.cardinalities
        free = plan.alive & flags(len(sizes), plan.variables)[owners(sizes)]
        states = Ragged(positions(sizes), original.state_starts).where(plan.alive)
        self._alive = index_on(device, plan.alive).bool()
        self._free = index_on(device, np.flatnonzero(free))
        self._rows = index_on(device, plan.variables)
        self._numbers = index_on(device, states.values)
        self._first = index_on(device, states.bounds[:-1])

    def by_state(self, values: Tensor, fixed: float) -> Tensor:
        """(models, simplified states) over all states: `fixed` for a sole state, 0 if pruned."""
        if len(self._free) == len(self._alive):
            return values
        filled = (fixed * self._alive.to(values.dtype)).repeat(len(values), 1)
        return filled.scatter(1, self._free.expand_as(values), values)

    def by_variable(self, values: Tensor, fixed: float) -> Tensor:
        filled = values.new_full((len(values), len(self._first)), fixed)
        return filled.scatter(1, self._rows.expand_as(values), values)

    def joint_states(self, states: Tensor) -> Tensor:
        """(simplified variables, ...) as (variables, ...), in the model's own numbering."""
        if len(self._free) == len(self._alive):
            return states.long()
        places = self._first[:, None].repeat(1, states.shape[1:].numel())
        places.index_add_(0, self._rows, states.flatten(1).long())
        return self._numbers[places].view(-1, *states.shape[1:])
