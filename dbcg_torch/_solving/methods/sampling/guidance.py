"""What belief propagation does for `auto`: it finds states that annealing cannot, as in a code."""

from dataclasses import replace

import torch

from ...._contraction.cells import best_states
from ...._contraction.propagation.loop import Propagated
from ...._planning.costs import PLAN_SECONDS_PER_TABLE
from ...._sampling.plan import Guide, SamplingPlan
from ...problems.problem import Problem
from ..propagation import USUAL_SWEEPS, piece_size, propagate

# Of the time. Without zeros, annealing always has an answer, and this seldom betters it.
_SHARE, _SHARE_WITH_ZEROS = 0.01, 0.03


def guided(problem: Problem, plan: SamplingPlan) -> tuple[SamplingPlan, Propagated | None]:
    """The plan with its guide, and what belief propagation found, if there was time for it."""
    if not (helped := problem.clock.agreed(lambda: _guidance(problem, plan))):
        return plan, None
    found, guide = helped
    return replace(plan, guide=Guide(*(each.to(plan.engine.device) for each in guide))), found


def _guidance(problem: Problem, plan: SamplingPlan) -> tuple[Propagated, Guide] | None:
    """None if planning it would take most of its time, or no table shows a total's members."""
    clock, network = problem.clock, problem.simplifier.network
    share = _SHARE if problem.values.support is None else _SHARE_WITH_ZEROS
    seconds = share * clock.left_seconds
    if (
        PLAN_SECONDS_PER_TABLE * len(network.scopes) > 2 * seconds
        or not network.constant
        or network.totals
    ):
        return None
    size, pieces = piece_size(problem), []
    for first in range(0, problem.models, size):
        deadline = clock.elapsed + seconds * size / max(problem.models, size)
        pieces.append(
            propagate(
                problem.piece(first, size, None),
                lambda sweeps, end=deadline: sweeps < USUAL_SWEEPS and clock.elapsed < end,  # type: ignore[misc]
            )
        )
    log_z, beliefs, changes, sweeps = zip(*pieces, strict=True)
    found = Propagated(torch.cat(log_z), torch.cat(beliefs), torch.cat(changes), max(sweeps))
    states = best_states(found.beliefs[:, : network.constant], network.cardinalities).T
    states = states[plan.descendants.descent.variables].int().contiguous()
    return found, Guide(states, plan.scores(states))
