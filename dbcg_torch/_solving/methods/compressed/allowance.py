"""What compressing may spend. With a fallback, a sampler is left most of what does not settle."""

import math
from typing import NamedTuple, Self

from ...._planning.compressed.plan import STEP_SECONDS
from ...._settings import DEFAULT_SECONDS
from ...problems.problem import Problem

_WHOLE, _PLANAR_TRIAL, _TRIAL = 0.9, 1 / 3, 1 / 20  # shares of the time that is left
_DRAWING = 0.5  # of each of those, if draws are to follow
_NEARLY_PLANAR = 0.5  # crossings for each variable; a torus has one or more


class Allowance(NamedTuple):
    """In seconds from the start of the call. Under a budget in sweeps they are predicted ones."""

    spent: float
    first: float  # for a sweep in each direction
    doubted: float  # for more, while some model is far from being trusted
    whole: float
    insists: bool  # on the first two sweeps, since a late answer is better than none

    @classmethod
    def of(cls, problem: Problem, has_fallback: bool, crossings: int) -> Self:
        clock, share = problem.clock, _DRAWING if problem.question.need == "draws" else 1
        spent = clock.agreed(lambda: clock.elapsed) if clock.seconds else 0
        left = share * (_seconds(problem) - spent)
        if not has_fallback:
            first, doubted = left if problem.settings.time else math.inf, _WHOLE * left
        elif is_nearly_planar(problem, crossings):
            first, doubted = left, _PLANAR_TRIAL * left
        else:
            first = doubted = _TRIAL * left
        return cls(spent, spent + first, spent + doubted, spent + _WHOLE * left, not has_fallback)

    @property
    def for_the_first(self) -> float:
        return self.first - self.spent


def is_nearly_planar(problem: Problem, crossings: int) -> bool:
    return crossings <= _NEARLY_PLANAR * len(problem.simplifier.variables)


def most_crossings(problem: Problem, has_fallback: bool) -> float:
    """Planning gives up beyond these."""
    variables = len(problem.simplifier.variables)
    affordable = _TRIAL * _seconds(problem) / STEP_SECONDS / 2 - variables
    return max(affordable, _NEARLY_PLANAR * variables) if has_fallback else math.inf


def _seconds(problem: Problem) -> float:
    return problem.clock.seconds or DEFAULT_SECONDS
