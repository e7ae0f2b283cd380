"""Exact inference: collapsing, taken to its limit."""

import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE
from .._planning.search import ExactPlan
from .._planning.simplify import Contradiction
from .cells import pull, push
from .pairwise import Pairwise, Pulse
from .reduced import Reducer


class Exact:
    """A plan on a device. Log values are float64, (cells, models)."""

    def __init__(self, plan: ExactPlan, device: torch.device) -> None:
        self.plan = plan
        self._reducer = Reducer(plan.reduction, device)
        self._core = Pairwise(plan.tree, device)

    def beliefs(self, values: Tensor, pulse: Pulse = lambda _: None) -> tuple[Tensor, Tensor]:
        """log Z, and the marginal of every table. Both are differentiable."""
        log_z, beliefs = self._core.beliefs(self._core_values(values), pulse)
        _check_possible(log_z)
        return log_z, self._reducer.backward(pull(self.plan.core_map, beliefs))

    def draw(
        self, values: Tensor, count: int, generator: torch.Generator, pulse: Pulse = lambda _: None
    ) -> Tensor:
        """Independent joint states, (variables, models × count)."""
        shape = len(self.plan.tree.network.cardinalities), values.shape[1], count
        states = torch.zeros(shape, dtype=torch.int32, device=values.device)
        _check_possible(self._core.draw(self._core_values(values), states, generator, pulse))
        return self._reducer.draw(states.flatten(1), generator)

    def _core_values(self, values: Tensor) -> Tensor:
        return push(self.plan.core_map, self._reducer.forward(values))


def _check_possible(log_z: Tensor) -> None:
    impossible = log_z.detach() < IMPOSSIBLE
    if impossible.any():
        raise Contradiction(int(impossible.nonzero()[0]))
