"""What annealing collapses, and its wide passes of overlapping blocks."""

import math
import random
from dataclasses import replace

from ..._planning.partition.dependence import Dependence
from ..._planning.partition.partitioner import Bounds, Partitioning
from ..._planning.stages.sites import is_pairwise
from ..plan import SamplingPlan
from ..state import State

_PASSES, _FIRST_PASSES, _NEW_PASSES = 8, 4, 2  # kept at a time, made at first, and in a round
# That one second should allow; blocks are as wide as that leaves room for. More time goes to both
# alike, since frozen regions need more chains and not wider blocks.
_CHAIN_SWEEPS = 1.3e5
_EDGES_A_VARIABLE = 20  # that collapsing may add in a large model, unless γ is given
_PILOT_DEADLINE = 0.2  # of the time


def wide_widths(plan: SamplingPlan) -> tuple[int, int, int]:
    alpha, beta, gamma = plan.widths
    scaled = _EDGES_A_VARIABLE * len(plan.network.cardinalities) * (plan.settings.gamma is None)
    return alpha, beta, max(gamma, scaled)


def single_sites(
    plan: SamplingPlan, chains: int, rng: random.Random
) -> tuple[Bounds, Partitioning]:
    """After the collapses that add no edge.

    What is left of a pairwise model takes the cheapest kind of step only if the collapse feeds its
    unary tables alone.
    """
    unknown = Dependence.unknown(len(plan.network.cardinalities))
    bounds = replace(plan.bounds(plan.widths, chains), beta=0, gamma=0)
    partitioning = first_partitioning(plan, bounds, unknown, rng, _PILOT_DEADLINE)
    if is_pairwise(plan.network) and plan.collapse_plan(partitioning.collapsed).feeds_joint_tables:
        bounds = replace(bounds, alpha=1)
        partitioning = first_partitioning(plan, bounds, unknown, rng, _PILOT_DEADLINE)
    return bounds, partitioning


def widened(state: State, plan: SamplingPlan, rng: random.Random) -> State:
    """On a new collapse and new wide blocks; or as it was, if the time cut their planning short."""
    clock = plan.clock

    def choose() -> tuple[Bounds, Partitioning] | None:
        chains = plan.chains(1024 if clock.seconds else 256)
        sweeps = _CHAIN_SWEEPS * math.sqrt(clock.seconds or 1) / chains
        bounds = plan.bounds(wide_widths(plan), chains, sweeps, _PASSES)
        deadline = clock.spent() + 0.25 * (1 - clock.spent())
        first = first_partitioning(plan, bounds, state.dependence, rng, deadline)
        if clock.past(deadline):
            return None
        more = _FIRST_PASSES - 1
        return bounds, more_passes(plan, bounds, first, state.dependence, more, rng, deadline)

    with clock.planning():
        chosen = plan.clock.agreed(choose)
    if chosen is None:
        return replace(state, cut_short=True)
    # Chains on wide blocks will know the dependence better than the earlier ones did.
    return replace(
        state, bounds=chosen[0], partitioning=chosen[1], pair_counts=None, cut_short=False
    )


def first_partitioning(
    plan: SamplingPlan, bounds: Bounds, dependence: Dependence, rng: random.Random, deadline: float
) -> Partitioning:
    collapsed = plan.partitioner(bounds, deadline).collapse(dependence, rng)
    return more_passes(plan, bounds, Partitioning(collapsed, []), dependence, 1, rng, deadline)


def more_passes(
    plan: SamplingPlan,
    bounds: Bounds,
    partitioning: Partitioning,
    dependence: Dependence,
    count: int,
    rng: random.Random,
    deadline: float,
) -> Partitioning:
    """Adds passes that overlap the present ones, and retires the oldest."""
    collapsed, passes = partitioning.collapsed, partitioning.passes
    partitioner, left = plan.partitioner(bounds, deadline), plan.collapse_plan(collapsed).network
    for _ in range(count):
        if passes and (len(passes[0]) <= 1 or not bounds.beta):
            break
        blocks = partitioner.block(left, dependence, rng, passes)
        if passes and plan.clock.past(deadline):
            break
        passes = [*passes[1 - _PASSES :], blocks] if len(blocks) > 1 else [blocks]
    return Partitioning(collapsed, passes)


def with_new_passes(state: State, plan: SamplingPlan, rng: random.Random) -> State:
    """The collapsed set stays, since the weights belong to it; the blocks move on."""
    with plan.clock.planning():
        partitioning = plan.clock.agreed(
            lambda: more_passes(
                plan, state.bounds, state.partitioning, state.dependence, _NEW_PASSES, rng, 0.95
            )
        )
    return replace(state, partitioning=partitioning)
