"""The annealed sampler: ever longer annealing runs, each followed by the paper's sweeps.

A short pilot comes first, so that there is always an estimate. Each run measures the dependence
and the schedule for the next, and its estimate replaces the last one's.
"""

import functools
import math
from dataclasses import replace

import torch

from ..._arrays import IMPOSSIBLE
from ..._planning.logic.counting import count_models
from ..._runtime.clock import Span
from ..._runtime.randomness import Randomness
from ..chains.histograms import thinned
from ..chains.population import TemperedModel, log_mean_weight, sweep_and_measure
from ..chains.starts import MOST_SOLUTIONS, valid_states
from ..estimates.averages import Averages
from ..estimates.diagnostics import pooled_log_z
from ..frozen import unvisited_states
from ..plan import SamplingPlan
from ..rounds import may_plan, measure_dependence, run_sweeps
from ..state import State
from .partitionings import with_new_passes
from .runs import next_run, next_share, pilot_run
from .selection import energies_of, select, with_lag

_PILOT_STEPS, _PILOT_SWEEPS, _PILOT_SOLUTIONS = 24, 24, 2
_PILOT_SHARE = 0.025  # of the time, for each of the two
# Steps whose time is kept for sampling. The verdict needs eight sweeps, which cost two steps each;
# a pooled run is never marked converged, and needs an estimate alone.
_JUDGING_STEPS, _ESTIMATING_STEPS = 18, 6
_REPAIRS = 8  # exchanges in which clusters that break a constraint give way to those that do not
_DOUBTFUL_LOG_Z = 0.3  # a standard error
_COUNTING_SHARE, _MOST_BRANCHES = 0.6, 500_000
_MEASURED_CHAINS = 256  # drawing the collapsed variables of all would cost several steps
_COLD = 0.3  # the inverse temperature from which the dependence is worth measuring


def annealed_round(
    state: State | None, plan: SamplingPlan, span: Span, randomness: Randomness
) -> State:
    if state is None:
        state = measure_dependence(_pilot(plan, randomness), plan)
        if plan.clock.seconds:  # the first estimate does not wait for wide blocks to be planned
            return state
    state = _counted(state, plan)
    if share := plan.ranks.decide(functools.partial(next_share, state, plan)):
        state = next_run(state, plan, share, randomness)
    elif state.bounds.beta and may_plan(state, plan):
        state = with_new_passes(state, plan, randomness.rng)
    if state.run.position < 1:
        state = anneal(state, plan, span, randomness)
        if state.run.position < 1:
            return state
        span = span.at_most(state.run.sweeps_to_judge)
    state = run_sweeps(state, plan, span, randomness)
    return measure_dependence(state, plan) if state.bounds.beta else state


def anneal(state: State, plan: SamplingPlan, span: Span, randomness: Randomness) -> State:
    """Moves along the schedule as the run's budget is spent: selects, then sweeps once."""
    run, clock, states = state.run, span.clock, state.states.clone()
    tempered = TemperedModel(plan.moves(state.partitioning))
    origin, spent, started = run.position, clock.spent(), clock.elapsed
    # Planning between rounds may have used up the run's time. It then goes on at the same pace.
    paced = clock.share_of(run.seconds, run.sweeps) * (1 - origin) / max(origin, 0.01)
    end = run.end if run.end > spent else spent + min(paced or 1, (1 - spent) / 2)
    if clock.seconds and run.sweeps:  # steps may be dearer than was predicted
        kept = _ESTIMATING_STEPS if run.pooled else _JUDGING_STEPS
        sampling = kept * clock.share_of(run.seconds, 0) / run.sweeps
        end = min(end, max(1 - sampling, (spent + end) / 2))
    energies = energies_of(tempered, states, run)
    for numbers in span.chunks(1):
        covered = (clock.spent(ahead=1 if clock.seconds else 0) - spent) / max(end - spent, 1e-9)
        position = 1.0 if tempered.moves.independent else min(origin + (1 - origin) * covered, 1.0)
        states, run = select(tempered, states, energies, run, position, randomness)
        before = energies_of(tempered, states, run) if run.exchanges else energies
        autocorrelation, _ = sweep_and_measure(
            tempered,
            states,
            states.shape[1] // plan.models,
            run.inverse_temperature,
            numbers[0],
            randomness,
        )
        run, energies = (
            run._replace(autocorrelation=autocorrelation),
            energies_of(tempered, states, run),
        )
        if run.pool_size:
            run = with_lag(run, before, energies, plan.models)
        plan.clock.report()
        if position == 1:
            break
    run = run._replace(seconds=run.seconds + clock.elapsed - started)
    state = replace(state, states=states, annealing=run)
    if plan.ranks.any(run.position == 1):
        return finish(state, plan, randomness)
    if plan.ranks.decide(lambda: state.bounds.beta and run.inverse_temperature > _COLD):
        some = thinned(states, _MEASURED_CHAINS, plan.models)
        return measure_dependence(state, plan, tempered.moves.complete(some, randomness))
    return state


def finish(state: State, plan: SamplingPlan, randomness: Randomness) -> State:
    """Leaves equally weighted, valid chains in each group, and new averages with their log Z."""
    tempered, models = TemperedModel(plan.moves(state.partitioning)), plan.models
    energies = energies_of(tempered, state.states, state.run)
    states, run = select(tempered, state.states.clone(), energies, state.run, 1.0, randomness)
    for _ in range(_REPAIRS if run.pool_size and tempered.moves.has_zeros else 0):
        tempered.moves.exchange(states, run.pool_size, tempered.hardening(), 1.0, randomness)
    states, log_weights = tempered.harden(states, run.log_weights, randomness)
    moves, size = tempered.moves, log_weights.shape[1]
    log_z = log_mean_weight(log_weights).view(models, -1) + moves.log_offset[:, None]
    alive = log_z > IMPOSSIBLE
    if plan.ranks.any(not alive.any(1).all()):
        # No valid state was met, so the chains go on unweighted, as the paper's do.
        chains = state.groups * size
        solutions = MOST_SOLUTIONS if state.averages else _PILOT_SOLUTIONS
        states = valid_states(plan.network, plan.values, chains, randomness, plan.poll, solutions)
        averages, unvisited = Averages([], size), unvisited_states(plan, states)
    else:
        # A group with no valid chain has no weight, but its sweeps must stay defined.
        by_group = states.view(len(states), models, state.groups, size)
        best = by_group[:, torch.arange(models, device=states.device), log_z.argmax(1)]
        states = by_group.where(alive[:, :, None], best[:, :, None]).flatten(1)
        if moves.independent:
            log_z = moves.exact_log_z()[:, None].expand_as(log_z)
        weighed = not run.pool_size or plan.ranks.any(not alive.all())
        origin = "weights" if weighed else "pooled" if run.pooled else "clusters"
        averages, unvisited = Averages([], size, plan.ranks.concatenate(log_z, 1), origin), None
        if run.lag is not None and not moves.independent:
            averages = averages._replace(lag=plan.ranks.sum(run.lag) / plan.ranks.size)
        if (
            run.pool_size
            and (last := state.averages)
            and last.origin != "pilot"
            and last.log_z is not None
        ):
            found = plan.estimate(last)
            averages = averages._replace(
                earlier=found.marginals,
                earlier_errors=found.standard_errors,
                earlier_log_z=pooled_log_z(last)[0],
            )
    run = run._replace(log_weights=log_weights)
    return replace(state, states=states, annealing=run, averages=averages, unvisited=unvisited)


def concluded(state: State, plan: SamplingPlan) -> State:
    """The state with valid chains and an estimate, though its annealing has to be rushed."""
    if state.annealing is None or state.annealing.position == 1:
        return state
    randomness = plan.randomness(state.rounds)
    rushed = replace(state, annealing=state.run._replace(end=1.0))
    return _sampled_briefly(rushed, plan, 3, 1, randomness)


def _counted(state: State, plan: SamplingPlan) -> State:
    """Counts the models of a formula, once, if a whole run has left its log Z in doubt."""
    averages, clock = state.averages, plan.clock
    if (
        state.counted is not None
        or plan.models > 1
        or state.run.position < 1
        or not averages
        or averages.origin == "pilot"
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
        log_z = plan.ranks.decide(
            lambda: count_models(plan.network, plan.values[0].cpu().numpy(), rough, go_on)
        )
    return replace(state, counted=math.nan if log_z is None else log_z)


def _pilot(plan: SamplingPlan, randomness: Randomness) -> State:
    """A short run on cheap sweeps, which a budget of sweeps does not count."""
    return _sampled_briefly(
        pilot_run(plan, randomness), plan, _PILOT_STEPS, _PILOT_SWEEPS, randomness
    )


def _sampled_briefly(
    state: State, plan: SamplingPlan, steps: int, sweeps: int, randomness: Randomness
) -> State:
    state = anneal(state, plan, plan.clock.aside(steps, _PILOT_SHARE), randomness)
    if state.run.position < 1:
        state = finish(state, plan, randomness)
    assert state.averages is not None
    state = replace(state, averages=state.averages._replace(origin="pilot"))
    return run_sweeps(state, plan, plan.clock.aside(sweeps, _PILOT_SHARE), randomness)
