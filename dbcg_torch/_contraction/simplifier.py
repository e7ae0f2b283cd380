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
        self._state_starts = index_on(device, original.state_starts)
        self._first = index_on(device, states.bounds[:-1])

    @property
    def is_whole(self) -> bool:
        """Whether every variable and state is left."""
        return len(self._free) == len(self._alive)

    def by_state(self, values: Tensor, fixed: float) -> Tensor:
        """(models, simplified states) over all states: `fixed` for a sole state, 0 if pruned."""
        if self.is_whole:
            return values
        filled = (fixed * self._alive.to(values.dtype)).repeat(len(values), 1)
        return filled.scatter(1, self._free.expand_as(values), values)

    def by_variable(self, values: Tensor, fixed: float) -> Tensor:
        filled = values.new_full((len(values), len(self._first)), fixed)
        return filled.scatter(1, self._rows.expand_as(values), values)

    def own_states(self, states: Tensor) -> Tensor:
        """The inverse of `joint_states`, with -1 for a state that was pruned."""
        if self.is_whole:
            return states
        firsts = self._state_starts[self._rows].view(-1, *[1] * (states.dim() - 1))
        places, before = states[self._rows] + firsts, self._alive.cumsum(0) - self._alive.long()
        return (before[places] - before[firsts]).where(self._alive[places], -1)

    def joint_states(self, states: Tensor) -> Tensor:
        """(simplified variables, ...) as (variables, ...), in the model's own numbering."""
        if self.is_whole:
            return states.long()
        places = self._first[:, None].repeat(1, states.shape[1:].numel())
        places.index_add_(0, self._rows, states.flatten(1).long())
        return self._numbers[places].view(-1, *states.shape[1:])
