"""Chains can agree and all be wrong, if constraints hide a state from every one of them."""

import numpy as np
from torch import Tensor

from .._arrays import IMPOSSIBLE, index_on, ranges
from .._planning.logic.constraints import Constraints
from .estimates.diagnostics import Doubt
from .plan import SamplingPlan


def unvisited_states(plan: SamplingPlan, states: Tensor) -> Tensor:
    """Which states no chain on any rank is in, (models, states)."""
    cells = states + index_on(states.device, plan.network.starts[: len(states), None])
    by_model = cells.view(len(states), plan.models, states.shape[1] // plan.models)
    visited = plan.values.new_zeros(plan.models, plan.network.constant)
    return plan.ranks.sum(visited.scatter_(1, by_model.transpose(0, 1).flatten(1), 1.0)) == 0


def find_frozen(plan: SamplingPlan, unvisited: Tensor, marginals: Tensor) -> Doubt | None:
    """Looks for a possible state that no chain started in, and none ever gave a chance."""
    support = (plan.values > IMPOSSIBLE).cpu().numpy()
    variables, starts = plan.descendants.descent.variables, plan.whole.state_starts
    cells = index_on(marginals.device, ranges(starts[variables], plan.network.cardinalities))
    hidden = (unvisited & (marginals[:, cells] < 1e-30)).cpu().numpy()
    for pattern, states in zip(support, map(np.flatnonzero, hidden), strict=True):
        if not len(states) or pattern.all():
            continue
        state = Constraints(plan.network, pattern, lambda: None).allowed_among(states)
        if state is not None:
            return Doubt(
                "constraints freeze variables (no chain can reach a possible state of "
                "variable {variable})",
                "method 'annealed', or a larger beta",
                int(variables[np.searchsorted(plan.network.state_starts, state, side="right") - 1]),
            )
    return None
