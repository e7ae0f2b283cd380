"""Algorithm 3 of the paper. Its three simpler samplers keep their first partition."""

import random
from dataclasses import replace

from .._planning.partition.dependence import Dependence
from .._planning.partition.partitioner import Bounds, Partitioning
from .._runtime.clock import Span
from .._runtime.randomness import Randomness
from .frozen import unvisited_states
from .moves.move import Layout
from .moves.table import BLOCKS, SINGLE_SITES
from .plan import LAST_CALL, SamplingPlan
from .rounds import generate_samples, may_plan, measure_dependence, update_marginals
from .sizes import group_count
from .starts import Valid
from .state import State

_FIRST_DEADLINE = 0.5  # of the time; even on a huge model, planning must leave time to sample


def dynamic_round(
    state: State | None, plan: SamplingPlan, span: Span, randomness: Randomness
) -> State:
    """The body of Alg. 3's loop."""
    if state is None:
        state = _first_state(plan, randomness)  # line 1, and the first partition
    elif _repartitions(state, plan):
        chosen = partition(plan, state.layout.bounds, state.dependence, randomness.rng, LAST_CALL)
        state = replace(state, layout=state.layout._replace(partitioning=chosen))  # lines 3 and 4
    samples = generate_samples(state, plan, span, randomness)  # line 5
    state = update_marginals(state, plan, samples, randomness)  # line 6: of one variable
    states = plan.kernels.of(state.partitioning).complete(state.states, randomness)
    state = replace(state, states=states)  # the next partition may collapse other variables
    if state.partitioning.joins_variables:
        state = measure_dependence(state, plan, states)  # line 6: of two
    return state


def _repartitions(state: State, plan: SamplingPlan) -> bool:
    if not plan.scheme.repartitions or plan.kernels.of(state.partitioning).independent:
        return False
    return may_plan(state, plan)


def partition(
    plan: SamplingPlan,
    bounds: Bounds,
    dependence: Dependence,
    rng: random.Random,
    deadline: float = _FIRST_DEADLINE,
) -> Partitioning:
    def choose() -> Partitioning:
        partitioner = plan.partitioner(bounds, deadline)
        collapsed = partitioner.collapse(dependence, rng)  # Alg. 1
        blocks = partitioner.block(
            plan.kernels.collapse_plan(collapsed).network, dependence, rng
        )  # Alg. 2
        return Partitioning(collapsed, [blocks])

    with plan.clock.planning():
        return plan.clock.agreed(choose)


def _first_state(plan: SamplingPlan, randomness: Randomness) -> State:
    """No dependence is known yet, so the first partition comes from the graph alone."""
    chains, unknown = plan.sizes.chains(), Dependence.unknown(len(plan.network.cardinalities))
    chains, bounds = plan.clock.agreed(lambda: (chains, plan.sizes.bounds(plan.widths, chains)))
    if plan.first_partitioning:
        plan.sizes.check_fits(plan.first_partitioning, chains)
    if (states := plan.start(chains)) is None:
        states = Valid().states(plan, chains, randomness)
    partitioning = plan.first_partitioning or partition(plan, bounds, unknown, randomness.rng)
    planned = not plan.first_partitioning and bool(bounds.alpha or bounds.beta)
    cut_short = plan.clock.agreed(lambda: planned and plan.clock.past(_FIRST_DEADLINE))
    unvisited = unvisited_states(plan, states)
    return State(
        BLOCKS if bounds.beta else SINGLE_SITES,
        Layout(bounds, partitioning),
        states,
        group_count(chains),
        None,
        unknown,
        unvisited=unvisited,
        cut_short=cut_short,
    )
