"""The annealed sampler: ever longer annealing runs, each followed by the paper's sweeps.

A short pilot comes first, so that there is always an estimate. Each run measures the dependence
and the schedule for the next, and its estimate replaces the last one's.
"""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE
from .clock import Span
from .frozen import unvisited_states
from .moves import Randomness
from .plan import SamplingPlan
from .population import Bridge, log_mean_weight, reweight
from .rounds import may_plan, measure_dependence, run_sweeps
from .runs import next_end, next_run, pilot_run, with_new_passes
from .starts import valid_states
from .state import Annealing, State
from .tally import Tally

_PILOT_STEPS, _PILOT_SWEEPS = 24, 12
_PILOT_SHARE = 0.025  # of the time, for each of the two
_SPREADS = 100  # measured in a long run
_COLD = 0.3  # the inverse temperature from which the dependence is worth measuring


def annealed_round(
    state: State | None, plan: SamplingPlan, span: Span, randomness: Randomness
) -> State:
    state = state or measure_dependence(_pilot(plan, randomness), plan)
    if end := plan.team.decide(functools.partial(next_end, state, plan)):
        state = next_run(state, plan, end, randomness)
    elif state.bounds.beta and may_plan(state, plan):
        state = with_new_passes(state, plan, 2, randomness.rng)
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
    bridge = Bridge(plan.moves(state.layout))
    origin, spent, started = run.position, clock.spent(), clock.elapsed
    end = run.end if run.end > spent else (spent + 1) / 2
    for numbers in span.chunks(1):
        covered = (clock.spent(ahead=1 if clock.seconds else 0) - spent) / max(end - spent, 1e-9)
        position = 1.0 if bridge.moves.independent else min(origin + (1 - origin) * covered, 1.0)
        states, run = _select(bridge, states, run, position, randomness)
        bridge.sweep(states, run.temperature, numbers[0], randomness)
        plan.report()
        if position == 1:
            break
    run = run._replace(seconds=run.seconds + clock.elapsed - started)
    state = replace(state, states=states, annealing=run)
    if plan.team.any(run.position == 1):
        return finish(state, plan, randomness)
    if plan.team.decide(lambda: state.bounds.beta and run.temperature > _COLD):
        whole = bridge.moves.complete(states, randomness)
        return measure_dependence(replace(state, states=whole), plan)
    return state


def finish(state: State, plan: SamplingPlan, randomness: Randomness) -> State:
    """Leaves equally weighted, valid chains in each group, and a new tally with their log Z."""
    bridge, models = Bridge(plan.moves(state.layout)), plan.models
    states, run = _select(bridge, state.states, state.run, 1.0, randomness)
    states, log_weights = bridge.harden(states, run.log_weights, randomness)
    moves, size = bridge.moves, log_weights.shape[1]
    log_z = log_mean_weight(log_weights).view(models, -1) + moves.log_offset[:, None]
    alive = log_z > IMPOSSIBLE
    if plan.team.any(not alive.any(1).all()):
        # No valid state was met, so the chains go on unweighted, as the paper's do.
        states = valid_states(
            plan.network, plan.values, state.groups * size, randomness, plan.pulse
        )
        tally, unvisited = Tally([], size), unvisited_states(plan, states)
    else:
        # A group with no valid chain has no weight, but its sweeps must stay defined.
        by_group = states.view(len(states), models, state.groups, size)
        best = by_group[:, torch.arange(models, device=states.device), log_z.argmax(1)]
        states = by_group.where(alive[:, :, None], best[:, :, None]).flatten(1)
        if moves.independent:
            log_z = moves.exact_log_z()[:, None].expand_as(log_z)
        tally, unvisited = Tally([], size, plan.team.concatenate(log_z, 1), "weights"), None
    run = run._replace(log_weights=log_weights)
    return replace(state, states=states, annealing=run, tally=tally, unvisited=unvisited)


def concluded(state: State, plan: SamplingPlan) -> State:
    """The state with valid chains and an estimate, though its annealing has to be rushed."""
    if state.annealing is None or state.annealing.position == 1:
        return state
    randomness = plan.randomness(state.rounds)
    rushed = replace(state, annealing=state.run._replace(end=1.0))
    return _sampled_briefly(rushed, plan, 3, 1, randomness)


def _select(
    bridge: Bridge, states: Tensor, run: Annealing, position: float, randomness: Randomness
) -> tuple[Tensor, Annealing]:
    """Makes chains at the run's temperature stand for the one at `position`."""
    energies = bridge.energies(states).view_as(run.log_weights)
    if len(run.spreads) <= _SPREADS * run.position + _PILOT_STEPS * (not run.sweeps > _PILOT_STEPS):
        spread = float(energies.var(1, correction=0).mean().sqrt())
        run = run._replace(spreads=[*run.spreads, (run.temperature, spread)])
    after = run._replace(position=position, sweeps=run.sweeps + 1)
    change = energies * (after.temperature - run.temperature)
    states, log_weights = reweight(states, run.log_weights, change, randomness.generator)
    return states, after._replace(log_weights=log_weights)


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
    assert state.tally is not None
    state = replace(state, tally=state.tally._replace(origin="pilot"))
    return run_sweeps(state, plan, plan.clock.aside(sweeps, _PILOT_SHARE), randomness)
