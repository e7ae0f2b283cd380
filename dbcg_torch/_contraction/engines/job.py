"""The one interface that every engine offers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Job:
    """Each model's chains are consecutive, and so are each group's."""

    values: Tensor  # (models, cells), logs
    states: Tensor  # (variables, chains), int32; changed in place if there is a way to choose
    generator: torch.Generator | None = None  # draws the states
    maximise: bool = False  # takes the best states
    beliefs: Tensor | None = None  # (groups, watched cells), float64; is added to
    totals: Tensor | None = None  # (chains,), float64; each tree's log Z is added to it
    fields: Tensor | None = None  # (field rows, chains): logs, which beliefs overwrite

    @property
    def chooses(self) -> bool:
        return self.maximise or self.generator is not None


class Program(Protocol):
    """Some stages on a device. It keeps nothing from a job, so that threads can share it."""

    def run(self, job: Job, schedule: Sequence[int]) -> None:
        """Updates the scheduled stages in turn."""


class Scorer(Protocol):
    def __call__(self, values: Tensor, states: Tensor) -> Tensor:
        """Each chain's sum of log values, in float64."""


class Exchanger(Protocol):
    def __call__(
        self,
        values: Tensor,
        states: Tensor,
        pairs: Tensor,
        strength: float,
        generator: torch.Generator,
    ) -> None:
        """Selects on the clusters of each of (pairs, 2) chains, in place. See `torch_clusters.py`."""


def origins(rows: Tensor, chains: int) -> Tensor:
    """Where in flattened `rows` each chain's own row starts."""
    return torch.arange(chains, device=rows.device) // (chains // len(rows)) * rows.shape[1]
