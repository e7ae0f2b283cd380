"""Sums out what it can afford, finds the best state of what is left, and then climbs.

If all the other variables were summed out, that state needs no climbing, and may be proved best.
"""

import functools
import math
from collections.abc import Set
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...._arrays import Array, index_on
from ...._contraction.cells import sum_of_peaks
from ...._contraction.collapsed import Collapsed, Collapser
from ...._errors import BudgetError
from ...._planning.costs import INDEX_BYTES_PER_CELL, LEVEL_BYTES_PER_CELL
from ...._planning.elimination import Elimination, Limit, Steps
from ...._planning.stages.stage import plan_collapse
from ...._settings import DEFAULT_SECONDS
from ...problems.problem import Problem
from ...problems.questions import BestOfSome, MostProbable
from ...problems.simplifying import pruned
from ..answer import StatesAnswer, SummedAnswer
from ..method import Ability, Ask, Method, Solver
from .climbing import FORBIDDEN, Conditioned, climbed
from .replicas import draws
from .subproblems import Subproblems

_CELLS_A_SECOND, _MOST_CELLS = 3e5, 2**24  # of the budget, that a complete sum may have
_PARTIAL_STEP = 2**6  # cells; wider tables would slow the search that follows
_SLOWEST_SUM = 0.15  # of the time left; with a slower one there is no time to climb
_SEARCH_SHARE = 0.3  # of the time left, if climbing follows


@dataclass(frozen=True)
class MarginalMap(Method):
    """Its own problems go to the methods that the settings name."""

    may_climb: bool = True

    @property
    def abilities(self) -> Set[Ability]:
        return {"best of some"}

    def prepare(self, problem: Problem, ask: Ask) -> Solver:
        return Solver(pruned(problem), problem.models, functools.partial(self._answer, ask))

    def _answer(self, ask: Ask, problem: Problem) -> SummedAnswer:
        assert isinstance(problem.question, BestOfSome)
        network, device = problem.simplifier.network, problem.engine.device
        kept = np.isin(problem.simplifier.variables, problem.question.variables)
        order = _summed_first(problem, np.flatnonzero(~kept))
        is_complete = len(order) == int((~kept).sum())
        if not is_complete and not self.may_climb:
            raise BudgetError(
                "summing out the other variables first would make tables too wide; "
                "method 'auto' would search instead"
            )
        plan, values = plan_collapse(network, order), problem.simplified_values()
        collapser = Collapser(plan, device)
        left = Collapsed(collapser, values).values
        rest, share = Subproblems(plan.network, device), 1.0 if is_complete else _SEARCH_SHARE
        search = rest.posed(problem, left, MostProbable(), share)
        found = ask(search, StatesAnswer)
        states = found.states.new_zeros(len(kept), problem.models)
        states[index_on(device, rest.variables)] = found.states.T[:-1]
        unsummed = np.setdiff1d(plan.network.variables, np.flatnonzero(kept))
        bound = sum_of_peaks(left, plan.network) + np.log(network.cardinalities[unsummed]).sum()
        if is_complete:
            scorer = problem.engine.scorer(plan.network, np.arange(len(plan.network.scopes)))
            scores = scorer(left.contiguous(), states.int())
            errors = torch.zeros_like(scores)
            bound = bound if found.upper_bound is None else found.upper_bound
        else:
            climbs = problem.clock.agreed(
                lambda: _climbs(ask, problem, collapser, values, kept, states)
            )
            states, scores, errors = (each.to(device) for each in climbs)
        return SummedAnswer(
            problem=problem,
            method=found.method,
            exact=found.exact and is_complete,
            log_z=scores,
            log_z_standard_error=errors,
            states=problem.simplifier.joint_states(states).T,
            upper_bound=bound,
        )


def _summed_first(problem: Problem, summed: Array) -> Array:
    """All of them if that is affordable, and else those whose sums leave small tables."""
    network = problem.simplifier.network
    in_time = _CELLS_A_SECOND * (problem.settings.time or DEFAULT_SECONDS)
    in_memory = problem.memory / 2 / (INDEX_BYTES_PER_CELL + LEVEL_BYTES_PER_CELL * problem.models)
    most = min(in_time, in_memory, _MOST_CELLS) + 4 * network.size

    def order(cells: float) -> Array:
        remaining = Elimination(network.neighbours, network.cardinalities, summed)
        return remaining.min_fill(Limit(cells=cells, any_size=1))

    whole = order(most)
    is_affordable = len(whole) == len(summed) and Steps(network, whole, False).total <= most
    return whole if is_affordable else order(_PARTIAL_STEP)


def _climbs(
    ask: Ask, problem: Problem, collapser: Collapser, values: Tensor, kept: Array, states: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The states, their scores and the scores' errors. Each model gets its share of the time."""
    clock, found = problem.clock, []
    for row, state in enumerate(states.unbind(1)):
        seconds = clock.seconds and 0.97 * clock.left_seconds / (problem.models - row)
        alone = problem.piece(row, 1, seconds).alone()
        with alone.clock.running():
            share = 0.1 if clock.interrupted else 0.9
            found.append(_climb(ask, alone, collapser, values[row], kept, state, share))
    best, scores, errors = zip(*found, strict=True)
    return torch.stack(best, 1), values.new_tensor(scores), values.new_tensor(errors)


def _climb(
    ask: Ask,
    alone: Problem,
    collapser: Collapser,
    values: Tensor,
    kept: Array,
    state: Tensor,
    share: float,
) -> tuple[Tensor, float, float]:
    """Of one model. The first state's sum may take that `share` of the time."""
    network = alone.simplifier.network
    conditioned = Conditioned(ask, alone, network, values, kept)
    first = conditioned.summed(state[:, None], "auto", share)
    score, error = float(first.value), first.log_z_standard_error
    if first.method == "exact" and not alone.clock.past(_SLOWEST_SUM):
        starts = draws(ask, alone, collapser, values, kept)
        with alone.watched("climbing"):
            state, score = climbed(alone, network, conditioned, kept, state, starts)
    return state, score if score > FORBIDDEN / 2 else -math.inf, float(error or 0)
