"""What a sampler reports after each round."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .._model.names import Key
from .._pickling.stored import Stored
from .._settings import Partition
from .by_variable import ByVariable


@dataclass(frozen=True, eq=False)
class Round(Stored):
    """One round of a sampler. Totals and estimates are those of the run up to its end.

    Attributes:
        omega: The paper's ω (Eq. 1): how much dependence the blocks hold.
        psi: The paper's ψ (Eq. 2): how much dependence the collapse removes.
        sweeps: The sweeps of each chain so far.
        seconds: The time so far.
        planning_seconds: The part of it that went to planning.
        standard_error: The largest of any marginal, or None before the first estimate.
        marginals: The estimate, as a mapping like a `Result`, or None.
        move: What a sweep updated: "single sites", those and "swaps" or "clusters", or "blocks".
        chains: How many ran for each model.
        reason: Why the annealer chose that move and its selection; None for other samplers.

    Example:
        >>> model = dbcg.Model([2, 2], [dbcg.Factor((0, 1), torch.eye(2))])
        >>> dbcg.marginals(model, method="gibbs", sweeps=30).rounds[1].sweeps
        6
    """

    _partition: Callable[[], Partition] = field(repr=False)  # naming a large one takes long
    omega: float
    psi: float
    sweeps: int
    seconds: float
    planning_seconds: float
    standard_error: float | None
    marginals: Mapping[Key, Tensor] | None = field(repr=False)
    move: str | None = None
    chains: int | None = None
    reason: str | None = None

    @property
    def standard_errors(self) -> float | None:
        """The same as `standard_error`."""
        return self.standard_error

    @functools.cached_property
    def partition(self) -> Partition:
        """The `Partition` that the round sampled with, by name."""
        return self._partition()

    def _plain(self) -> dict[str, Any]:
        estimates = self.marginals
        marginals = (
            (estimates._model, estimates._flat, estimates._chosen)
            if isinstance(estimates, ByVariable)
            else None
        )
        public = {name: value for name, value in vars(self).items() if name != "_partition"}
        return public | {"partition": tuple(self.partition), "marginals": marginals}

    def _restore(self, plain: dict[str, Any]) -> None:
        marginals = plain["marginals"] and ByVariable(*plain["marginals"])
        vars(self).update(plain, partition=Partition(*plain["partition"]), marginals=marginals)
