"""First states of positive probability."""

import time
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, Array, index_on
from ..._errors import BudgetError
from ..._model.network import Network
from ..._planning.logic.constraints import Constraints
from ..._planning.logic.sat import GivesUp, Undecided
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
    gives_up: GivesUp,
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
            constraints = Constraints(network, pattern, gives_up)
            affordable = _SOLVER_WORK / (models * (constraints.clauses + len(states)))
            count = min(chains, most_solutions, 2 ** int(np.log2(max(affordable, 16 / models, 4))))
            if not (solutions := _solutions(constraints, count, randomness, gives_up)):
                raise Contradiction(model)
            solved[key] = np.stack(solutions, 1)[:, np.arange(chains) * len(solutions) // chains]
        states[:, model * chains : (model + 1) * chains] = index_on(states.device, solved[key])
    return states


def _solutions(
    constraints: Constraints, count: int, randomness: Randomness, gives_up: GivesUp
) -> list[Array]:
    """Fewer if the time runs out, and none if none exists."""
    solutions: list[Array] = []
    started = time.monotonic()
    try:
        while (solution := constraints.solve(randomness.rng)) is not None:
            solutions.append(solution)
            if len(solutions) == count or gives_up(time.monotonic() - started):
                break
    except Undecided:
        if not solutions:
            raise
    return solutions
