"""Puts the leaves' marginals into an answer: given ones, BP's, or a sampler's means."""

from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from ...._arrays import index_on
from ...._contraction.cells import reduce_runs
from ...._model.wide.leaves import Leaves
from ...._sampling.estimates.means import Means
from ...._sampling.estimates.observer import Observer
from ...problems.problem import Problem
from ..answer import BeliefsAnswer, SampledAnswer

B = TypeVar("B", bound=BeliefsAnswer)

_SUMS_PER_STATE = 10  # in cells of a table


def asked_leaves(problem: Problem) -> Leaves | None:
    """Those that were left out, if their marginals are part of the answer."""
    return problem.values.leaves if problem.question.leaves == "kept if narrow" else None


def observed_cells(problem: Problem) -> int:
    """The room that a sampler needs for their sums."""
    return _SUMS_PER_STATE * len(leaves.cells) if (leaves := asked_leaves(problem)) else 0


def with_leaves(answer: B, probabilities: Tensor) -> B:
    """They are (models, the leaves' states)."""
    assert answer.problem.values.leaves is not None
    marginals, *others = answer.beliefs
    cells = index_on(marginals.device, answer.problem.values.leaves.cells)
    marginals = marginals.index_copy(1, cells, probabilities.to(marginals))
    return replace(answer, beliefs=(marginals, *others))


def as_if_independent(answer: BeliefsAnswer) -> BeliefsAnswer:
    """From their parents' marginals alone."""
    if not (leaves := asked_leaves(answer.problem)):
        return answer
    at_most = leaves.at_most_if_independent(answer.beliefs[0].double())
    return with_leaves(answer, leaves.probabilities(at_most))


def leaf_observer(problem: Problem) -> Observer | None:
    """Of the leaves' conditionals, whose means are their marginals."""
    if not (leaves := asked_leaves(problem)):
        return None
    firsts = problem.network.state_starts

    def evaluate(simplified: Tensor, _: torch.Generator) -> Tensor:
        at_most = leaves.at_most(problem.simplifier.joint_states(simplified), firsts)
        return leaves.probabilities(at_most.permute(2, 1, 0))

    variables, outputs = len(problem.network.cardinalities), len(leaves.cells)
    return Observer(evaluate, variables, outputs, problem.clock, is_answer=False)


def as_observed(answer: SampledAnswer, means: Means | None) -> SampledAnswer:
    """From the `means` of that observer, with their error bars."""
    if not (leaves := asked_leaves(answer.problem)) or not means:
        return answer
    cells, children = (
        index_on(answer.ess.device, each) for each in (leaves.cells, leaves.children)
    )
    # A cause that no draw met could still have a probability near 1 / draws.
    squared = means.standard_errors.square() + means.draws**-2
    variance = reduce_runs(means.values * (1 - means.values), leaves.sizes, "sum")
    effective = (variance / reduce_runs(squared, leaves.sizes, "sum")).clamp(1, means.draws)
    return replace(
        with_leaves(answer, means.values),
        standard_errors=answer.standard_errors.index_copy(1, cells, squared.sqrt()),
        r_hat=answer.r_hat.index_copy(1, children, reduce_runs(means.r_hat, leaves.sizes, "amax")),
        ess=answer.ess.index_copy(1, children, effective),
    )
