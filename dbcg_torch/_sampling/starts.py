"""Where chains start. Each start gives (variables, models × chains) states."""

import time
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE, Array, index_on
from .._errors import BudgetError
from .._model.network import Network
from .._planning.logic.constraints import Constraints
from .._planning.logic.sat import GivesUp, Undecided
from .._planning.simplification.simplify import Contradiction
from .._runtime.randomness import Randomness
from .._settings import DEFAULT_SECONDS
from .plan import LAST_CALL, SamplingPlan
from .sizes import LEAST_CHAINS

_SOLVER_WORK = 1.5e6  # clauses and variables, times the solutions (diagnosis networks need many)
_LEAST_SEARCH = 0.2  # seconds, for a first state


class NoStart(BudgetError):
    """The search for a first state ran out of time."""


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
    """States of positive probability: the guide's, or where there are zeros, random SAT solutions.

    On a large model consecutive chains share a solution, but several differ.
    """

    most_solutions: int = 256

    def states(self, plan: SamplingPlan, chains: int, randomness: Randomness) -> Tensor:
        states = uniform_states(plan.network, plan.models * chains, randomness.generator)
        by_model, guide = states.unflatten(1, (plan.models, chains)), plan.guide
        solved: dict[bytes, Tensor] = {}
        for model, support in enumerate((plan.values > IMPOSSIBLE).cpu().numpy()):
            if guide and guide.scores[model] > IMPOSSIBLE:
                by_model[:, model] = guide.states[:, model, None]
            elif not support.all():
                if (key := support.tobytes()) not in solved:
                    if not (found := self._solutions(plan, support, chains, randomness)):
                        raise Contradiction(model)
                    shared = np.stack(found, 1)[:, np.arange(chains) * len(found) // chains]
                    solved[key] = index_on(states.device, shared)
                by_model[:, model] = solved[key]
        return states

    def _solutions(
        self, plan: SamplingPlan, support: Array, chains: int, randomness: Randomness
    ) -> list[Array]:
        """Fewer if the time runs out, and none if none exists."""
        gives_up, started = _patience(plan), time.monotonic()
        constraints = Constraints(plan.network, support, gives_up)
        work = plan.models * (constraints.clauses + len(plan.network.cardinalities))
        affordable = 2 ** int(np.log2(max(_SOLVER_WORK / work, LEAST_CHAINS / plan.models, 4)))
        count, solutions = min(chains, self.most_solutions, affordable), []
        try:
            while (solution := constraints.solve(randomness.rng)) is not None:
                solutions.append(solution)
                if len(solutions) == count or gives_up(time.monotonic() - started):
                    break
        except Undecided:
            if not solutions:
                cause = "found no state that meets the model's constraints in the time given"
                raise KeyboardInterrupt if plan.clock.interrupted else NoStart(cause) from None
        return solutions


def uniform_states(network: Network, chains: int, generator: torch.Generator) -> Tensor:
    sizes = index_on(generator.device, network.cardinalities)[:, None]
    noise = torch.rand(
        len(sizes), chains, generator=generator, dtype=torch.float32, device=sizes.device
    )
    return (noise * sizes).int()


def _patience(plan: SamplingPlan) -> GivesUp:
    clock = plan.clock

    def gives_up(seconds: float) -> bool:
        is_late = clock.past(LAST_CALL) if clock.seconds else seconds > DEFAULT_SECONDS
        return clock.interrupted or (is_late and seconds > _LEAST_SEARCH)

    return gives_up
