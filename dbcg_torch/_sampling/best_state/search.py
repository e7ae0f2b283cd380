"""The search for the most probable state: annealing past temperature 1, and recombination.

Variables are collapsed by maximising. Runs of growing length each end with blocks maximised
exactly, and their chains' best parts go into the incumbent, which therefore only improves.
"""

from typing import NamedTuple

from torch import Tensor

from ..._contraction.cells import positive_range
from ..._planning.partition.dependence import Dependence
from ..._planning.partition.partitioner import Bounds, Partitioning
from ..._runtime.randomness import Randomness
from ..annealing.partitionings import more_passes, wide_widths
from ..chains.population import TemperedModel, sweep_and_measure
from ..chains.starts import uniform_states, valid_states
from ..plan import SamplingPlan
from .recombining import Recombiner

_CHAINS = 128
_CHAIN_SWEEPS = 2e5  # that the time should allow; blocks are as wide as that leaves room for
_PASSES = 6
_FIRST_STEPS, _GROWTH, _LONGEST_SHARE = 16, 2, 0.2
_POLISHES = 4  # sweeps that maximise
_HOTTEST, _COLDEST = 0.1, 100.0  # inverse temperatures, in units of a table's usual range
_QUICKLY_MIXING, _FROZEN = (
    0.35,
    0.02,
)  # autocorrelation, and the share of the hottest moves, between which runs go


class Found(NamedTuple):
    states: Tensor  # (variables, models)
    upper_bound: Tensor  # (models,), on the score
    proved: bool


def search(plan: SamplingPlan) -> Found:
    clock, ranks, randomness = plan.clock, plan.ranks, plan.randomness(0)
    best = Recombiner(plan, valid_states(plan.network, plan.values, 1, randomness, plan.poll))
    chains = plan.chains(_CHAINS)
    bounds = plan.bounds(wide_widths(plan), chains, _CHAIN_SWEEPS / chains, _PASSES)
    unknown = Dependence.unknown(len(plan.network.cardinalities))
    collapsed = ranks.decide(
        lambda: plan.partitioner(bounds, 0.4).collapse(unknown, randomness.rng)
    )
    partitioning = _renewed(plan, bounds, Partitioning(collapsed, []), 1, randomness)
    moves = plan.moves(partitioning)
    upper_bound, polished = moves.upper_bound(), best.states.clone()
    moves.sweep(polished, range(_POLISHES), randomness, maximise=True)
    best.take(moves.complete(polished, randomness), randomness)
    if ranks.decide(lambda: moves.independent):
        return Found(best.states, best.scores, True)

    tempered = TemperedModel(moves)
    low, high = positive_range(tempered.slope.values, moves.network.stored_sizes)
    scale = max(float((high - low)[:, len(moves.network.variables) :].mean()), 1e-6)
    span, steps, number = (_HOTTEST / scale, _COLDEST / scale), _FIRST_STEPS, 0
    while not ranks.any(clock.spent(2) >= 1 or clock.interrupted) and not _reaches(
        best.scores, upper_bound
    ):
        number, started = number + 1, clock.spent()
        randomness = plan.randomness(number)
        moves = plan.moves(partitioning := _renewed(plan, bounds, partitioning, 2, randomness))
        states, measured = _anneal(plan, tempered, chains, span, steps, randomness)
        best.take(moves.complete(states, randomness), randomness)
        best.share(randomness)
        span = measured if number == 1 else span
        steps *= _GROWTH if (clock.spent() - started) * _GROWTH < _LONGEST_SHARE else 1
    return Found(best.states, upper_bound.maximum(best.scores), _reaches(best.scores, upper_bound))


def _anneal(
    plan: SamplingPlan,
    tempered: TemperedModel,
    chains: int,
    span: tuple[float, float],
    steps: int,
    randomness: Randomness,
) -> tuple[Tensor, tuple[float, float]]:
    """The chains, and the inverse temperatures between which they froze, within the budget."""
    clock, moves = plan.clock, tempered.moves
    states = uniform_states(plan.network, plan.models * chains, randomness.generator)
    origin, inverse_temperature, autocorrelation, history = clock.spent(), span[0], 0.0, []
    for step in range(steps):
        started = clock.elapsed
        late = (clock.spent(2 * _POLISHES) - origin) / max(1 - origin, 1e-9) if step else 0
        position = 1.0 if clock.interrupted else min(1.0, max(step / (steps - 1), late))
        before, inverse_temperature = inverse_temperature, span[0] * (span[1] / span[0]) ** position
        if autocorrelation > _QUICKLY_MIXING and moves.is_sparse:
            moves.exchange(states, chains, tempered.slope, inverse_temperature - before, randomness)
        autocorrelation, moved = sweep_and_measure(
            tempered, states, chains, inverse_temperature, step, randomness
        )
        history.append((inverse_temperature, autocorrelation, moved))
        clock.swept, clock.pace = clock.swept + 1, clock.elapsed - started
        plan.clock.report()
        if position == 1:
            break
    moves.sweep(states, range(steps, steps + _POLISHES), randomness, maximise=True)
    hot = max(
        (
            at
            for at, autocorrelation, _ in history
            if autocorrelation < _QUICKLY_MIXING and at < span[1] / 10
        ),
        default=span[0],
    )
    cold = min((at for at, _, moved in history if moved < _FROZEN * history[0][2]), default=span[1])
    return states, (hot, max(cold, 4 * hot))


def _renewed(
    plan: SamplingPlan,
    bounds: Bounds,
    partitioning: Partitioning,
    count: int,
    randomness: Randomness,
) -> Partitioning:
    unknown = Dependence.unknown(len(plan.network.cardinalities))
    return more_passes(plan, bounds, partitioning, unknown, count, randomness.rng, 0.8)


def _reaches(scores: Tensor, bound: Tensor) -> bool:
    return bool((scores >= bound - 1e-12 * (1 + bound.abs())).all())
