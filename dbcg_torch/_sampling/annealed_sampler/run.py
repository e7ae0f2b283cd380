"""Takes an annealing run along its schedule, as its share of the budget is spent."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, Array
from ..._runtime.clock import Span
from ..._runtime.randomness import Randomness
from ..annealing.loop import anneal
from ..annealing.path import TemperedModel, hardened
from ..annealing.selection import ByRegion, ByWeight
from ..chains.population import log_mean_weight
from ..chains.solutions import MOST_SOLUTIONS
from ..estimates.averages import Averages
from ..estimates.diagnostics import pooled_log_z
from ..frozen import unvisited_states
from ..plan import STEPS_PER_STOP, SamplingPlan
from ..rounds import measure_dependence, run_sweeps, some_chains
from ..state import Annealing, State
from .stops import Population, by_stop, cut_at_stops, interleaved, leg_at

_PILOT_SOLUTIONS = 2
_READINGS, _FIRST_READINGS = 100, 24  # that a long run keeps
# Steps whose time is kept for sampling. The verdict needs eight sweeps, which cost two steps each;
# a pooled run is never marked converged, and needs an estimate alone.
_JUDGING_STEPS, _ESTIMATING_STEPS = 18, 6
_REPAIRS = 8  # exchanges in which clusters that break a constraint give way to those that do not
_FAR_BETTER = 3.0  # nats
_COLD = 0.3  # the inverse temperature from which the dependence is worth measuring


def advanced(state: State, plan: SamplingPlan, span: Span, randomness: Randomness) -> State:
    """Kernel along the schedule as the run's budget is spent."""
    run, clock, started = state.run, span.clock, span.clock.elapsed
    kernel, end = plan.kernel(state.partitioning), _end(run, span, plan.sampling_cost)

    def schedule() -> Iterator[Array]:
        position = run.position
        for sweeps, before, after in span.steps(
            run.sweeps_per_step, run.seconds / max(run.sweeps, 1)
        ):
            arrives = after >= end or kernel.independent
            reached = 1.0 if arrives else 1 - (1 - position) * (end - after) / (end - before)
            yield np.linspace(position, reached, sweeps + 1)[1:]
            plan.clock.report()
            if (position := reached) == 1:
                return

    state = _along(state, plan, schedule(), clock.swept, randomness)
    run = state.run._replace(seconds=run.seconds + clock.elapsed - started)
    state = replace(state, annealing=run)
    if plan.ranks.any(run.position == 1):
        return finish(state, plan, randomness)
    if plan.clock.agreed(lambda: state.bounds.beta and run.inverse_temperature > _COLD):
        return measure_dependence(state, plan, some_chains(state, plan, randomness))
    return state


def _end(run: Annealing, span: Span, sampling_cost: int) -> float:
    """The share of the budget by which the run must be over, given its pace so far."""
    clock, spent = span.clock, span.clock.spent()
    # Planning between rounds may have used up the run's time. It then goes on at the same pace.
    paced = clock.share_of(run.seconds, run.sweeps) * (1 - run.position) / max(run.position, 0.01)
    end = run.end if run.end > spent else spent + min(paced or 1, (1 - spent) / 2)
    if clock.seconds and run.sweeps:  # steps may be dearer than was predicted
        kept = _ESTIMATING_STEPS if run.pooled else _JUDGING_STEPS
        kept += STEPS_PER_STOP * (sampling_cost - 1)
        sampling = kept * clock.share_of(run.seconds, 0) / run.sweeps
        end = min(end, max(1 - sampling, (spent + end) / 2))
    return end


def _along(
    state: State,
    plan: SamplingPlan,
    steps: Iterator[Array],
    number: int,
    randomness: Randomness,
) -> State:
    """Anneals through some steps, each the positions of its sweeps on the run's schedule."""
    run, stops, tempered = state.run, plan.stops, TemperedModel(plan.kernel(state.partitioning))
    leg, position, sweeps = leg_at(stops, run.inverse_temperature), run.position, run.sweeps
    lag = run.log_weights.new_zeros(plan.models) if run.lag is None else run.lag
    *left, present = by_stop(Population(state.states, run.log_weights, lag), len(stops))[: leg + 1]
    states = present.states.clone(memory_format=torch.contiguous_format).flatten(1)
    path, log_weights = tempered.leg(stops, leg), present.log_weights.flatten(0, 1)
    start = path, states, log_weights, run.inverse_temperature, randomness
    selection = (
        ByRegion(*start, run.pool_size, run.rise, run.readings)
        if run.pool_size
        else ByWeight(*start)
    )
    readings = run.readings or [selection.reading]

    def schedule() -> Iterator[list[float]]:
        nonlocal position, sweeps
        for positions in steps:
            position, sweeps = float(positions[-1]), sweeps + len(positions)
            yield run.inverse_temperatures_at(positions)

    def population(states: Tensor) -> Population:
        return Population(states, selection.log_weights, present.lag + selection.lag)

    for leg, cut in groupby(cut_at_stops(schedule(), stops, len(left)), itemgetter(0)):
        if leg > len(left):
            selection.turn(tempered.leg(stops, leg), states)
            left.append(population(states.clone()))
        first, rest = number + sweeps - run.sweeps + leg, map(itemgetter(1), cut)
        for states in anneal(selection.path, states, rest, randomness, selection, first):  # noqa: B007, B020
            if len(readings) <= _READINGS * position + _FIRST_READINGS:
                readings = [*readings, selection.reading]
    whole = interleaved([*left, *[population(states)] * (len(stops) - len(left))])
    run = run._replace(
        log_weights=whole.log_weights, readings=readings, position=position, sweeps=sweeps
    )
    if isinstance(selection, ByRegion):
        run = run._replace(rise=selection.rise, lag=whole.lag)
    return replace(state, states=whole.states, annealing=run)


def finish(state: State, plan: SamplingPlan, randomness: Randomness) -> State:
    """Leaves equally weighted, valid chains in each group, and new averages with their log Z."""
    # The first step arrives if the run is rushed, and the second ends the integral of the energy.
    arrived = _along(state, plan, iter(np.ones((1 + (state.run.position < 1), 1))), 0, randomness)
    states, run = arrived.states, arrived.run._replace(readings=state.run.readings)
    tempered, models = TemperedModel(plan.kernel(state.partitioning)), plan.models
    hardening = tempered.hardening()
    for _ in range(_REPAIRS if run.pool_size and tempered.kernel.has_zeros else 0):
        tempered.kernel.exchange(states, run.pool_size, hardening, 1.0, randomness)
    states, log_weights = hardened(tempered.kernel, hardening, states, run.log_weights, randomness)
    kernel, size = tempered.kernel, log_weights.shape[1]
    log_z = log_mean_weight(log_weights).view(models, -1) + kernel.log_offset[:, None]
    alive = log_z > IMPOSSIBLE
    if plan.ranks.any(not alive.any(1).all()):
        # No valid state was met, so the chains go on unweighted, as the paper's do.
        chains = state.groups * size
        solutions = MOST_SOLUTIONS if state.averages else _PILOT_SOLUTIONS
        states = plan.valid_states(chains, randomness, solutions)
        averages, unvisited = Averages([], size), unvisited_states(plan, states)
        if plan.guide:
            averages = averages._replace(guided=plan.guide.scores > IMPOSSIBLE)
    else:
        # A group with no valid chain has no weight, but its sweeps must stay defined.
        by_group = states.view(len(states), models, state.groups, size)
        best = by_group[:, torch.arange(models, device=states.device), log_z.argmax(1)]
        states = by_group.where(alive[:, :, None], best[:, :, None]).flatten(1)
        if kernel.independent:
            log_z = kernel.exact_log_z()[:, None].expand_as(log_z)
        weighed = not run.pool_size or plan.ranks.any(not alive.all())
        origin = "weights" if weighed else "pooled" if run.pooled else "clusters"
        averages, unvisited = Averages([], size, plan.ranks.concatenate(log_z, 1), origin), None
        if run.lag is not None and not kernel.independent:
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
                earlier_moments=found.whole.moments,
                earlier_log_z=pooled_log_z(last)[0],
            )
        states, averages = _guided(plan, states, averages)
    run = run._replace(log_weights=log_weights)
    return replace(state, states=states, annealing=run, averages=averages, unvisited=unvisited)


def _guided(plan: SamplingPlan, states: Tensor, averages: Averages) -> tuple[Tensor, Averages]:
    """Kernel a model's chains to its guide, if that one state outweighs all that they met."""
    if plan.guide is None:
        return states, averages
    log_z, error = pooled_log_z(averages)
    if not (better := plan.guide.scores > log_z + 3 * error + _FAR_BETTER).any():
        return states, averages
    by_model = states.view(len(states), plan.models, -1)
    states = torch.where(better[:, None], plan.guide.states[..., None], by_model).flatten(1)
    return states, averages._replace(guided=better)


def briefly(
    state: State,
    plan: SamplingPlan,
    sweeps: tuple[int, int],
    shares: tuple[float, float],
    randomness: Randomness,
) -> State:
    """Anneals and then samples, each within so many sweeps and such a share of the time.

    A budget of sweeps does not count them, and the estimate is never marked converged.
    """
    state = advanced(state, plan, plan.clock.aside(sweeps[0], shares[0]), randomness)
    if state.run.position < 1:
        state = finish(state, plan, randomness)
    assert state.averages is not None
    state = replace(state, averages=state.averages._replace(origin="pilot"))
    return run_sweeps(state, plan, plan.clock.aside(sweeps[1], shares[1]), randomness)
