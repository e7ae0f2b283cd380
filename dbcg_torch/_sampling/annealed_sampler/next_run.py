"""Starts the annealing runs that the policy chooses."""

from dataclasses import replace

from ..._runtime.randomness import Randomness
from ..annealing.path import TemperedModel
from ..plan import SamplingPlan
from ..starts import Flat
from ..state import Annealing, State
from .earlier import kept
from .policy import Budget, LastRun, StepSweeps, is_worth_a_run, next_run
from .trials import planned, raced

_LEAST_USUAL, _MOST_OVER_USUAL = 256, 64  # chains; beyond that many, time goes to steps


def is_time_to_anneal(state: State, plan: SamplingPlan) -> bool:
    """The last run's chains must first have been sampled for long enough to be judged."""
    run, averages = state.run, state.averages
    if run.position < 1 or averages is None or plan.clock.interrupted:
        return False
    is_judged = averages.sweeps >= run.sweeps_to_judge(plan.sampling_cost)
    may_follow = averages.origin == "brief" or (is_judged and not averages.independent)
    return may_follow and is_worth_a_run(_last_run(state, plan), _budget(plan))


def new_run(state: State, plan: SamplingPlan, randomness: Randomness) -> State:
    """New chains from flat tables."""
    assert state.averages is not None
    if state.averages.origin == "brief":
        winner, cold = raced(state, plan, randomness)
        last, estimated = _last_run(winner, cold), winner if cold is plan else state
        times = plan.models / len(plan.stops) / cold.models
        last = last._replace(share=last.share * times, chain_sweep=last.chain_sweep * times)
        earlier = kept(estimated, plan)
        state = winner
    else:
        last, cells, earlier = _last_run(state, plan), _cells(state, plan), kept(state, plan)
        if state.move.learns:  # the dependence is better known now
            state = planned(state.move, state, plan, randomness)
        last = last._replace(chain_sweep=last.chain_sweep * _cells(state, plan) / cells)
        state = replace(state, reason=f"the move stays {state.move.name!r}")
    move, kernel = state.move, plan.kernels.of(state.partitioning)
    sweeps = StepSweeps(
        weighing=move.sweeps_per_step(kernel),
        exchanging=move.sweeps_per_step(kernel, exchanges=True) if kernel.is_sparse else None,
    )
    chosen, spent = plan.clock.agreed(
        lambda: (next_run(last, sweeps, _budget(plan)), plan.clock.spent())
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
        penalty=state.run.penalty,
    )
    states = Flat().states(plan, chosen.chains, randomness)
    reason = f"{state.reason}; {chosen.reason}"
    state = replace(state, earlier=earlier, averages=earlier.averages, unvisited=earlier.unvisited)
    return replace(state, states=states, groups=chosen.groups, annealing=run, reason=reason)


def _cells(state: State, plan: SamplingPlan) -> float:
    return state.move.cells(plan.kernels.of(state.partitioning)) + 1


def _last_run(state: State, plan: SamplingPlan) -> LastRun:
    run, averages, clock = state.run, state.averages, plan.clock
    assert averages is not None
    is_brief = averages.origin == "brief"  # no sweeps are counted for it, and its error says little
    chains, stops = state.states.shape[1] // plan.models, len(plan.stops)
    pace = run.seconds / max(run.sweeps + (stops - 1) * run.sweeps_per_step, 1)  # stops add steps
    return LastRun(
        readings=run.readings,
        share=clock.share_of(run.seconds, 0 if is_brief else run.sweeps),
        chains=chains,
        chain_sweep=clock.share_of(pace, 0) / chains,
        error=0.0 if is_brief else float(plan.estimate(averages).implied_errors.median()),
    )


def _budget(plan: SamplingPlan) -> Budget:
    clock, sizes = plan.clock, plan.sizes
    usual = max(_LEAST_USUAL, sizes.costs.usual_chains(sizes.least_cells * plan.models))
    return Budget(
        left=max(1 - clock.spent(), 0),
        sweeps=None if clock.seconds else clock.sweeps,
        has_tolerance=plan.settings.tolerance is not None,
        chains=sizes.chains(usual) if plan.settings.chains or not clock.seconds else None,
        most_chains=sizes.in_memory(_MOST_OVER_USUAL * usual),
        sampling_cost=plan.sampling_cost,
    )
