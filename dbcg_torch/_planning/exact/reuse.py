"""Whether a plan that serves any evidence will do, or one for these zeros would repay itself."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Ragged
from ..._model.network import Network
from .. import costs
from ..elimination import Deadline, Elimination, Limit, Steps
from ..stages.stage import matrix_tables
from .search import Allowance
from .small_steps import loads

_LARGEST_STEP = 2**19  # cells; with larger ones, pruning may be what makes the model narrow


class Outline(NamedTuple):
    """The steps of a plain min-fill order."""

    domains: Ragged  # each step's variables
    weights: Array  # of each of a step's cells: less than 1 where it is a matrix product
    cells: float  # weighed
    planning_seconds: float


def outline(network: Network, past_deadline: Deadline) -> Outline | None:
    """None if the network is wide."""
    remaining = Elimination(network.neighbours, network.cardinalities, network.variables)
    order = remaining.min_fill(Limit(cells=_LARGEST_STEP, any_size=1), past_deadline=past_deadline)
    if len(order) < len(network.variables):
        return None
    steps = Steps(network, order, False)
    separators = steps.separators
    members = np.insert(separators.values, separators.bounds[1:], order)
    domains = Ragged(members, separators.bounds + np.arange(len(order) + 1))
    weights = np.where(matrix_tables(steps) < 0, loads(steps) / steps.cells, 0.02)
    planning = costs.PLAN_SECONDS + costs.PLAN_SECONDS_PER_TABLE * len(network.scopes)
    return Outline(domains, weights, float(weights @ steps.cells), planning)


def pruning_repays(
    general: Outline, live_counts: Callable[[], Array], allowance: Allowance
) -> bool:
    """`live_counts` gives the states that pruning would leave each variable."""
    rate = allowance.costs.small_cell(allowance.models)
    if general.cells * rate < general.planning_seconds:
        return False
    domains = general.domains
    left = float(
        general.weights
        @ np.exp(np.add.reduceat(np.log(live_counts())[domains.values], domains.bounds[:-1]))
    )
    planning = general.planning_seconds + costs.PLAN_SECONDS_PER_CELL * left
    return left < 0.7 * general.cells and (general.cells - left) * rate > planning
