"""The annealed sampler: ever longer annealing runs, each followed by the paper's sweeps.

A short pilot comes first, so that there is always an estimate. Each run measures the dependence
and the schedule for the next. It is checked from the cold side, and its estimate then replaces the
last one's unless it is clearly worse.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from ..._planning.logic.counting import count_models
from ..._runtime.clock import Span
from ..._runtime.randomness import Randomness
from ..annealing.sizing import BRIEF_SHARE
from ..estimates.diagnostics import pooled_log_z
from ..moves.move import Layout, Request
from ..plan import LAST_CALL, SamplingPlan
from ..rounds import may_plan, measure_dependence, run_sweeps, some_chains
from ..state import State
from .check import checked
from .next_run import is_time_to_anneal, new_run
from .run import advanced, briefly_annealed
from .trials import pilot

_DOUBTFUL_LOG_Z = 0.3  # a standard error
_COUNTING_SHARE, _MOST_BRANCHES = 0.6, 500_000


def annealed_round(
    state: State | None, plan: SamplingPlan, span: Span, randomness: Randomness
) -> State:
    if state is None:
        state = _measured(pilot(plan, randomness), plan, randomness)
        if plan.clock.seconds:  # the first estimate does not wait for wide blocks to be planned
            return state
    state = _counted(state, plan)
    if plan.clock.agreed(functools.partial(is_time_to_anneal, state, plan)):
        state = new_run(state, plan, randomness)
    elif state.move.learns and may_plan(state, plan):
        state = _renewed(state, plan, randomness)
    if state.run.position < 1:
        state = advanced(state, plan, span, randomness)
        if state.run.position < 1:
            return state
        state = checked(state, plan, randomness)
        span = span.at_most(state.run.sweeps_to_judge(plan.sampling_cost))
    state = run_sweeps(state, plan, span, randomness)
    return _measured(state, plan, randomness) if state.move.learns else state


def _renewed(state: State, plan: SamplingPlan, randomness: Randomness) -> State:
    """What is left of the run and the sampling after it share the cost of planning."""
    request = Request(state.layout.bounds, state.dependence, randomness.rng, LAST_CALL)

    def choose() -> tuple[Layout, float]:
        before = plan.clock.spent()
        layout = state.move.renewed(plan, request, state.layout)
        return layout, float(np.interp(state.run.end, [before, 1], [plan.clock.spent(), 1]))

    with plan.clock.planning():
        layout, end = plan.clock.agreed(choose)
    return replace(state, layout=layout, annealing=state.run._replace(end=end))


def _measured(state: State, plan: SamplingPlan, randomness: Randomness) -> State:
    return measure_dependence(state, plan, some_chains(state, plan, randomness))


def concluded(state: State, plan: SamplingPlan) -> State:
    """The state with valid chains and an estimate, though its annealing has to be rushed."""
    if state.annealing is None or state.annealing.position == 1:
        return state
    randomness = plan.randomness(state.rounds)
    rushed = replace(state, annealing=state.run._replace(end=1.0))
    rushed = briefly_annealed(rushed, plan, 3, BRIEF_SHARE, randomness)
    return run_sweeps(rushed, plan, plan.clock.aside(1, BRIEF_SHARE), randomness)


def _counted(state: State, plan: SamplingPlan) -> State:
    """Counts the models of a formula, once, if a whole run has left its log Z in doubt."""
    averages, clock = state.averages, plan.clock
    if (
        state.counted is not None
        or plan.models > 1
        or state.run.position < 1
        or not averages
        or averages.origin == "brief"
    ):
        return state
    rough, error = (
        (-math.inf, math.inf) if averages.log_z is None else map(float, pooled_log_z(averages))
    )
    if error < _DOUBTFUL_LOG_Z:
        return state
    deadline = clock.spent() + _COUNTING_SHARE * (1 - clock.spent())

    def go_on(branches: int) -> bool:
        return not clock.past(deadline) and branches < (
            _MOST_BRANCHES if clock.seconds else _MOST_BRANCHES / 100
        )

    with clock.planning():
        log_z = plan.clock.agreed(
            lambda: count_models(plan.network, plan.values[0].cpu().numpy(), rough, go_on)
        )
    return replace(state, counted=math.nan if log_z is None else log_z)
