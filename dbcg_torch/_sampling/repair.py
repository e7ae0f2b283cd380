"""Looks for valid states by annealing on the constraints alone. A brief run is a greedy repair."""

import numpy as np
import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE, LOG_ZERO, Ragged, integers
from .._planning.costs import CALL_SECONDS
from .._planning.stages.stage import plan_collapse
from .._runtime.randomness import Randomness
from .annealing.loop import anneal
from .annealing.path import TemperedModel
from .chains.fresh import uniform_states
from .moves.move import Move
from .plan import SamplingPlan
from .sizes import LEAST_CHAINS

_STEP = 16  # sweeps
_FIRST_SECONDS = 0.01  # of each effort but the first, which is one step


class Repair:
    """`allowed` is (models, cells) flags."""

    def __init__(self, plan: SamplingPlan, allowed: Tensor, chains: int) -> None:
        network, self._plan, self.chains = plan.network, plan, max(chains, LEAST_CHAINS)
        zeros = torch.zeros_like(allowed, dtype=torch.float32).masked_fill(~allowed, LOG_ZERO)
        self._kernel = plan.kernels.new(plan_collapse(network, integers([])), zeros)
        self._kernel.set_passes([Ragged.singles(network.variables)])

    def seconds(self, effort: int) -> float:
        """That it is predicted to take. Each effort doubles them."""
        return _FIRST_SECONDS * 2**effort

    def attempt(
        self, models: Tensor, effort: int, deadline: float, randomness: Randomness
    ) -> tuple[Tensor, Tensor]:
        """(variables, flagged models, chains) states, and flags for those that are valid.

        It ends early if half are, or once that share of the time has passed.
        """
        kernel, plan, count = self._kernel.of_models(models), self._plan, int(models.sum())
        sweep = plan.sizes.sweep_seconds(kernel.cells, self.chains) * count / plan.models
        steps = 1 + int(self.seconds(effort) / (_STEP * (sweep + CALL_SECONDS))) * bool(effort)
        path = TemperedModel(Move(), kernel)
        schedule = np.geomspace(1 / path.penalty, 1, steps * _STEP).reshape(steps, -1).tolist()
        states = uniform_states(kernel.network, count * self.chains, randomness.generator)
        for _ in anneal(path, states, schedule, randomness):
            are_valid = (kernel.scores(states) > IMPOSSIBLE).view(count, -1)
            if are_valid.float().mean(1).min() > 0.5 or plan.clock.past(deadline):
                break
        return states.view(len(states), count, self.chains), are_valid
