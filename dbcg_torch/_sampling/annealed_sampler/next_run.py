"""Starts the annealing runs that the policy chooses."""

from dataclasses import replace

from ..._runtime.randomness import Randomness
from ..annealing.path import TemperedModel
from ..moves.blocks import widened
from ..plan import SamplingPlan
from ..state import Annealing, State
from .policy import Budget, LastRun, Steps, best_trial, next_run, next_share
from .stops import first_states
from .trials import race, trial_of


def is_time_to_anneal(state: State, plan: SamplingPlan) -> bool:
    """The last run's chains must first have been sampled for long enough to be judged."""
    run, averages = state.run, state.averages
    if run.position < 1 or averages is None or plan.clock.interrupted:
        return False
    is_judged = averages.sweeps >= run.sweeps_to_judge(plan.sampling_cost)
    may_follow = averages.origin == "pilot" or (is_judged and not averages.independent)
    return may_follow and next_share(_last_run(state, plan), _budget(plan)) is not None


def new_run(state: State, plan: SamplingPlan, randomness: Randomness) -> State:
    """New chains from flat tables."""
    assert state.averages is not None
    follows_pilot = state.averages.origin == "pilot"
    entries, raced = race(state, plan, randomness) if follows_pilot else ([state], plan)
    number, why = 0, f"the move stays {entries[0].move!r}"
    if len(entries) > 1:
        trials = [trial_of(entry, raced) for entry in entries]
        number, why = plan.clock.agreed(lambda: best_trial(trials))
    winner = replace(entries[number], cut_short=entries[-1].cut_short)
    last, estimated = _last_run(winner, raced), winner if raced is plan else state
    state = replace(winner, averages=estimated.averages, unvisited=estimated.unvisited)
    if state.move == "blocks" and not follows_pilot:  # the dependence is better known now
        cells = plan.kernel(state.partitioning).cells + 1
        state = widened(state, plan, randomness.rng)
        growth = (plan.kernel(state.partitioning).cells + 1) / cells
        last = last._replace(chain_sweep=last.chain_sweep * growth)
    kernel = plan.kernel(state.partitioning)
    steps = Steps(
        weighing=kernel.sweeps_per_step(exchanges=False),
        exchanging=kernel.sweeps_per_step(exchanges=True) if kernel.is_sparse else None,
        sampling=plan.clock.share_of(plan.sweep_seconds(kernel.cells, 1), 0),
    )
    chosen, spent = plan.clock.agreed(
        lambda: (next_run(last, steps, _budget(plan)), plan.clock.spent())
    )
    groups, size = plan.models * chosen.groups, chosen.chains // chosen.groups
    run = Annealing(
        inverse_temperatures=chosen.inverse_temperatures,
        lengths=chosen.lengths,
        end=spent + chosen.share,
        log_weights=TemperedModel(kernel).flat_weights(groups, size),
        readings=[],
        pool_size=chosen.pool_size,
        sweeps_per_step=chosen.sweeps_per_step,
    )
    states = first_states(plan, chosen.chains, randomness)
    reason = f"{why}; {chosen.reason}"
    return replace(state, states=states, groups=chosen.groups, annealing=run, reason=reason)


def _last_run(state: State, plan: SamplingPlan) -> LastRun:
    run, averages, clock = state.run, state.averages, plan.clock
    assert averages is not None
    is_short = averages.origin == "pilot"  # a budget of sweeps does not count such a run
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
        given_chains=plan.settings.chains and plan.chains(),
        usual_chains=max(256, plan.costs.usual_chains(plan.least_cells * plan.models)),
        most_chains=plan.most_chains(),
        sampling_cost=plan.sampling_cost,
    )
