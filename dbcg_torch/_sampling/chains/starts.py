"""First states of positive probability."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, Array, index_on
from ..._errors import BudgetError
from ..._model.network import Network
from ..._planning.logic.constraints import Constraints
from ..._planning.simplification.simplify import Contradiction
from ..._runtime.randomness import Randomness

MOST_SOLUTIONS = 256
_SOLVER_WORK = 1.5e6  # clauses and variables, times the solutions asked for


class Guide(NamedTuple):
    """One state of each model that another method found, which may be impossible."""

    states: Tensor  # (variables, models)
    scores: Tensor


class NoStart(BudgetError):
    """The search for a first state ran out of time."""


def uniform_states(network: Network, chains: int, generator: torch.Generator) -> Tensor:
    sizes = index_on(generator.device, network.cardinalities)[:, None]
    noise = torch.rand(
        len(sizes), chains, generator=generator, dtype=torch.float32, device=sizes.device
    )
    return (noise * sizes).int()


def valid_states(
    network: Network,
    values: Tensor,
    chains: int,
    randomness: Randomness,
    poll: Callable[[], None],
    most_solutions: int = MOST_SOLUTIONS,
    guide: Guide | None = None,
) -> Tensor:
    """Random states, (variables, models × chains); where there are zeros, random SAT solutions.

    On a large model consecutive chains share a solution, but several differ. A model whose
    `guide` is possible starts there instead.
    """
    models = len(values)
    states = uniform_states(network, models * chains, randomness.generator)
    support = (values > IMPOSSIBLE).cpu().numpy()
    solved: dict[bytes, Array] = {}
    for model, pattern in enumerate(support):
        if guide and guide.scores[model] > IMPOSSIBLE:
            states[:, model * chains : (model + 1) * chains] = guide.states[:, model, None]
            continue
        if pattern.all():
            continue
        key = pattern.tobytes()
        if key not in solved:
            constraints = Constraints(network, pattern, poll)
            affordable = _SOLVER_WORK / (models * (constraints.clauses + len(states)))
            count = min(chains, most_solutions, 2 ** int(np.log2(max(affordable, 16 / models, 4))))
            solutions: list[Array] = []
            while len(solutions) < count:
                if (solution := constraints.solve(randomness.rng)) is None:
                    raise Contradiction(model)
                solutions.append(solution)
            solved[key] = np.stack(solutions, 1)[:, np.arange(chains) * count // chains]
        states[:, model * chains : (model + 1) * chains] = index_on(states.device, solved[key])
    return states
