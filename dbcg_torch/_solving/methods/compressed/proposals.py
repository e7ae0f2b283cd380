"""Independent draws from a compressed contraction, corrected by their importance weights."""

import torch
from torch import Tensor

from ...._contraction.compressed.contraction import Swept
from ...._contraction.compressed.draws import accepted
from ...problems.problem import Problem
from .agreement import Agreement
from .settling import Sweeps

_AMPLITUDES = 2**15


class Proposals:
    """From the sweep that most models agreed on best."""

    def __init__(self, problem: Problem, sweeps: Sweeps, values: Tensor, found: Agreement) -> None:
        self._bond, self._clock = int(found.bond.max()), problem.clock
        self._compressed = sweeps.directions[int(found.direction.sum() * 2 > len(values))]
        self._pieces = values.split(sweeps.piece_size(problem, self._bond))
        self._kept: tuple[Tensor, Swept] | None = None
        self.were_enough = torch.ones_like(found.trusted)  # accepted, in every call
        # So many draws of each model share the calls of a walk, and still fit the cache.
        self.at_a_time = max(1, _AMPLITUDES // self._bond // len(self._pieces[0]))

    def draws(self, count: int, generator: torch.Generator) -> Tensor:
        """States, (variables, models, count)."""
        states, enough = zip(
            *(self._accepted(each, count, generator) for each in self._pieces), strict=True
        )
        self.were_enough &= torch.cat(enough)
        return torch.cat(states, 1)

    def _accepted(
        self, values: Tensor, count: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        if self._kept is None or self._kept[0] is not values:
            self._kept = None  # frees it first
            self._kept = values, self._compressed.forwards(values, self._bond, self._clock.report)
        return accepted(self._compressed, self._kept[1], values, count, generator, self._is_late)

    def _is_late(self) -> bool:
        self._clock.report()
        return self._clock.past(1)
