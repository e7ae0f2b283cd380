"""What every sampler does in a round: sweep, add to the estimate, and measure the dependence."""

import functools
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from .._planning.costs import HISTOGRAM_SECONDS_PER_VARIABLE
from .._runtime.clock import Span
from .._runtime.randomness import Randomness
from .chains.histograms import thinned
from .chains.kernel import Kernel, Sweeps
from .estimates.averages import Averages, Segment, appended
from .estimates.diagnostics import largest
from .estimates.means import of_chains
from .estimates.moments import Moments, MomentSums
from .plan import LAST_CALL, SamplingPlan
from .state import Record, State

_PLANNING_SHARE = 0.11  # of the time; past it a round keeps the last partition
_SNAPSHOTS = 8  # of the states in a round
TRACED_CHAINS = 16
_MEASURED_CHAINS, _LEAST_MEASURED = 1024, 64  # in all, and of each model
_MOST_RECORDS = 100
_CHUNK_SECONDS = 0.05  # between looks at the clock


def may_plan(state: State, plan: SamplingPlan) -> bool:
    """Whether the time allows another partitioning as dear as the dearest so far."""
    clock = plan.clock
    totals = [0.0, *(record.planning_seconds for record in state.records)]
    dearest = max((b - a for a, b in pairwise(totals)), default=0)
    within = not clock.seconds or clock.planning_seconds + dearest < _PLANNING_SHARE * clock.seconds
    return plan.clock.agreed(lambda: within and not clock.past(LAST_CALL))


class Samples(NamedTuple):
    """What some sweeps leave: the sums that Eq. 5 needs, and not the samples themselves."""

    sweeps: int
    states: Tensor  # (variables, models × chains), after the last sweep
    beliefs: Tensor  # (models, groups, cells of the collapsed model): means over chains and sweeps
    forward: Tensor  # the same for the variables that are drawn forwards
    snapshots: list[Tensor]  # of one chain in each group
    moments: Moments | None


def generate_samples(
    state: State, plan: SamplingPlan, span: Span, randomness: Randomness
) -> Samples:
    """Blocked Gibbs sweeps of the collapsed model, for as long as the span lasts."""
    kernel, descendants = plan.kernels.of(state.partitioning), plan.descendants
    states, sweeps = state.states.clone(), 0
    chains = states.shape[1] // plan.models
    size, beliefs = chains // state.groups, kernel.new_beliefs(plan.models * state.groups)
    cells = plan.whole.size if plan.all_tables else plan.whole.constant
    forward = beliefs.cells.new_zeros(len(beliefs.cells), cells if descendants.cells else 0)
    snapshots: list[Tensor] = []
    sums = MomentSums(state.groups)
    completed = functools.partial(whole_states, plan, kernel, randomness)
    parts = _SNAPSHOTS if plan.models == 1 else 1
    most, first = _chunks(state, plan, chains)
    for numbers in span.chunks(most, parts, first):
        started = plan.clock.elapsed
        state.move.sweep(kernel, states, Sweeps(numbers, beliefs), randomness)
        if descendants.cells:
            whole = kernel.complete(states, randomness)
            descendants.draw(whole, randomness.generator, forward, len(numbers))
        if plan.observer:  # it gets as long as the sweeps took
            by_group = states.view(len(states), plan.models, state.groups, size)
            plan.observer.observe(
                by_group, plan.clock.elapsed - started, sums, randomness.generator, completed
            )
        sweeps += len(numbers)
        plan.clock.report()
        if span.progress * _SNAPSHOTS >= len(snapshots) and len(snapshots) < _SNAPSHOTS:
            snapshots.append(states[:, : TRACED_CHAINS * size : size].clone())
        if _is_solved(kernel, plan) and plan.clock.seconds:
            break
    means, forward = (
        total.unflatten(0, (plan.models, state.groups)).div_(sweeps * size)
        for total in (beliefs.total(), forward)
    )
    moments = plan.sharing.moments(sums.moments()) if plan.observer else None
    return Samples(sweeps, states, means, forward, snapshots, moments)


def _chunks(state: State, plan: SamplingPlan, chains: int) -> tuple[int, int]:
    """The most sweeps in one call, which the plan fixes so that seeded runs repeat. And those of
    the first: a whole step, unless that is predicted to take much of the time left.
    """
    kernel = plan.kernels.of(state.partitioning)
    step, cells = state.move.sweeps_per_step(kernel), state.move.cells(kernel)
    first = int(
        max(1, min(plan.clock.left_seconds / 4 / plan.sizes.sweep_seconds(cells, chains), step))
    )
    if plan.observer:  # it looks at the chains after each call
        return step, first
    seconds = plan.sizes.sweep_seconds(cells + plan.descendants.cells, chains)
    count = max(1, min(int(_CHUNK_SECONDS / seconds), 1000)) if plan.engine.name != "torch" else 1
    return max(count, step) if plan.clock.seconds else count, first  # fewer do not repay the call


def whole_states(
    plan: SamplingPlan, kernel: Kernel, randomness: Randomness, states: Tensor
) -> Tensor:
    """With the collapsed variables and the descendants drawn."""
    return plan.descendants.draw(kernel.complete(states, randomness), randomness.generator)


def update_marginals(
    state: State, plan: SamplingPlan, samples: Samples, randomness: Randomness
) -> State:
    """Adds the samples to the running averages (Eq. 5), for collapsed variables too (Eq. 6)."""
    kernel, sharing, states = plan.kernels.of(state.partitioning), plan.sharing, samples.states
    averages = state.averages or Averages([], states.shape[1] // plan.models // state.groups)
    if kernel.independent and not averages.independent:  # exact draws need no earlier ones
        averages = averages._replace(segments=[], independent=True, solved=_is_solved(kernel, plan))
    unary = kernel.push_down(samples.beliefs, plan.network.constant)
    marginals = plan.descendants.joined(unary, samples.forward[..., : plan.whole.constant])
    marginals, tables = sharing.everyones(marginals), marginals.new_zeros(0)
    if plan.all_tables:
        shares = sharing.own(averages.weights(marginals.shape[1], marginals))[:, None]
        pooled = kernel.push_down(sharing.total(shares @ samples.beliefs), plan.network.size)
        tables = plan.descendants.joined(pooled, sharing.total(shares @ samples.forward))[:, 0]
    trace = _trace(samples.snapshots, plan, kernel, randomness)
    segment = Segment(sharing.mean(samples.sweeps), marginals, tables, trace, samples.moments)
    averages = averages._replace(segments=appended(averages.segments, segment))
    if averages.log_z is not None:
        scores = sharing.everyones(kernel.scores(_thinned(states, plan)).view(plan.models, -1))
        best = scores.amax(1) + kernel.log_offset
        best = best if averages.best_score is None else best.maximum(averages.best_score)
        averages = averages._replace(best_score=best)
    return replace(state, states=states, averages=averages)


def run_sweeps(state: State, plan: SamplingPlan, span: Span, randomness: Randomness) -> State:
    samples = generate_samples(state, plan, span, randomness)
    return update_marginals(state, plan, samples, randomness)


def _is_solved(kernel: Kernel, plan: SamplingPlan) -> bool:
    return kernel.solved and not plan.descendants.cells and not plan.observer


def some_chains(state: State, plan: SamplingPlan, randomness: Randomness) -> Tensor:
    """A few of each model, with their collapsed variables drawn. All would cost several sweeps."""
    return plan.kernels.of(state.partitioning).complete(_thinned(state.states, plan), randomness)


def _thinned(states: Tensor, plan: SamplingPlan) -> Tensor:
    return thinned(states, max(_MEASURED_CHAINS // plan.models, _LEAST_MEASURED), plan.models)


def measure_dependence(state: State, plan: SamplingPlan, states: Tensor) -> State:
    """Adds whole `states` to the histograms, and computes D anew."""
    seconds = HISTOGRAM_SECONDS_PER_VARIABLE * len(plan.network.cardinalities)
    if (
        plan.clock.agreed(lambda: 10 * seconds > plan.clock.left_seconds + 0.5)
        or not plan.network.constant
    ):
        return state
    with plan.clock.planning():
        counts = plan.histograms(state.pair_counts).added(state.pair_counts, states)
        dependence = plan.histograms(counts).dependence(plan.sharing.total(counts))
    return replace(state, pair_counts=counts, dependence=dependence)


def recorded(state: State, plan: SamplingPlan, averages: Averages | None) -> State:
    """With the round that has just ended, and the estimate that stands after it."""
    partitioning, dependence, clock = state.partitioning, state.dependence, plan.clock
    found = error = None
    if averages:
        found = plan.estimate(averages)
        observer = plan.observer if plan.averages_a_function else None
        answered = of_chains(averages, found, observer.tried) if observer else found
        error = float(largest(answered.standard_errors).max())
    record = Record(
        partitioning,
        omega=sum(map(dependence.omega, partitioning.passes)) / len(partitioning.passes),
        psi=dependence.psi(partitioning.collapsed),
        sweeps=round(plan.sharing.mean(clock.swept)),
        seconds=clock.elapsed,
        planning_seconds=clock.planning_seconds,
        marginals=found.marginals.float() if found else None,
        standard_error=error,
        move=state.move.name,
        chains=state.states.shape[1] // plan.models * plan.sharing.sharers,
        reason=state.reason,
    )
    records = state.records[::2] if len(state.records) == _MOST_RECORDS else state.records
    return replace(state, records=(*records, record), rounds=state.rounds + 1)


def _trace(
    snapshots: list[Tensor], plan: SamplingPlan, kernel: Kernel, randomness: Randomness
) -> Tensor:
    """A few joint states for plots; none for a batch of models."""
    if plan.models > 1:
        return snapshots[0].new_zeros(0, dtype=torch.uint8)
    states = whole_states(plan, kernel, randomness, torch.cat(snapshots, 1))
    narrow = torch.uint8 if plan.whole.cardinalities.max(initial=0) <= 256 else torch.int32
    return torch.stack(states.to(narrow).chunk(len(snapshots), 1))
