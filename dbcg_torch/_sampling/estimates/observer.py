"""Evaluates a function on draws, in blocks that fit the cache and in numbers that fit the time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.clock import Clock
from .moments import MomentSums

Completion = Callable[[Tensor], Tensor]  # adds the variables that (variables, draws) states lack

_BLOCK = 2**18  # states and outputs in one call
_LINE = 16  # chains that are fetched together, since they share a line of the cache
_TURN_SECONDS = 0.25  # between looks at the clock


class Extremes(NamedTuple):
    """Of a function on some possible states, (models, outputs); infinite where there were none."""

    least: Tensor
    most: Tensor


class Observer:
    """`evaluate` maps (variables, models, draws) states to (draws, models, outputs) in float64.

    Unless their mean `is_answer` to the question, the outputs only add to the marginals.
    """

    def __init__(
        self,
        evaluate: Callable[[Tensor, torch.Generator], Tensor],
        variables: int,
        outputs: int,
        clock: Clock,
        is_answer: bool = True,
        tried: Extremes | None = None,
    ) -> None:
        self._evaluate, self.outputs, self._clock = evaluate, outputs, clock
        self.is_answer, self.tried = is_answer, tried
        self._block = _BLOCK // (variables + outputs)
        self._next = 0  # in each group, the chain whose turn it is
        self._pace, self._shortest = math.inf, math.inf  # seconds a chain, and of any turn

    def observe(
        self,
        states: Tensor,
        seconds: float,
        sums: MomentSums,
        generator: torch.Generator,
        complete: Completion | None = None,
    ) -> None:
        """Takes the chains of (variables, models, groups, chains) states in turns.

        Against the clock it stops after about so many seconds, and goes on from there next time.
        """
        clock, size = self._clock, states.shape[3]
        left, deadline = size, clock.elapsed + seconds if clock.seconds else math.inf
        while left:
            started, first = clock.elapsed, self._next % size
            count = min(left, size - first, self._chains_within(deadline - started, size))
            self._add(states[..., first : first + count], sums, generator, complete)
            taken, left = clock.elapsed - started + 1e-9, left - count
            self._pace, self._shortest = taken / count, min(self._shortest, taken)
            self._next = first + count if left else 0
            clock.report()
            if clock.interrupted or clock.elapsed > deadline:
                return

    def _chains_within(self, seconds: float, size: int) -> int:
        """But so many that a fixed cost for each call is never most of a turn."""
        if not self._clock.seconds:
            return size
        allowed = max(min(seconds, _TURN_SECONDS), 2 * self._shortest)
        return 1 if self._pace == math.inf else max(1, int(allowed / self._pace))

    def _add(
        self,
        states: Tensor,
        sums: MomentSums,
        generator: torch.Generator,
        complete: Completion | None,
    ) -> None:
        _, models, groups, chains = states.shape
        called = max(1, self._block // models)
        fetched = _LINE * math.ceil(called / _LINE)
        together = max(1, fetched // chains)
        for first in range(0, groups, together):
            for some in states[:, :, first : first + together].split(fetched, 3):
                flat = some.flatten(1).contiguous()
                whole = (complete(flat) if complete else flat).unflatten(1, (models, -1))
                values = torch.cat(
                    [self._evaluate(block, generator) for block in whole.split(called, 2)]
                )
                sums.add(values.unflatten(0, some.shape[2:]), first)
