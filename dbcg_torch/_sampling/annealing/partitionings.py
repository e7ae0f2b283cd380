"""What annealing collapses, and its wide passes of overlapping blocks."""

import math
import random
from dataclasses import replace

from ..._planning.partition.dependence import Dependence
from ..._planning.partition.partitioner import Bounds, Layout
from ..plan import SamplingPlan
from ..state import State

_PASSES, _FIRST_PASSES, _NEW_PASSES = 8, 4, 2  # kept at a time, made at first, and in a round
# That one second should allow; blocks are as wide as that leaves room for. More time goes to both
# alike, since frozen regions need more chains and not wider blocks.
_CHAIN_SWEEPS = 1.3e5
_EDGES_A_VARIABLE = 20  # that collapsing may add in a large model, unless γ is given
_USEFUL_BLOCK = 0.25  # of the variables; a dense model is better served by cheap sweeps


def wide_widths(plan: SamplingPlan) -> tuple[int, int, int]:
    alpha, beta, gamma = plan.settings.widths()
    scaled = _EDGES_A_VARIABLE * len(plan.network.cardinalities) * (plan.settings.gamma is None)
    return alpha, beta, max(gamma, scaled)


def widened(state: State, plan: SamplingPlan, rng: random.Random) -> tuple[Bounds, Layout, bool]:
    """Also says whether the time cut the planning short."""
    clock, chains = plan.clock, plan.chains(1024 if plan.clock.seconds else 256)
    sweeps = _CHAIN_SWEEPS * math.sqrt(clock.seconds or 1) / chains
    bounds = plan.bounds(wide_widths(plan), chains, sweeps, _PASSES)
    deadline = clock.spent() + 0.25 * (1 - clock.spent())
    layout = first_layout(plan, bounds, state.dependence, rng, deadline)
    if clock.past(deadline):
        return state.bounds, state.layout, True
    blocks = layout.passes[0]
    outside = len(blocks.values) - plan.moves(layout).largest_stage
    if not state.bounds.beta and outside > (1 - _USEFUL_BLOCK) * len(state.layout.passes[0].values):
        return state.bounds, state.layout, False
    return (
        bounds,
        more_passes(plan, bounds, layout, state.dependence, _FIRST_PASSES - 1, rng, deadline),
        False,
    )


def first_layout(
    plan: SamplingPlan, bounds: Bounds, dependence: Dependence, rng: random.Random, deadline: float
) -> Layout:
    collapsed = plan.partitioner(bounds, deadline).collapse(dependence, rng)
    return more_passes(plan, bounds, Layout(collapsed, []), dependence, 1, rng, deadline)


def more_passes(
    plan: SamplingPlan,
    bounds: Bounds,
    layout: Layout,
    dependence: Dependence,
    count: int,
    rng: random.Random,
    deadline: float,
) -> Layout:
    """Adds passes that overlap the present ones, and retires the oldest."""
    collapsed, passes = layout
    partitioner, left = plan.partitioner(bounds, deadline), plan.reduction(collapsed).network
    for _ in range(count):
        if passes and (len(passes[0]) <= 1 or not bounds.beta):
            break
        blocks = partitioner.block(left, dependence, rng, passes)
        if passes and plan.clock.past(deadline):
            break
        passes = [*passes[1 - _PASSES :], blocks] if len(blocks) > 1 else [blocks]
    return Layout(collapsed, passes)


def with_new_passes(state: State, plan: SamplingPlan, rng: random.Random) -> State:
    """The collapsed set stays, since the weights belong to it; the blocks move on."""
    with plan.clock.planning():
        layout = plan.ranks.decide(
            lambda: more_passes(
                plan, state.bounds, state.layout, state.dependence, _NEW_PASSES, rng, 0.95
            )
        )
    return replace(state, layout=layout)
