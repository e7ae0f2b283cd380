"""Draws a directed model's unobserved descendants forwards, from the chains' ancestors."""

import torch
from torch import Tensor

from ..._arrays import index_on
from ..._contraction.cells import Mapper
from ..._contraction.engines.engine import Engine
from ..._contraction.engines.job import Job
from ..._planning.simplification.descendants import Descent


class Descendants:
    """Without any, every method is the identity. `values` are those of the whole network."""

    def __init__(self, descent: Descent, values: Tensor, engine: Engine) -> None:
        self.descent, self.values, self.ancestors_values = descent, values, values
        self.cells = sum(stage.cells + stage.rows for stage in descent.generations)
        if self.cells:
            self._mapper = Mapper(descent.cell_map, engine.device)
            self._program = engine.program(descent.generations)
            self._rows = index_on(engine.device, descent.variables)
            self.ancestors_values, self._rounded_values = self._mapper.push(values), values.float()

    def draw(
        self,
        states: Tensor,
        generator: torch.Generator,
        beliefs: Tensor | None = None,
        times: int = 1,
    ) -> Tensor:
        """All variables' states from the ancestors'. Adds their conditionals to `beliefs`."""
        if not self.cells:
            return states
        whole, schedule = self._placed(states), [*range(len(self.descent.generations))] * times
        self._program.run(Job(self._rounded_values, whole, generator, beliefs=beliefs), schedule)
        return whole

    def log_weights(self, states: Tensor, generator: torch.Generator) -> Tensor:
        """Of one forward draw from each chain: the log of the product of its rows' sums.

        It is 0 if all rows sum to exactly 1, but files round them.
        """
        totals = self.ancestors_values.new_zeros(states.shape[1])
        if self.cells:
            job = Job(self.values, self._placed(states), generator, totals=totals)
            self._program.run(job, range(len(self.descent.generations)))
        return totals

    def joined(self, ancestors: Tensor, drawn: Tensor) -> Tensor:
        """Beliefs over the first cells of the whole network, from the two kinds, (..., cells)."""
        if not self.cells:
            return ancestors
        rows = torch.nn.functional.pad(
            ancestors.flatten(0, -2), (0, self.descent.ancestors.size - ancestors.shape[-1])
        )
        parts = [self._mapper.pull(some)[:, : drawn.shape[-1]].clone() for some in rows.split(4)]
        return drawn + torch.cat(parts).view_as(drawn)

    def _placed(self, states: Tensor) -> Tensor:
        whole = states.new_zeros(len(self.descent.whole.cardinalities), states.shape[1])
        return whole.index_copy_(0, self._rows, states)
