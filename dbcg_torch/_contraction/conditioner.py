"""A simplifier in which each row of the batch first takes its own slices of some tables."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from .._arrays import index_on
from .._model.structure import Structure
from .._planning.simplification.conditioning import Conditioning
from .._planning.simplification.simplify import Simplified
from .cells import add_at, add_columns, best_states
from .simplifier import Simplifier

_MOST_CELLS = 2**21  # of slices at a time


class Conditioner(Simplifier):
    """The slices are one more part, after the model's own. `plan` is of the conditioned network."""

    def __init__(
        self, structure: Structure, slicing: Conditioning, plan: Simplified, device: torch.device
    ) -> None:
        super().__init__(structure, plan, device)
        self._sizes, self._count = structure.network.cardinalities, len(slicing.observed)
        observed, starts = slicing.observed, structure.part_starts
        self._observed, self._owners, self._strides = (
            index_on(device, each) for each in (observed.values, observed.owners, slicing.strides)
        )
        counts = np.bincount(np.searchsorted(starts, slicing.cells, "right"), minlength=len(starts))
        self._spans = [slice(*ends) for ends in pairwise(np.cumsum(counts).tolist())]
        self._cells = [
            (index_on(device, slicing.cells[span] - first), index_on(device, slicing.slices[span]))
            for span, first in zip(self._spans, starts, strict=False)
        ]
        self._step = max(1, _MOST_CELLS // len(slicing.cells))

    def push(self, *parts: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        parts, pushed = tuple(part.to(self._device) for part in parts), []
        for first in range(0, max(map(len, parts)), self._step):
            some = [part[first : first + self._step] if len(part) > 1 else part for part in parts]
            offsets = self._offsets(some[0]).expand(max(map(len, some)), -1)
            slices = [
                part.expand(len(offsets), -1).gather(1, self._places(offsets, number)).to(dtype)
                for number, part in enumerate(some)
            ]
            pushed.append(super().push(*some, torch.cat(slices, 1), dtype=dtype))
        return torch.cat(pushed)

    def pull(self, beliefs: Tensor, part: int = 0, dtype: torch.dtype = torch.float64) -> Tensor:
        """The beliefs themselves show which states were observed."""
        pulled = []
        for some in beliefs.split(self._step):
            offsets = self._offsets(self.by_state(some[:, : self.network.constant], 1))
            slices = super().pull(some, len(self._spans), dtype)[:, self._spans[part]]
            total = super().pull(some, part, dtype)
            rows = total.shape[1] * torch.arange(len(total), device=total.device)[:, None]
            places = (self._places(offsets, part) + rows).flatten()
            pulled.append(add_at(total.flatten(), 0, places, slices.flatten()).view_as(total))
        return torch.cat(pulled)

    def pull_all(self, beliefs: Tensor) -> list[Tensor]:
        return [self.pull(beliefs, part) for part in range(len(self._spans))]

    def _offsets(self, by_state: Tensor) -> Tensor:
        """Of each row's slices, from numbers that peak at the observed states."""
        states = best_states(by_state.detach(), self._sizes)
        offsets = states.new_zeros(len(states), self._count)
        add_columns(offsets, self._owners, states[:, self._observed] * self._strides)
        return offsets

    def _places(self, offsets: Tensor, part: int) -> Tensor:
        cells, slices = self._cells[part]
        return cells + offsets.gather(1, slices.expand(len(offsets), -1))
