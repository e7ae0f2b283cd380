"""The one interface that every engine offers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ..._arrays import Array


@dataclass(frozen=True, eq=False)
class Job:
    """Each model's chains are consecutive, and so are each group's."""

    values: Tensor  # (models, cells), logs
    states: Tensor  # (variables, chains), int32; changed in place if there is a way to choose
    generator: torch.Generator | None = None  # draws the states
    maximise: bool = False  # takes the best states
    beliefs: Tensor | None = None  # (groups, watched cells), float64; is added to
    # (chains,), float64; each tree's log Z is added to it. The C engine also takes (variables,
    # chains), and adds each to the row of its root.
    totals: Tensor | None = None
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
        """Selects in place on the regions of (pairs, 2) chains. See `torch_regions.py`."""


class Swapper(Protocol):
    def __call__(
        self, values: Tensor, states: Tensor, pairs: Array, generator: torch.Generator
    ) -> None:
        """Proposes to swap each of (pairs, 2) variables in turn. See `torch_swaps.py`."""


class Labeller(Protocol):
    def __init__(self, edges: Array, count: int, device: torch.device) -> None:
        """`edges` is (2, edges), among `count` vertices."""

    def __call__(self, bonds: Tensor) -> Tensor:
        """From (edges, chains) flags to the least vertex of each vertex's component, in int64."""


def origins(rows: Tensor, chains: int) -> Tensor:
    """Where in flattened `rows` each chain's own row starts."""
    return torch.arange(chains, device=rows.device) // (chains // len(rows)) * rows.shape[1]


@dataclass(frozen=True, eq=False)
class SiteJob:
    """Single-site sweeps, each at an inverse temperature of its own. Tables are float32."""

    values: Tensor  # (models, cells), logs
    states: Tensor
    generator: torch.Generator
    inverse_temperatures: Sequence[float]
    origin: Tensor | None = None  # (models, unary cells): log values that are added untempered
    beliefs: Tensor | None = None  # (groups, cells), float64; its unary cells are added to
    scores: Tensor | None = None  # (sweeps, chains), float64: of `values`, after each sweep
    # Whether a binary site flips nearly as readily as Metropolis's rule has it. That mixes faster.
    eager: bool = False


class SiteProgram(Protocol):
    """Some sites on a device."""

    def prepare(self, values: Tensor) -> Any:
        """Reads the tables into the form that sweeps take."""

    def sweep(self, prepared: Any, job: SiteJob) -> None: ...

    def turn_clusters(
        self,
        values: Tensor,
        states: Tensor,
        inverse_temperature: float,
        pair: tuple[int, int],
        generator: torch.Generator,
    ) -> None:
        """Swendsen and Wang's move between two states, the lower first."""


# What `SiteJob.eager` puts in place of Gibbs's 1. At 0 a free spin would flip in every sweep.
EAGER_DAMPING = 0.125
