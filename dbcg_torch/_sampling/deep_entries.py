"""Entries so low that they are meant as zeros, such as -1e4, and counts that favour a far sum.

No slope leads chains out of either, so a repair looks for a state that avoids them.
"""

import itertools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE, LOG_ZERO, flags, index_on
from .._contraction.cells import below_peaks, sum_of_peaks
from .._settings import DEFAULT_SECONDS
from .annealing.sizing import BRIEF_SHARE
from .phases.phase import chosen
from .plan import Guide, SamplingPlan
from .repair import Repair
from .sizes import LEAST_CHAINS

_DEEP = 80.0  # nats below its table's peak, from which a sweep gives an entry no weight


def without_deep_entries(plan: SamplingPlan) -> SamplingPlan:
    """With that state as its guide, and with zeros for the entries that it proves weightless."""
    network, below = plan.network, below_peaks(plan.values, plan.network.stored_sizes)
    is_sum = flags(network.size, np.flatnonzero(~network.free_cells[: network.constant]))
    allowed = below >= -_DEEP * index_on(below.device, ~is_sum)
    if (allowed | (plan.values < IMPOSSIBLE)).all() or plan.descendants.cells:
        return plan
    states = plan.clock.agreed(lambda: _repaired(plan, allowed).cpu()).to(below.device)
    guide = Guide(states, plan.scores(states))
    if plan.guide:
        is_better = guide.scores > plan.guide.scores
        guide = Guide(
            *(new.where(is_better, old) for new, old in zip(guide, plan.guide, strict=True))
        )
    if plan.settings.checkpoint is None:  # a saved run must find its path again
        # All the states with an entry so far down together weigh nothing beside the guide.
        most = sum_of_peaks(plan.values, network) + float(np.log(network.cardinalities).sum())
        is_weightless = below < (guide.scores - most - _DEEP)[:, None]
        plan = plan.with_values(plan.values.masked_fill(is_weightless, LOG_ZERO))
    return replace(plan, guide=guide)


def _repaired(plan: SamplingPlan, allowed: Tensor) -> Tensor:
    """The best chain of each model, after ever longer attempts within a brief run's time."""
    repair, randomness = Repair(plan, allowed, LEAST_CHAINS), plan.randomness(0)
    models = torch.ones(plan.models, dtype=torch.bool, device=allowed.device)
    seconds = BRIEF_SHARE * (plan.clock.seconds or DEFAULT_SECONDS)
    deadline = plan.clock.spent() + 2 * BRIEF_SHARE
    for effort in itertools.count():
        states, are_valid = repair.attempt(models, effort, deadline, randomness)
        if (
            are_valid.any(1).all()
            or 4 * repair.seconds(effort) > seconds
            or plan.clock.past(deadline)
        ):
            break
    scores = plan.scores(states.flatten(1)).view(plan.models, -1)
    return chosen(states.flatten(1), scores.argmax(1, keepdim=True))
