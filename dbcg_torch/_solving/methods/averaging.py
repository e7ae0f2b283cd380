"""A function's mean from independent draws, which go on until the budget is spent."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._runtime.randomness import Randomness
from ..._sampling.estimates.means import of_independent_draws
from ..._sampling.estimates.moments import MomentSums
from ..._sampling.sharing import Sharing
from ..._sampling.verdict import about_means, trusted
from ..problems.observable import observer
from ..problems.problem import Problem
from ..problems.questions import Mean
from .answer import MeansAnswer

Draw = Callable[[int, torch.Generator], Tensor]  # so many states, (variables, models, count)

_GROUPS = 32
_USUAL_CHAINS = 128  # a sweep of the budget stands for one draw of each


def averaged(problem: Problem, question: Mean, draw: Draw, draws: int, method: str) -> MeansAnswer:
    """In passes of about so many `draws` of each model. The answer has no log Z yet."""
    clock, sharing, settings = problem.clock, Sharing(problem.ranks), problem.settings
    generator = Randomness.derived(problem.engine.device, problem.seed, sharing.place).generator
    sums, observing = MomentSums(_GROUPS), observer(problem, question)
    chains = settings.chains or _USUAL_CHAINS
    most = max(1, draws * sharing.sharers // chains)  # sweeps in a pass
    while True:
        started, sweeps = clock.elapsed, min(most, (clock.sweeps or math.inf) - clock.swept)
        states = draw(_GROUPS * math.ceil(sweeps * chains / sharing.sharers / _GROUPS), generator)
        clock.count(int(sweeps), clock.elapsed - started)
        left = (1 - clock.spent()) * (clock.seconds or 0)
        observing.observe(states.unflatten(2, (_GROUPS, -1)), left, sums, generator)
        means = of_independent_draws(sharing.moments(sums.moments()), observing.tried)
        doubts = about_means(means, math.inf, settings.tolerance)
        if clock.is_over(sweeps if clock.seconds else 0) or (settings.tolerance and not doubts):
            break
    return MeansAnswer.of(
        means,
        problem=problem,
        method=method,
        warning=doubts[0].warning if doubts else None,
        trusted=trusted(doubts, means.values),
        log_z=None,
        log_z_standard_error=None,
    )
