"""Swaps of the states of two variables, in torch.

A swap keeps a permutation and a count, which no change of one variable does. If the two are in the
same state, they are offered one other state together. So a variable that is paired with itself
makes a single-site move. Metropolis's rule decides, damped as for eager sites.
"""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array, Ragged, index_on
from ..._model.network import Network
from ..._planning.stages.swaps import plan_swaps
from ..cells import Locator
from .job import EAGER_DAMPING, origins
from .torch_sites import accepts


class TorchSwapper:
    def __init__(self, network: Network, device: torch.device) -> None:
        self._network, self._plan, self._device = network, plan_swaps(network), device

    def __call__(
        self, values: Tensor, states: Tensor, pairs: Array, generator: torch.Generator
    ) -> None:
        at, (tables_of, totals_of, _, _) = origins(values, states.shape[1]), self._plan
        for first, second in pairs.tolist():
            changes = self._proposal(states, first, second, generator)
            for variable, change in [*changes.items()]:
                for total in self._network.variables[totals_of[variable]].tolist():
                    changes[total] = changes.get(total, 0) + change
            tables = np.unique(np.concatenate([tables_of[variable] for variable in changes]))
            locate, rows = Locator(self._network, tables, self._device), self._rows([*changes])
            before, shifts = values.take(locate(states) + at), torch.stack([*changes.values()])
            after = values.take(locate(states.index_add(0, rows, shifts)) + at)
            states.index_add_(
                0, rows, shifts * accepts((after - before).sum(0), EAGER_DAMPING, generator)
            )

    def _proposal(
        self, states: Tensor, first: int, second: int, generator: torch.Generator
    ) -> dict[int, Tensor]:
        """What it adds to the state of each."""
        (_, _, labels, numbers), size = self._plan, int(self._network.cardinalities[first])
        x, y = states[first], states[second]
        step = torch.randint(1, size, x.shape, generator=generator, device=self._device)
        a, b = self._listed(labels, first, x), self._listed(labels, second, y)
        common = self._listed(labels, first, (x + step) % size)
        new_x = self._listed(numbers, first, common.where(a == b, b))
        new_y = self._listed(numbers, second, common.where(a == b, a))
        exist = (new_x >= 0) & (new_y >= 0)
        return {first: ((new_x - x) * exist).int(), second: ((new_y - y) * exist).int()}

    def _listed(self, lists: Ragged, variable: int, places: Tensor) -> Tensor:
        """-1 beyond the end of the variable's list."""
        entries = index_on(self._device, np.append(lists[variable], -1))
        return entries[places.long().clamp(max=len(entries) - 1)]

    def _rows(self, variables: list[int]) -> Tensor:
        return index_on(self._device, np.array(variables))
