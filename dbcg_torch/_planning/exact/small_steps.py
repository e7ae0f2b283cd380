"""The cost of small steps, and the way in which they run fastest."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from .. import costs
from ..costs import Costs
from ..elimination import Steps
from ..stages.stage import matrix_tables


class SmallStepCost(NamedTuple):
    seconds: float  # of a pass over all models
    issuing_seconds: float  # the part of that which does not depend on their number
    planning_seconds: float
    fixed_bytes: float
    model_bytes: float
    products: bool  # whether steps of the right shape run as matrix products
    fused: bool  # whether the kernel runs it, which it can if no variable is left
    fused_draws: int = 0  # up to which it is then quicker to contract anew for each draw


def loads(steps: Steps) -> Array:
    """The cells of each step. One with many operands counts for more."""
    return steps.cells * np.maximum(1, steps.field("operands") / 4)


def small_step_cost(steps: Steps, rates: Costs, models: int, fusable: bool) -> SmallStepCost:
    network, load, matrices = steps.network, loads(steps), matrix_tables(steps) >= 0
    sizes = network.cardinalities[steps.order]
    levels = len(np.unique(steps.field("level") * (sizes.max(initial=0) + 1) + sizes))
    options = []
    for products in (False, True) if matrices.any() else (False,):
        vectors = 2 * (sizes + steps.field("separator_cells"))
        cells = float((np.where(matrices, vectors, load) if products else load).sum())
        terms = float(load[matrices].sum()) if products else 0.0
        stored = cells + network.size
        planning = costs.PLAN_SECONDS_PER_CELL * stored
        fixed, each = costs.INDEX_BYTES_PER_CELL * stored, costs.LEVEL_BYTES_PER_CELL * stored
        seconds = rates.levels(levels, cells + network.size / 4, terms, models)
        options.append(
            SmallStepCost(
                seconds, rates.levels(levels, 0, 0, 0), planning, fixed, each, products, False
            )
        )
        if fusable and rates.kernel_cell:
            seconds = rates.fused(stored + terms / 20, models)
            fixed = (40 + costs.LANE_BYTES_PER_CELL * min(rates.threads, -(-models // 4))) * stored
            fixed += 64 * rates.threads * float(load.max(initial=0))
            each = costs.LEVEL_BYTES_PER_CELL * network.size
            on_torch = options[-1].seconds + options[-1].planning_seconds
            draws = int(on_torch / ((stored + terms / 20) * rates.kernel_cell))
            cost = seconds, rates.fused(0, 0), planning / 3, fixed, each
            options.append(SmallStepCost(*cost, products, True, draws))
    return min(options, key=lambda cost: cost.seconds + cost.planning_seconds / 10)
