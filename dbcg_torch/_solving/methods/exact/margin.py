"""How far below the best state the k best can lie, which lets dead-end elimination keep them."""

from collections.abc import Callable
from dataclasses import replace

from ...._arrays import Array
from ...problems.problem import Problem
from ...problems.simplifying import without_dominated_states
from ..answer import StatesAnswer
from ..method import Declined, Solver

_TRIED_MARGINS, _ROUNDING = (0.0, 0.5, 4.0, 32.0), 1e-9


def with_margin(
    prepare: Callable[[Problem], Solver | Declined], problem: Problem
) -> Problem | Declined:
    """Any k states bound the k best. They come from the narrowest model that has so many."""
    question = problem.question
    for margin in _TRIED_MARGINS:
        asked = replace(problem, question=replace(question, margin=margin))
        if (narrow := without_dominated_states(asked)) is asked:
            break
        solver = prepare(narrow)
        found = solver if isinstance(solver, Declined) else solver.answer(solver.problem)
        if isinstance(found, Declined):
            return Declined(problem, found.reason)
        assert isinstance(found, StatesAnswer)
        first, last = found.states[0, [0, -1]].cpu().numpy()
        if last[0] >= 0:
            gap = _score(problem, first) - _score(problem, last)
            wider = replace(problem, question=replace(question, margin=gap + _ROUNDING))
            return narrow if gap <= margin else wider
    return problem


def _score(problem: Problem, state: Array) -> float:
    network, scopes = problem.network, problem.network.scopes
    cells = network.starts + scopes.sums(state[scopes.values] * network.strides)
    return float(problem.values.on_host()[0, cells].sum(dtype=float))
