"""Between the states of the simplified network and those of the user's variables."""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE
from ..._errors import InputError
from ..._sampling.chains.fresh import with_totals
from .problem import Problem


def users_states(problem: Problem, simplified: Tensor, generator: torch.Generator) -> Tensor:
    """Both are (variables, models, draws). Leaves that were left out are drawn now."""
    model = problem.decomposition.model
    states = problem.simplifier.joint_states(simplified)[: len(model.cardinalities)]
    leaves = problem.values.leaves
    return leaves.drawn(states, problem.network.state_starts, generator) if leaves else states


def started_states(problem: Problem, chains: int) -> Tensor | None:
    """The user's start, as (simplified variables, models × chains). Its states repeat in turn."""
    if (given := problem.start) is None:
        return None
    device, network = problem.engine.device, problem.simplifier.network
    turns = (problem.ranks.rank * chains + torch.arange(chains, device=given.device)) % given.shape[
        1
    ]
    totals = len(problem.network.cardinalities) - given.shape[2]
    states = torch.nn.functional.pad(given[:, turns], (0, totals)).flatten(0, 1).T.to(device)
    states = problem.simplifier.own_states(states).int().contiguous()
    is_alive = (states >= 0).all(0)
    states = with_totals(network, states.clamp_(min=0))
    if problem.values.support is not None:
        score = problem.engine.scorer(network, np.arange(len(network.scopes)))
        if not (
            is_possible := is_alive & (score(problem.simplified_values(), states) > IMPOSSIBLE)
        ).all():
            chain = int(turns[int(is_possible.int().argmin()) % chains])
            raise InputError(f"the start of chain {chain} has probability 0")
    return states
