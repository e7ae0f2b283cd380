"""Where chains start. Each start gives (variables, models × chains) states."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from .._arrays import IMPOSSIBLE, index_on
from .._runtime.randomness import Randomness
from .chains.fresh import uniform_states, with_totals
from .plan import SamplingPlan
from .solutions import solutions


class Start(Protocol):
    def states(self, plan: SamplingPlan, chains: int, randomness: Randomness) -> Tensor: ...


class Flat(Start):
    """Independent draws from flat tables. The rows of one model's stops start alike."""

    def states(self, plan: SamplingPlan, chains: int, randomness: Randomness) -> Tensor:
        stops = len(plan.stops)
        states = uniform_states(plan.network, plan.models // stops * chains, randomness.generator)
        return (
            states.unflatten(1, (plan.models // stops, 1, chains)).repeat(1, 1, stops, 1).flatten(1)
        )


@dataclass(frozen=True)
class Valid(Start):
    """States of positive probability: the guide's, or where there are zeros, random solutions.

    On a large model consecutive chains share a solution, but several differ.
    """

    most_solutions: int = 256

    def states(self, plan: SamplingPlan, chains: int, randomness: Randomness) -> Tensor:
        states = uniform_states(plan.network, plan.models * chains, randomness.generator)
        by_model, guide = states.unflatten(1, (plan.models, chains)), plan.guide
        supports = (plan.values > IMPOSSIBLE).cpu().numpy()
        alike: dict[bytes, list[int]] = {}
        for model, support in enumerate(supports):
            if guide and guide.scores[model] > IMPOSSIBLE:
                by_model[:, model] = guide.states[:, model, None]
            elif not support.all():
                alike.setdefault(support.tobytes(), []).append(model)
        firsts, most = [models[0] for models in alike.values()], min(chains, self.most_solutions)
        solved = solutions(plan, firsts, most, randomness) if firsts else []
        for models, found in zip(alike.values(), solved, strict=True):
            shared = np.stack(found, 1)[:, np.arange(chains) * len(found) // chains]
            by_model[:, models] = index_on(states.device, shared).int()[:, None]
        return with_totals(plan.network, states)
