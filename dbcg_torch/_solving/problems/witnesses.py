"""The states by whose values a checkpoint tells one function from another."""

from math import inf

import torch
from torch import Tensor

_MOST, _LEAST = 256, 8  # draws
_ROOM = 2**20  # states and values


class Witnesses:
    """Some fixed states, the first draws, and the latest that set a record for some output.

    Random states alone would not do: most events that users ask about are false on all of them.
    `states` is (draws, *batch, variables), and `values` (draws, all outputs of all models).
    """

    def __init__(self, states: Tensor, values: Tensor) -> None:
        self.states, self.values = states.cpu().int(), values.cpu()
        self._fixed, each = len(states), states[0].numel() + values[0].numel()
        self._room = max(_LEAST, min(_MOST, _ROOM // each))
        self._least, self._most = (values.new_full(values.shape[1:], end) for end in (inf, -inf))

    def add(self, states: Tensor, values: Tensor) -> None:
        least, most = values.min(0), values.max(0)
        records = [
            least.indices[least.values < self._least],
            most.indices[most.values > self._most],
        ]
        self._least, self._most = self._least.minimum(least.values), self._most.maximum(most.values)
        wanted = min(len(states), self._fixed + self._room // 2 - len(self.states))
        first = torch.arange(max(wanted, 0), device=values.device)
        if len(chosen := torch.cat([first, *records]).unique()[: self._room]):
            self.states = self._latest(self.states, states[chosen.to(states.device)].int())
            self.values = self._latest(self.values, values[chosen])

    def _latest(self, kept: Tensor, more: Tensor) -> Tensor:
        fixed, others = kept.tensor_split([self._fixed])
        return torch.cat([fixed, torch.cat([others, more.cpu()])[-self._room :]])
