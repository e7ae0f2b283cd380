"""What sweeps in two directions agree on, and how closely."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...._contraction.compressed.contraction import Estimate

# Beyond these a sampler may do as well, and the two sweeps may err alike.
_TRUSTED, _TRUSTED_LOG_Z = 1e-2, 3e-3
_SETTLED = 1e-5
_ROUNDING = 1e-14  # as a share of log Z
_EXACT = 100 * _ROUNDING


class Attempt(NamedTuple):
    estimate: Estimate
    direction: int
    bond: int


class Agreement(NamedTuple):
    """An estimate, with errors from another direction. The first axis is the models."""

    log_z: Tensor
    beliefs: Tensor
    error: Tensor  # of any belief
    log_z_error: Tensor
    was_cut: Tensor
    direction: Tensor
    bond: Tensor

    @classmethod
    def of_two(cls, earlier: Attempt, later: Attempt) -> Self:
        """For each model, the one that lost less."""
        one, other = earlier.estimate, later.estimate
        is_later = other.loss <= one.loss
        best = Estimate(*(_chosen(is_later, *pair) for pair in zip(other, one, strict=True)))
        # A table that many scopes share has the sum of their beliefs.
        gaps = (one.beliefs - other.beliefs).abs() / best.beliefs.clamp(min=1)
        labels = (a + is_later * (b - a) for a, b in zip(earlier[1:], later[1:], strict=True))
        return cls._of(best, gaps.amax(1), (one.log_z - other.log_z).abs(), *labels)

    @classmethod
    def of_one(cls, attempt: Attempt, other_log_z: Tensor) -> Self:
        """Without other beliefs to compare, what was lost could have moved any of them."""
        found = attempt.estimate
        gap = (found.log_z - other_log_z).abs()
        labels = (torch.full_like(gap, each, dtype=torch.long) for each in attempt[1:])
        return cls._of(found, gap + found.loss, gap, *labels)

    @classmethod
    def _of(cls, found: Estimate, gap: Tensor, log_z_gap: Tensor, *labels: Tensor) -> Self:
        """Two answers can meet by chance, so no error is less than the cuts suggest."""
        rounding = _ROUNDING * (1 + found.log_z.abs())
        error = gap.maximum(found.loss) + rounding
        log_z_error = 2 * log_z_gap.maximum(found.loss.square()) + rounding
        return cls(found.log_z, found.beliefs, error, log_z_error, found.was_cut, *labels)

    def of_log_z(self) -> "Agreement":
        """For a question that wants no beliefs."""
        return self._replace(error=torch.zeros_like(self.error))

    @property
    def worst(self) -> Tensor:
        return self.error.maximum(self.log_z_error)

    @property
    def trusted(self) -> Tensor:
        return (self.error <= _TRUSTED) & (self.log_z_error <= _TRUSTED_LOG_Z)

    @property
    def exact(self) -> Tensor:
        """Rounding can lose a cold model's modes even if nothing is cut."""
        return ~self.was_cut & (self.worst <= _EXACT * (1 + self.log_z.abs()))

    def within(self, tolerance: float | None) -> Tensor:
        return self.trusted & (self.worst <= (tolerance or _SETTLED))

    def improved(self, rows: Tensor, later: "Agreement") -> "Agreement":
        """With those rows from later sweeps, where they agree more closely."""
        is_better = later.worst <= self.worst[rows]
        return Agreement(
            *(
                own.index_copy(0, rows, _chosen(is_better, new, own[rows]))
                for own, new in zip(self, later, strict=True)
            )
        )


def _chosen(flags: Tensor, one: Tensor, other: Tensor) -> Tensor:
    return one.where(flags.view(-1, *[1] * (one.dim() - 1)), other)
