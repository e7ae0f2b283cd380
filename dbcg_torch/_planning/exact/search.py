"""Plans an exact contraction, searching for as long as that can pay."""

import math
import random
import time
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array
from ..._model.network import Network
from ..cell_maps import CellMap, Views, merge_nested
from ..costs import TREE_SECONDS_PER_TABLE, Costs
from ..elimination import Deadline, Elimination, Limit, Steps, never
from ..paths import bucket_path
from ..stages.stage import CollapsePlan, plan_collapse
from .small_steps import loads, small_step_cost
from .tree import Core, Tree
from .trials import trials

_SMALL_STEP = 2**12  # cells; larger steps are faster as matrix products
_WIDEST = 2**64  # no search brings a step of this many cells within reach
_LARGEST_SEARCH = 6000  # tables
_COMFORTABLE_BYTES = 1e8  # for a piece of a batch; larger ones only miss the cache more


@dataclass(frozen=True)
class Allowance:
    seconds: float  # for the search and the contraction together
    searching: float  # the seconds of which the search takes a share
    memory: float
    models: int
    timed: bool  # whether the search reads the clock, or counts its trials and so is repeatable
    costs: Costs


@dataclass(frozen=True, eq=False)
class ExactPlan:
    """Small steps run first; the wide core that they leave, if any, runs as a tree."""

    collapse_plan: CollapsePlan
    core_map: CellMap
    tree: Tree
    fused: bool  # whether the kernel is to run the small steps
    fused_draws: int  # of all models, up to which the kernel makes them too
    piece: int  # the models to contract at a time


@dataclass(frozen=True, eq=False)
class ExactCost:
    seconds: float
    bytes: float
    whole_seconds: float  # these two without slicing
    whole_bytes: float
    plan: ExactPlan | None  # None unless it fits the memory
    lower_bound: bool = False  # no complete order was found, so the figures are too low


def plan_exact(
    network: Network,
    allowance: Allowance,
    all_tables: bool,
    rng: random.Random,
    past_deadline: Deadline = never,
) -> ExactCost:
    """Beliefs are planned for all tables, or for the unary ones."""
    started, rates, models = time.monotonic(), allowance.costs, allowance.models
    remaining = Elimination(network.neighbours, network.cardinalities, network.variables)
    small = Limit(cells=_SMALL_STEP, any_size=1)
    # Steps that add at most one edge are as good as free; a search could not place them better.
    safe = len(remaining.min_fill(small, most_fill=1, past_deadline=past_deadline))
    cheap = safe + len(remaining.min_fill(small, past_deadline=past_deadline))
    searchable = len(network.variables) - cheap < _LARGEST_SEARCH
    widest = _WIDEST if searchable else 10 * allowance.seconds / rates.product
    remaining.min_fill(Limit(cells=widest), past_deadline=past_deadline)
    if len(order := remaining.order) < len(network.variables):
        figures = (
            (allowance.seconds, 8.0 * network.size)
            if past_deadline()
            else (widest * 1e-9, widest * 8.0)
        )
        return ExactCost(*figures, *figures, plan=None, lower_bound=True)

    steps = Steps(network, order, False)
    wide_cells = float(steps.cells[cheap:].sum())
    whole = small_step_cost(steps, rates, models, fusable=True)
    first = small_step_cost(Steps(network, order[:cheap], False), rates, models, fusable=False)
    rough = first.seconds + 3 * rates.pair(0, 0, 1) * (len(order) - cheap)
    rough += models * wide_cells * rates.moved_cell / 10
    faster = whole.seconds + whole.planning_seconds <= rough + first.planning_seconds
    if (faster or not wide_cells) and whole.fixed_bytes + whole.model_bytes <= allowance.memory:
        return _Split(network, order, allowance, all_tables).along(order[:0])
    tables = len(network.scopes) - len(network.variables) - safe
    planning = first.planning_seconds + TREE_SECONDS_PER_TABLE * 3 * (len(order) - cheap)
    if allowance.seconds < planning + first.seconds / models:
        # There is no time even to compile the plan, and so to cost it properly.
        size = first.fixed_bytes + first.model_bytes + 8 * wide_cells
        return ExactCost(planning + rough, size, planning + rough, size, plan=None)

    # Small steps take memory too, and cannot be sliced, so the tree takes over any excess.
    shares = np.cumsum(loads(steps)[:cheap]) / max(loads(steps)[:cheap].sum(), 1)
    room = allowance.memory / 3 / (first.fixed_bytes + first.model_bytes)
    fitting = int(np.searchsorted(shares, room, side="right"))
    cost = _Split(network, order[:fitting], allowance, all_tables).along(order[fitting:])
    first_trial = 3 * TREE_SECONDS_PER_TABLE * tables
    cheap_enough = cost.plan and cost.seconds < min(0.1 + 2 * first_trial, allowance.seconds)
    if (
        tables > _LARGEST_SEARCH
        or cheap_enough
        or _patience(cost, allowance) < first_trial
        or past_deadline()
    ):
        return cost

    split = _Split(network, order[: min(safe, fitting)], allowance, all_tables)
    spent, last = 0.0, None
    for tree, effort in trials(split.core, rates, rng, past_deadline):
        spent = time.monotonic() - started if allowance.timed else spent + effort
        if tree is not last:
            last, found = tree, split.cost(tree)
            cost = min(cost, found, key=lambda c: c.seconds if c.plan else 1e9 * c.whole_seconds)
        if spent + effort > _patience(cost, allowance) or past_deadline():
            break
    return cost


def _patience(cost: ExactCost, allowance: Allowance) -> float:
    """The seconds that a search deserves: many when it is close, few when it is hopeless."""
    overshoot = cost.whole_seconds / allowance.seconds
    overshoot *= 1 if cost.plan else math.sqrt(max(1, cost.whole_bytes / allowance.memory))
    share = 0.35 if overshoot < 1 else 0.17 if overshoot < 16 else 0.1 if overshoot < 2**24 else 0
    return min(share * allowance.searching, 0.7 * max(cost.seconds, 0 if cost.plan else 1))


class _Split:
    """Some small steps, and the core that they leave."""

    def __init__(
        self, network: Network, order: Array, allowance: Allowance, all_tables: bool
    ) -> None:
        self._allowance = allowance
        closed = 0 < len(order) == len(network.variables)
        steps = Steps(network, order, False)
        self._small = small_step_cost(steps, allowance.costs, allowance.models, closed)
        self._collapse_plan = plan_collapse(network, order, all_tables, self._small.products)
        left = self._collapse_plan.network
        unshared = np.zeros(len(left.scopes), bool)
        core, cell_map = merge_nested(Views.whole(left), unshared, left.size, keep_unaries=False)
        # A product sums only shared variables, so a variable in one table gets a partner of ones.
        lonely = np.flatnonzero(core.tables_of.lengths == 1).tolist()
        scopes = [*map(tuple, core.scopes.tolist()), *((variable,) for variable in lonely)]
        self.core = Core(core.cardinalities.tolist(), scopes)
        self._core_map = replace(cell_map, target_size=self.core.network.size)

    def along(self, order: Array) -> ExactCost:
        inputs = list(map(frozenset, self.core.scopes))
        return self.cost(Tree(self.core, bucket_path(inputs, order.tolist())))

    def cost(self, whole: Tree) -> ExactCost:
        allowance, small = self._allowance, self._small
        rates, models = allowance.costs, allowance.models
        room = allowance.memory - small.fixed_bytes - small.model_bytes
        tree = whole.sliced_to_fit(room, allowance.seconds, rates) if room > 0 else whole
        each = small.model_bytes + tree.bytes
        # A piece grows past what is comfortable only to spread the cost of issuing its operations.
        issuing = tree.seconds(rates, 0) + small.issuing_seconds
        working = (tree.seconds(rates, models) + small.seconds - issuing) / models
        wanted = max(
            _COMFORTABLE_BYTES / each, min(4 * issuing / working, 5 * _COMFORTABLE_BYTES / each)
        )
        piece = max(1, int(min(wanted, (allowance.memory - small.fixed_bytes) / each)))
        plan = ExactPlan(
            self._collapse_plan, self._core_map, tree, small.fused, small.fused_draws, piece
        )
        size = small.fixed_bytes + each * min(piece, models)
        preparing = small.planning_seconds + rates.claiming(min(size, allowance.memory))
        return ExactCost(
            preparing + working * models + issuing * math.ceil(models / piece),
            size,
            preparing + small.seconds + whole.seconds(rates, models),
            small.fixed_bytes + small.model_bytes + whole.bytes,
            plan if tree.bytes <= room else None,
        )
