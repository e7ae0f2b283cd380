"""Looks for the best states with chains."""

from collections.abc import Set
from dataclasses import dataclass, replace

from ...._sampling.best_state.pool import Pool
from ...._sampling.best_state.runners_up import add_runners_up
from ...._sampling.best_state.search import search
from ...._sampling.deep_entries import without_deep_entries
from ...._sampling.plan import SamplingPlan
from ...._sampling.scheme import ANNEALED
from ...problems.problem import Problem
from ...problems.questions import TopStates
from ...problems.simplifying import pruned, without_dominated_states
from ..answer import StatesAnswer
from ..method import Ability, Ask, Method, Solver
from .guidance import guided
from .planning import piece_size, sampling_plan

_SEARCH_SHARE = 0.8  # of the time, if runners-up are wanted too


@dataclass(frozen=True)
class SearchMethod(Method):
    is_guided: bool  # by belief propagation

    @property
    def abilities(self) -> Set[Ability]:
        return {"best state", "top states"}

    def prepare(self, problem: Problem, ask: Ask) -> Solver:
        problem = pruned(without_dominated_states(problem))
        return Solver(problem, piece_size(problem), self._answer, ANNEALED.name)

    def _answer(self, piece: Problem) -> StatesAnswer:
        plan = sampling_plan(piece, ANNEALED)
        plan = guided(piece, plan)[0] if self.is_guided else plan
        if isinstance(piece.question, TopStates):
            return _top_states(piece, plan, piece.question.count)
        found = search(without_deep_entries(plan))
        return StatesAnswer(
            problem=piece,
            method=ANNEALED.name,
            exact=found.proved,
            states=piece.simplifier.joint_states(found.states).T,
            upper_bound=found.upper_bound,
        )


def _top_states(piece: Problem, plan: SamplingPlan, count: int) -> StatesAnswer:
    clock, pool = piece.clock, Pool(len(plan.network.cardinalities), plan.values, count)
    part = clock.part(clock.seconds and _SEARCH_SHARE * clock.left_seconds)
    with part.running():
        found = search(replace(plan, clock=part), pool)
    pool.add(found.states, plan.scores(found.states))
    add_runners_up(plan, pool)
    states, scores = clock.agreed(lambda: (pool.states.cpu(), pool.scores.cpu()))
    states = piece.simplifier.joint_states(states.to(plan.engine.device))
    return StatesAnswer(
        problem=piece,
        method=ANNEALED.name,
        states=states.masked_fill(scores.isinf().to(states.device), -1).permute(1, 2, 0),
        upper_bound=found.upper_bound,
    )
