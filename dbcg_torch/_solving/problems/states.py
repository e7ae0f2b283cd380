"""From the states of the simplified network to those of the user's variables."""

import torch
from torch import Tensor

from ..._sampling.estimates.observer import Observer
from .problem import Problem


def users_states(problem: Problem, simplified: Tensor, generator: torch.Generator) -> Tensor:
    """Both are (variables, models, draws). Leaves that were left out are drawn now."""
    model = problem.decomposition.model
    states = problem.simplifier.joint_states(simplified)[: len(model.cardinalities)]
    if problem.leaves is None:
        return states
    return problem.leaves.drawn(states, problem.network.state_starts, generator)


def leaf_observer(problem: Problem) -> Observer:
    """Of the leaves' conditionals, whose means are their marginals."""
    leaves, firsts = problem.leaves, problem.network.state_starts
    assert leaves is not None

    def evaluate(simplified: Tensor, _: torch.Generator) -> Tensor:
        at_most = leaves.at_most(problem.simplifier.joint_states(simplified), firsts)
        return leaves.probabilities(at_most.permute(2, 1, 0))

    variables, outputs = len(problem.network.cardinalities), len(leaves.cells)
    return Observer(evaluate, variables, outputs, problem.clock, is_answer=False)
