"""Starts the annealing runs that the policy chooses."""

from dataclasses import replace

from ..._runtime.randomness import Randomness
from ..annealing.path import TemperedModel
from ..moves.table import BLOCKS
from ..plan import SamplingPlan
from ..starts import Flat
from ..state import Annealing, State
from .policy import Budget, LastRun, Steps, next_run, next_share
from .trials import planned, raced


def is_time_to_anneal(state: State, plan: SamplingPlan) -> bool:
    """The last run's chains must first have been sampled for long enough to be judged."""
    run, averages = state.run, state.averages
    if run.position < 1 or averages is None or plan.clock.interrupted:
        return False
    is_judged = averages.sweeps >= run.sweeps_to_judge(plan.sampling_cost)
    may_follow = averages.origin == "brief" or (is_judged and not averages.independent)
    return may_follow and next_share(_last_run(state, plan), _budget(plan)) is not None


def new_run(state: State, plan: SamplingPlan, randomness: Randomness) -> State:
    """New chains from flat tables."""
    assert state.averages is not None
    if state.averages.origin == "brief":
        winner, cold = raced(state, plan, randomness)
        last, estimated = _last_run(winner, cold), winner if cold is plan else state
        state = replace(winner, averages=estimated.averages, unvisited=estimated.unvisited)
    else:
        last, cells = _last_run(state, plan), _cells(state, plan)
        if state.move is BLOCKS:  # the dependence is better known now
            state = planned(state.move, state, plan, randomness)
        last = last._replace(chain_sweep=last.chain_sweep * _cells(state, plan) / cells)
        state = replace(state, reason=f"the move stays {state.move.name!r}")
    move, kernel = state.move, plan.kernels.of(state.partitioning)
    steps = Steps(
        weighing=move.sweeps_per_step(kernel),
        exchanging=move.sweeps_per_step(kernel, exchanges=True) if kernel.is_sparse else None,
        sampling=plan.clock.share_of(plan.sizes.sweep_seconds(move.cells(kernel), 1), 0),
    )
    chosen, spent = plan.clock.agreed(
        lambda: (next_run(last, steps, _budget(plan)), plan.clock.spent())
    )
    groups, size = plan.models * chosen.groups, chosen.chains // chosen.groups
    run = Annealing(
        schedule=chosen.schedule,
        end=spent + chosen.share,
        log_weights=TemperedModel(move, kernel).flat_weights(groups, size),
        readings=[],
        selection=chosen.selection,
        pooled=chosen.pooled,
        sweeps_per_step=chosen.sweeps_per_step,
    )
    states = Flat().states(plan, chosen.chains, randomness)
    reason = f"{state.reason}; {chosen.reason}"
    return replace(state, states=states, groups=chosen.groups, annealing=run, reason=reason)


def _cells(state: State, plan: SamplingPlan) -> float:
    return state.move.cells(plan.kernels.of(state.partitioning)) + 1


def _last_run(state: State, plan: SamplingPlan) -> LastRun:
    run, averages, clock = state.run, state.averages, plan.clock
    assert averages is not None
    is_short = averages.origin == "brief"  # a budget of sweeps does not count such a run
    chains, stops = state.states.shape[1] // plan.models, len(plan.stops)
    pace = run.seconds / max(run.sweeps + (stops - 1) * run.sweeps_per_step, 1)  # stops add steps
    return LastRun(
        readings=run.readings,
        share=clock.share_of(run.seconds, 0 if is_short else run.sweeps),
        chain_sweep=clock.share_of(pace, 0) / chains,
        error=None if is_short else float(plan.estimate(averages).implied_errors.median()),
    )


def _budget(plan: SamplingPlan) -> Budget:
    clock = plan.clock
    return Budget(
        left=max(1 - clock.spent(), 0),
        sweeps=None if clock.seconds else clock.sweeps,
        has_tolerance=plan.settings.tolerance is not None,
        given_chains=plan.settings.chains and plan.sizes.chains(),
        usual_chains=max(256, plan.sizes.costs.usual_chains(plan.sizes.least_cells * plan.models)),
        most_chains=plan.sizes.most_chains(),
        sampling_cost=plan.sampling_cost,
    )
