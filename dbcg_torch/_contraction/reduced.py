"""Collapsing: the model that is left once some variables are summed out, and the way back."""

import torch
from torch import Tensor

from .._planning.stage import Reduction
from .cells import pull, push
from .levels import Levels


class Reducer:
    """A reduction on a device. `forward` must come first; the other methods use its tables."""

    def __init__(self, plan: Reduction, device: torch.device) -> None:
        self.plan = plan
        self._levels = Levels(plan.stage, device)

    def forward(self, values: Tensor) -> Tensor:
        """The reduced network's log values from the source's, both (cells, models)."""
        rows = self._levels.load(values)
        self._conditionals = self._levels.forward(rows, self._levels.levels)
        return push(self.plan.cell_map, torch.cat([values, rows]))

    def backward(self, beliefs: Tensor) -> Tensor:
        """The source's beliefs from the reduced network's, both (cells, models × any number)."""
        spread = pull(self.plan.cell_map, beliefs)
        source = self.plan.source.size
        rows = spread[source:].clone() if spread.requires_grad else spread[source:]
        self._levels.backward(rows, self._conditionals)
        leaves = rows.index_select(0, self._levels.leaf_rows)
        return spread[:source].index_add(0, self._levels.leaf_cells, leaves)

    def draw(self, states: Tensor, generator: torch.Generator) -> Tensor:
        """`states`, (variables, chains), with the summed variables drawn given the others."""
        floats = states.float()
        self._levels.draw(floats, self._conditionals, generator)
        return floats.int()
