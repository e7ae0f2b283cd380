"""Means with their sources of error, and how a formula carries both."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .marking import marked

Formula = Callable[[Tensor], Tensor]

_MOST_SETS = 509  # of means whose own errors are tried together; prime, so no axis lines up


class Uncertain(NamedTuple):
    """In float64, since a formula such as a variance may cancel most of their digits."""

    values: Tensor
    shifts: Tensor  # (sources, *the values' shape): how each source of error moves all of them
    own: Tensor  # the error that each has apart from all others

    @property
    def errors(self) -> Tensor:
        return self.shifts.norm(dim=0).hypot(self.own)

    def through(self, formula: Formula) -> "Uncertain":
        values = formula(self.values.clone())
        shifts = torch.stack([formula(self.values + shift) - values for shift in self.shifts])
        is_uncertain, squares = self.own != 0, torch.zeros_like(values)
        sets = (is_uncertain.flatten().cumsum(0) - 1).view_as(self.own) % _MOST_SETS
        for number in range(min(int(is_uncertain.sum()), _MOST_SETS)):
            moved = formula(self.values + self.own.where(sets == number, 0))
            squares += (moved - values).square()
        return Uncertain(values, shifts, squares.sqrt())

    def dependents(self, formula: Formula, rows: Tensor) -> Tensor:
        """Flags the formula's results that change with the values in the flagged `rows`."""
        values = formula(self.values.clone())
        found = torch.zeros_like(values, dtype=torch.bool)
        if not rows.any():
            return found
        generator = torch.Generator().manual_seed(0)
        noise = 1 + torch.rand(self.values.shape, generator=generator, device="cpu")
        noise = noise.to(self.values) * (1 + 2 * self.values.abs().max())
        noise = marked(noise, ~rows, 0)

        def changes(scale: float) -> Tensor:
            moved = formula(self.values + scale * noise)
            return (moved != values) & ~(moved.isnan() & values.isnan())

        for scale in (1, -1):  # for a maximum or a threshold; they may leave the formula's domain
            with contextlib.suppress(RuntimeError, ValueError):
                found |= changes(scale)
        return found | changes(1e-6)

    def without(self, rows: Tensor) -> "Uncertain":
        """With 0 in the flagged rows."""
        values, own = (marked(each, rows, 0) for each in (self.values, self.own))
        return Uncertain(values, marked(self.shifts, rows[None], 0), own)
