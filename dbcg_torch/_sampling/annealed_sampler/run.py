"""An annealing run of the sampler: from flat tables, along its schedule, as its share is spent."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ..._runtime.clock import Span
from ..._runtime.randomness import Randomness
from ..annealing.path import TemperedModel
from ..annealing.schedule import paced
from ..annealing.selection import Carried
from ..annealing.sizing import BRIEF_STEPS
from ..annealing.stops import Journey, Population
from ..plan import SamplingPlan
from ..state import State
from .arrival import arrived
from .check import checked

_READINGS = 100  # that a long run keeps, beyond as many as a brief run has


def advanced(state: State, plan: SamplingPlan, span: Span, randomness: Randomness) -> State:
    """Moves along the schedule for as long as the span lasts."""
    run, clock, started = state.run, span.clock, span.clock.elapsed
    is_exact = plan.kernels.of(state.partitioning).independent  # so one step will do
    steps = span.steps(run.sweeps_per_step, run.seconds / max(run.sweeps, 1))
    end = 0.0 if is_exact else run.end
    state, _ = _along(state, plan, paced(steps, run.position, end), clock.swept, randomness)
    run = state.run._replace(seconds=run.seconds + clock.elapsed - started)
    state = replace(state, annealing=run)
    return finished(state, plan, randomness) if clock.anywhere(run.position == 1) else state


def finished(state: State, plan: SamplingPlan, randomness: Randomness) -> State:
    # The first step arrives if the run is rushed, and the second ends the integral of the energy.
    steps = iter(np.ones((1 + (state.run.position < 1), 1)))
    ended, journey = _along(state, plan, steps, 0, randomness)
    ended = replace(ended, annealing=ended.run._replace(readings=state.run.readings))
    return arrived(ended, plan, journey.selection, randomness)


def briefly_annealed(
    state: State, plan: SamplingPlan, sweeps: int | None, share: float, randomness: Randomness
) -> State:
    """Within so many sweeps and such a share of the time.

    A budget of sweeps does not count them, and the estimate is never marked converged.
    """
    state = advanced(state, plan, plan.clock.aside(sweeps, share), randomness)
    if state.run.position < 1:
        state = finished(state, plan, randomness)
    assert state.averages is not None
    state = replace(state, averages=state.averages._replace(origin="brief"))
    return checked(state, plan, randomness)


def _along(
    state: State, plan: SamplingPlan, steps: Iterator[Array], number: int, randomness: Randomness
) -> tuple[State, Journey]:
    """Anneals through some steps, each the positions of its sweeps on the run's schedule."""
    run, kernel = state.run, plan.kernels.of(state.partitioning)
    tempered = TemperedModel(state.move, kernel, run.penalty)
    position, sweeps = run.position, 0
    lag = run.log_weights.new_zeros(plan.models) if run.lag is None else run.lag
    carried = Carried(run.log_weights, run.inverse_temperature, run.pooled, run.rise)
    population = Population(state.states, run.log_weights, lag)
    journey = Journey(tempered, plan.stops, population, run.selection, carried, randomness)
    readings = run.readings or [journey.selection.reading]

    def schedule() -> Iterator[list[float]]:
        nonlocal position, sweeps
        for positions in steps:
            position, sweeps = float(positions[-1]), sweeps + len(positions)
            yield run.schedule.at(positions)
            plan.clock.report()

    for reading in journey.along(schedule(), lambda: number + sweeps):
        if len(readings) <= _READINGS * position + BRIEF_STEPS:
            readings = [*readings, reading]
    states, log_weights, lag = journey.population
    run = run._replace(log_weights=log_weights, lag=lag, rise=journey.selection.rise)
    run = run._replace(readings=readings, position=position, sweeps=run.sweeps + sweeps)
    return replace(state, states=states, annealing=run), journey
