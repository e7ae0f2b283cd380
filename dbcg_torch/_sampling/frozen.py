"""Chains can agree and all be wrong, if constraints hide a state from every one of them."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE, Array, index_on, ranges
from .._planning.logic.constraints import Constraints, runs_of
from .._planning.logic.sat import Undecided
from .._settings import DEFAULT_SECONDS
from .estimates.diagnostics import Doubt
from .plan import SamplingPlan

_SEARCH_SHARE = 0.03  # of the time
_REMEDY = "method 'annealed', or a larger beta"


def unvisited_states(plan: SamplingPlan, states: Tensor) -> Tensor:
    """Which states no chain is in, (models, states)."""
    cells = states + index_on(states.device, plan.network.starts[: len(states), None])
    by_model = cells.view(len(states), plan.models, states.shape[1] // plan.models)
    visited = plan.values.new_zeros(plan.models, plan.network.constant)
    return plan.sharing.total(visited.scatter_(1, by_model.transpose(0, 1).flatten(1), 1.0)) == 0


def find_frozen(plan: SamplingPlan, unvisited: Tensor, marginals: Tensor) -> Iterator[Doubt]:
    """Looks for a possible state that no chain started in, and none ever gave a chance."""
    support = (plan.values > IMPOSSIBLE).cpu().numpy()
    variables, starts = plan.descendants.descent.variables, plan.whole.state_starts
    cells = index_on(marginals.device, ranges(starts[variables], plan.network.cardinalities))
    hidden = (unvisited & (marginals[:, cells] < 1e-30)).cpu().numpy()
    for total in plan.network.totals.variables.tolist() if plan.network.totals else ():
        sums = slice(*plan.network.state_starts[total : total + 2])
        for row, allowed in zip(hidden[:, sums], support[:, sums], strict=True):
            _keep_whole_runs(row, allowed)
    suspects = np.asarray(hidden.any(1) & ~support.all(1))
    allowed = _SEARCH_SHARE * (plan.clock.seconds or DEFAULT_SECONDS)
    rows = torch.arange(plan.models, device=marginals.device)
    for model in np.flatnonzero(suspects).tolist():
        constraints = Constraints(plan.network, support[model], lambda seconds: seconds > allowed)
        try:
            state = constraints.allowed_among(np.flatnonzero(hidden[model]))
        except Undecided:  # the later models would each take as long
            reason = "no chain reached some states, and the SAT solver could not rule them out"
            yield Doubt(
                reason, _REMEDY, models=index_on(rows.device, suspects).bool() & (rows >= model)
            )
            return
        if state is not None:
            yield Doubt(
                "constraints freeze variables (no chain can reach a possible state of "
                "variable {variable})",
                _REMEDY,
                int(variables[np.searchsorted(plan.network.state_starts, state, side="right") - 1]),
                rows == model,
            )


def _keep_whole_runs(hidden: Array, allowed: Array) -> None:
    """No chain need meet the far sums of a run. It can pass one forbidden sum, but not two."""
    for first, end in runs_of(allowed | np.append(allowed[1:], False)).tolist():
        hidden[first:end] &= hidden[first:end].all()
