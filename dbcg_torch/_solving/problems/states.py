"""From the states of the simplified network to those of the user's variables."""

import torch
from torch import Tensor

from .problem import Problem


def users_states(problem: Problem, simplified: Tensor, generator: torch.Generator) -> Tensor:
    """Both are (variables, models, draws). Leaves that were left out are drawn now."""
    model = problem.decomposition.model
    states = problem.simplifier.joint_states(simplified)[: len(model.cardinalities)]
    leaves = problem.values.leaves
    return leaves.drawn(states, problem.network.state_starts, generator) if leaves else states
