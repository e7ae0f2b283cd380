"""Collapsing: the model that is left once some variables are summed out, and the way back."""

import torch
from torch import Tensor

from .._arrays import index_on, owners, ranges
from .._planning.stages.stage import CollapsePlan
from .beam import Beam
from .cells import Mapper, add_columns
from .levels import Levels, Pass


class Collapser:
    """A collapse on a device."""

    def __init__(self, plan: CollapsePlan, device: torch.device) -> None:
        self.plan, stage = plan, plan.stage
        self.levels = Levels(stage, device)
        self.mapper = Mapper(plan.cell_map, device, [plan.source.size])
        sizes = stage.leaf_field("rows")
        rows = ranges(stage.leaf_field("row"), sizes)
        watched = stage.leaf_field("watched")[owners(sizes)] > 0
        self.leaves = index_on(device, rows), index_on(device, stage.leaf_cells)
        self.watched = index_on(device, rows[watched]), index_on(device, stage.leaf_cells[watched])
        self.root_rows = index_on(device, plan.root_rows)


class Collapsed:
    """The `values` of the network that is left, from those of the source. Both (models, cells)."""

    def __init__(self, collapser: Collapser, values: Tensor, maximise: bool = False) -> None:
        self._collapser, self._pass, self.values = collapser, None, values
        if collapser.levels.levels:
            rows = values.new_empty(collapser.levels.rows, len(values))
            rows.index_copy_(
                0,
                collapser.leaves[0],
                values.gather(1, collapser.leaves[1].expand(len(values), -1)).T,
            )
            self._pass = Pass(collapser.levels, rows, values, maximise)
            self.roots = rows.index_select(0, collapser.root_rows)  # messages that no step takes
            self.values = collapser.mapper.push(values, self.roots.T)

    def backward(self, beliefs: Tensor) -> Tensor:
        """The source's beliefs from the collapsed network's, both (models × any number, cells)."""
        if self._pass is None:
            return beliefs
        collapser = self._collapser
        total, roots = collapser.mapper.pull_all(beliefs)
        rows = beliefs.new_zeros(collapser.levels.rows, len(beliefs))
        self._pass.backward(
            rows.index_copy_(0, collapser.root_rows, roots.T), collapser.plan.all_tables
        )
        add_columns(total, collapser.watched[1], rows.index_select(0, collapser.watched[0]).T)
        for matrices in self._pass.matrices if collapser.plan.all_tables else ():
            matrices.add_beliefs(total)
        return total

    def draw(self, states: Tensor, generator: torch.Generator | Beam | None) -> Tensor:
        """`states`, (variables, chains), with the summed variables drawn given the others."""
        if self._pass is None:
            return states.clone()
        floats = states.float()
        self._pass.draw(floats, generator)
        return floats.int()
