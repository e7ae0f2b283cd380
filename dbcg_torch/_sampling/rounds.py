"""What every sampler does in a round: sweep, add to the estimate, and measure the dependence."""

from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from .._planning.costs import HISTOGRAM_SECONDS_PER_VARIABLE
from .._runtime.clock import Span
from .._runtime.randomness import Randomness
from .chains.moves import Moves
from .estimates.averages import Averages, Segment, appended
from .plan import SamplingPlan
from .state import Record, State

_PLANNING_SHARE = 0.11  # of the time; past it a round keeps the last partition
_LAST_PLAN = 0.85  # of the time; a later plan would be cut short, and so poor
_SNAPSHOTS = 8  # of the states in a round
TRACED_CHAINS = 16
_MOST_RECORDS = 100


def may_plan(state: State, plan: SamplingPlan) -> bool:
    """Whether the time allows another partitioning as dear as the dearest so far."""
    clock = plan.clock
    totals = [0.0, *(record.planning_seconds for record in state.records)]
    dearest = max((b - a for a, b in pairwise(totals)), default=0)
    within = not clock.seconds or clock.planning_seconds + dearest < _PLANNING_SHARE * clock.seconds
    return plan.ranks.decide(lambda: within and not clock.past(_LAST_PLAN))


def run_sweeps(state: State, plan: SamplingPlan, span: Span, randomness: Randomness) -> State:
    """Sweeps the collapsed model for the span, and updates the marginals by Eq. 5 and 6."""
    moves, ranks, states = plan.moves(state.partitioning), plan.ranks, state.states.clone()
    chains = states.shape[1] // plan.models
    size = chains // state.groups
    beliefs = moves.new_beliefs(plan.models * state.groups)
    descendants, cells = (
        plan.descendants,
        plan.whole.size if plan.all_tables else plan.whole.constant,
    )
    forward = beliefs.cells.new_zeros(len(beliefs.cells), cells if descendants.cells else 0)
    solved = moves.solved and not descendants.cells
    traces: list[Tensor] = []
    paired = (3, 5, 7) if chains <= 128 else (5,)  # the snapshots for the histograms
    sweeps = 0
    for numbers in span.chunks(plan.chunk(moves, chains), _SNAPSHOTS):
        moves.sweep(states, numbers, randomness, beliefs)
        if descendants.cells:
            descendants.draw(
                moves.complete(states, randomness), randomness.generator, forward, len(numbers)
            )
        sweeps += len(numbers)
        plan.clock.report()
        if span.progress * _SNAPSHOTS >= len(traces) and len(traces) < _SNAPSHOTS:
            traces.append(states[:, : TRACED_CHAINS * size : size].clone())
            if plan.scheme.repartitions and len(traces) in paired:
                state = count_pairs(state, plan, moves.complete(states, randomness))
        if solved and plan.clock.seconds:
            break

    averages = state.averages or Averages([], size)
    if moves.independent and not averages.independent:  # exact draws need no help from earlier ones
        averages = averages._replace(segments=[], independent=True, solved=solved)
    means = beliefs.total().view(plan.models, state.groups, -1).div_(sweeps * size)
    forward = forward.unflatten(0, means.shape[:2]).div_(sweeps * size)
    own = descendants.joined(
        moves.push_down(means, plan.network.constant), forward[..., : plan.whole.constant]
    )
    marginals, tables = ranks.concatenate(own, 1), own.new_zeros(0)
    if plan.all_tables:
        shares = averages.weights(marginals.shape[1], marginals).chunk(ranks.size, 1)[ranks.rank][
            :, None
        ]
        pooled = moves.push_down(ranks.sum(shares @ means), plan.network.size)
        tables = descendants.joined(pooled, ranks.sum(shares @ forward))[:, 0]
    trace = _trace(traces, plan, moves, randomness)
    segment = Segment(sum(ranks.gather(sweeps)) / ranks.size, marginals, tables, trace)
    averages = averages._replace(segments=appended(averages.segments, segment))
    if averages.log_z is not None:
        seen = (
            ranks.concatenate(moves.scores(states).view(plan.models, -1), 1).amax(1)
            + moves.log_offset
        )
        best = seen if averages.best_score is None else seen.maximum(averages.best_score)
        averages = averages._replace(best_score=best)
    return replace(state, states=moves.complete(states, randomness), averages=averages)


def count_pairs(state: State, plan: SamplingPlan, states: Tensor) -> State:
    return replace(state, pair_counts=plan.histograms.added(state.pair_counts, states))


def measure_dependence(state: State, plan: SamplingPlan, states: Tensor | None = None) -> State:
    """Adds the chains, or some other `states`, to the histograms, and computes D anew."""
    seconds = HISTOGRAM_SECONDS_PER_VARIABLE * len(plan.network.cardinalities)
    if (
        plan.ranks.decide(lambda: 10 * seconds > plan.clock.left_seconds + 0.5)
        or not plan.network.constant
    ):
        return state
    with plan.clock.planning():
        state = count_pairs(state, plan, state.states if states is None else states)
        assert state.pair_counts is not None
        return replace(
            state, dependence=plan.histograms.dependence(plan.ranks.sum(state.pair_counts))
        )


def recorded(state: State, plan: SamplingPlan) -> State:
    partitioning, dependence, clock = state.partitioning, state.dependence, plan.clock
    found = plan.estimate(state.averages) if state.averages else None
    record = Record(
        partitioning,
        omega=sum(map(dependence.omega, partitioning.passes)) / len(partitioning.passes),
        psi=dependence.psi(partitioning.collapsed),
        sweeps=mean_sweeps(plan),
        seconds=clock.elapsed,
        planning_seconds=clock.planning_seconds,
        marginals=found.marginals.float() if found else None,
        standard_error=found.largest_error if found else None,
    )
    records = state.records[::2] if len(state.records) == _MOST_RECORDS else state.records
    return replace(state, records=(*records, record), rounds=state.rounds + 1)


def mean_sweeps(plan: SamplingPlan) -> int:
    """Over the ranks, which differ in a run against the clock."""
    return round(sum(plan.ranks.gather(plan.clock.swept)) / plan.ranks.size)


def _trace(
    snapshots: list[Tensor], plan: SamplingPlan, moves: Moves, randomness: Randomness
) -> Tensor:
    """A few joint states for plots; none for a batch of models."""
    if plan.models > 1:
        return snapshots[0].new_zeros(0, dtype=torch.uint8)
    states = plan.descendants.draw(
        moves.complete(torch.cat(snapshots, 1), randomness), randomness.generator
    )
    narrow = torch.uint8 if plan.whole.cardinalities.max(initial=0) <= 256 else torch.int32
    return torch.stack(states.to(narrow).chunk(len(snapshots), 1))
