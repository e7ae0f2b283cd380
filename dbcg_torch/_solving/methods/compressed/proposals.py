"""Independent draws from a compressed contraction, corrected by their importance weights."""

import torch
from torch import Tensor

from ...._contraction.compressed.contraction import Swept
from ...._contraction.compressed.draws import drawn
from ...._runtime.overheads import without_collection
from ...problems.problem import Problem
from .agreement import Agreement
from .settling import Sweeps

_SPARE, _LEAST_SPARE = 0.05, 16  # proposals beyond those that are wanted
_AMPLITUDES = 2**15
_MOST_PROPOSALS = 50  # for each draw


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
        """Rejection sampling. The proposals with the largest weights over uniform numbers are kept,
        and they are exact draws once those ratios all exceed the largest weight.
        """
        if self._kept is None or self._kept[0] is not values:
            self._kept = None  # frees it first
            self._kept = values, self._compressed.forwards(values, self._bond, self._clock.report)
        size, proposed = count + int(_SPARE * count) + _LEAST_SPARE, 0
        states, keys, bound = list[Tensor](), values[:, :0], values[:, 0] - torch.inf
        while True:
            with without_collection():
                new, log_weights = drawn(self._compressed, self._kept[1], values, size, generator)
            bound, proposed = bound.maximum(log_weights.amax(1)), proposed + 1
            noise = torch.empty_like(log_weights).exponential_(generator=generator)
            keys, best = torch.cat([keys, log_weights + noise], 1).topk(count, 1)
            states = [torch.cat([*states, new], 2).gather(2, best.expand(len(new), -1, -1))]
            enough = keys[:, -1] >= bound
            self._clock.report()
            is_late = proposed >= _MOST_PROPOSALS or self._clock.past(1)
            if is_late or enough.all():
                return states[0], enough & (bound > -torch.inf)
