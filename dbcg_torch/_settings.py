"""The options of a call, once they are checked."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

if TYPE_CHECKING:  # the command line reads the choices below before torch is imported
    import torch

Estimator = Literal["histogram", "mixture", "rao-blackwell"]
Scan = Literal["systematic", "random"]
OnImpossible = Literal["raise", "mark"]
Format = Literal["table", "json", "csv", "uai", "pr"]
DEFAULT_SECONDS = 20.0


class Partition(NamedTuple):
    """Which variables the paper's samplers collapse, and which they sample together.

    Args:
        collapsed: The variables to sum out, by name or index.
        blocks: The others, in groups. Each variable is listed once.

    Example:
        >>> ring = dbcg.Model([2] * 3, [dbcg.FactorStack([(0, 1), (1, 2), (2, 0)], torch.eye(2))])
        >>> result = dbcg.marginals(ring, partition=dbcg.Partition([0], [[1, 2]]), sweeps=10)
        >>> result.rounds[-1].partition
        Partition(collapsed=('0',), blocks=(('1', '2'),))
    """

    collapsed: Sequence[int | str]
    blocks: Sequence[Sequence[int | str]]


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    time: float | None = None
    sweeps: int | None = None
    tolerance: float | None = None
    chains: int | None = None
    alpha: int | None = None
    beta: int | None = None
    gamma: int | None = None
    bond: int | None = None
    partition: Partition | None = None
    start: "torch.Tensor | None" = None
    estimator: Estimator | None = None
    scan: Scan = "systematic"
    round_sweeps: int | None = None
    round_growth: float | None = None
    temperatures: "torch.Tensor | None" = None
    seed: int | None = None
    generator: "torch.Generator | None" = None
    device: "str | torch.device | None" = None
    memory: float | None = None
    factor_marginals: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    callback: Callable[[Any], object] | None = None
    impossible: OnImpossible = "raise"
    progress: bool = False
    distributed: bool = True

    @property
    def seconds(self) -> float | None:
        """The time budget, or None when the budget is in sweeps."""
        return None if self.sweeps else self.time or DEFAULT_SECONDS
