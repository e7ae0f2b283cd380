"""The search for the most probable state: annealing past temperature 1, and recombination.

Variables are collapsed by maximising. Wide blocks and single sites race in one run each, and the
better goes on in runs of growing length. Every run's best parts go into the incumbent, which
therefore only improves.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._contraction.cells import positive_range
from ..._planning.partition.dependence import Dependence
from ..._planning.partition.partitioner import Bounds, Partitioning
from ..._planning.stages.sites import is_pairwise
from ..._runtime.randomness import Randomness
from ..annealing.loop import anneal
from ..annealing.path import TemperedModel
from ..annealing.readings import Reading
from ..annealing.selection import ByRegion, ByWeight, Carried
from ..chains.kernel import Kernel, Sweeps, is_sparse
from ..moves.blocks import with_passes
from ..moves.bounds import wide_widths
from ..moves.move import Layout, Request
from ..moves.table import BLOCKS
from ..plan import SamplingPlan
from ..starts import Flat, Valid
from .pool import Pool
from .recombining import Recombiner

_CHAINS = 128
_CHAIN_SWEEPS = 2e5  # that the time should allow; blocks are as wide as that leaves room for
_PASSES = 6
_LEAST_STEPS = 16
_TRIAL_SHARE, _LONGEST_SHARE = 0.04, 0.25  # of the budget, for a run; each is twice the last
_TRIAL_SECONDS, _TRIAL_SWEEPS = 0.5, 64  # at most, so that a long search has good states early
_POLISHES = 4  # sweeps that maximise
_HOTTEST, _COLDEST = 0.1, 100.0  # inverse temperatures, in units of a table's usual range
_QUICKLY_MIXING = 0.35  # an autocorrelation, from which on a run is worth its time
_FROZEN = 0.02  # of the share of the variables that move when hot


class Found(NamedTuple):
    states: Tensor  # (variables, models)
    upper_bound: Tensor  # (models,), on the score
    proved: bool


@dataclass
class _Entry:
    """A move in the race, with what its runs have shown."""

    bounds: Bounds
    partitioning: Partitioning
    kernel: Kernel
    span: tuple[float, float] | None = None  # the inverse temperatures between which chains freeze
    score: float = -math.inf  # that its last run reached, summed over the models


def search(plan: SamplingPlan, pool: Pool | None = None) -> Found:
    """A `pool` is given the states in which each run ends."""
    clock, randomness = plan.clock, plan.randomness(0)
    best = Recombiner(plan, Valid().states(plan, 1, randomness))
    chains = plan.sizes.chains(_CHAINS)
    widest, *rivals = _moves_to_race(plan, chains)
    first = _entry(plan, widest, randomness)
    upper_bound, polished = first.kernel.upper_bound(), best.states.clone()
    first.kernel.sweep(polished, Sweeps(range(_POLISHES), maximise=True), randomness)
    best.take(first.kernel.complete(polished, randomness), randomness)
    if clock.agreed(lambda: first.kernel.independent):
        return Found(best.states, best.scores, True)

    def is_over() -> bool:
        return clock.is_over(2) or _reaches(best.scores, upper_bound)

    others = (_entry(plan, bounds, randomness) for bounds in rivals)
    for number, (entry, share) in enumerate(_runs(itertools.chain([first], others), plan), 1):
        if is_over():
            break
        randomness = plan.randomness(number)
        states = _run(plan, entry, chains, share, randomness)
        states = entry.kernel.complete(states, randomness)
        entry.score = float(best.take(states, randomness).sum())
        if pool:
            pool.add(states, plan.scores(states))
        best.share(randomness)
    return Found(best.states, upper_bound.maximum(best.scores), _reaches(best.scores, upper_bound))


def _moves_to_race(plan: SamplingPlan, chains: int) -> list[Bounds]:
    """Wide blocks, unless they would hold little of a dense graph; and single sites if cheap."""
    wide = plan.sizes.bounds(wide_widths(plan), chains, _CHAIN_SWEEPS / chains, _PASSES)
    if not is_pairwise(plan.network) or not wide.beta:
        return [wide]
    sites = replace(wide, alpha=min(wide.alpha, 2), beta=0)  # such collapses leave it pairwise
    return [wide, sites] if is_sparse(plan.network) else [sites]


def _runs(entries: Iterator[_Entry], plan: SamplingPlan) -> Iterator[tuple[_Entry, float]]:
    """Each run's move and share of the budget. A move's first run only finds its temperatures."""
    tried, share = [], min(_TRIAL_SHARE, plan.clock.share_of(_TRIAL_SECONDS, _TRIAL_SWEEPS))
    for entry in entries:
        yield from ((entry, 0.0), (entry, share))
        tried.append(entry)
    winner = plan.clock.agreed(lambda: int(np.argmax([entry.score for entry in tried])))
    while True:
        share = min(2 * share, _LONGEST_SHARE)
        yield tried[winner], share


def _entry(plan: SamplingPlan, bounds: Bounds, randomness: Randomness) -> _Entry:
    unknown = Dependence.unknown(len(plan.network.cardinalities))
    collapsed = plan.clock.agreed(
        lambda: plan.partitioner(bounds, 0.4).collapse(unknown, randomness.rng)
    )
    partitioning = _renewed(plan, bounds, Partitioning(collapsed, []), 1, randomness)
    return _Entry(bounds, partitioning, plan.kernels.of(partitioning))


def _run(
    plan: SamplingPlan, entry: _Entry, chains: int, share: float, randomness: Randomness
) -> Tensor:
    """Anneals for that share of the budget, and corrects the entry's range of temperatures."""
    clock, kernel = plan.clock, entry.kernel
    entry.partitioning = _renewed(plan, entry.bounds, entry.partitioning, 2, randomness)
    kernel.set_passes(entry.partitioning.passes)
    path = TemperedModel(BLOCKS, kernel)
    hot, cold = entry.span or _widest_span(path)
    sweeps = BLOCKS.sweeps_per_step(kernel, kernel.is_sparse) if clock.seconds else 1

    def schedule() -> Iterator[list[float]]:
        origin, position = clock.spent(), 0.0
        for step in itertools.count():
            started = clock.elapsed
            wanted = min(step / (_LEAST_STEPS - 1), (clock.spent() - origin) / (share + 1e-9))
            late = (clock.spent(sweeps + 2 * _POLISHES) - origin) / max(1 - origin, 1e-9)
            reached = min(1.0, max(position, wanted, late if step else 0, clock.interrupted))
            yield (hot * (cold / hot) ** np.linspace(position, reached, sweeps + 1)[1:]).tolist()
            clock.count(sweeps, clock.elapsed - started)
            clock.report()
            if (position := reached) == 1:
                return

    states, carried = (
        Flat().states(plan, chains, randomness),
        Carried(path.flat_weights(plan.models, chains), hot),
    )
    selection = (ByRegion if kernel.is_sparse else ByWeight)(path, states, carried, randomness)
    readings = []
    for states in anneal(path, states, schedule(), randomness, selection):  # noqa: B007, B020
        readings.append(selection.reading)
    kernel.sweep(states, Sweeps(range(_POLISHES), maximise=True), randomness)
    entry.span = _freezing_span(readings)
    return states


def _widest_span(path: TemperedModel) -> tuple[float, float]:
    network = path.kernel.network
    low, high = positive_range(path.slope.values, network.stored_sizes)
    scale = max(float((high - low)[:, len(network.variables) :].mean()), 1e-6)
    return _HOTTEST / scale, _COLDEST / scale


def _freezing_span(readings: list[Reading]) -> tuple[float, float]:
    """From where the chains stop mixing to where they stop moving. Ties move at any temperature."""
    first, last = readings[0], readings[-1]
    quick = [each for each in readings if each.autocorrelation < _QUICKLY_MIXING]
    warm = [each for each in quick if each.moved > first.moved / 4]
    hot = warm[-1].inverse_temperature if warm else first.inverse_temperature / 1.5
    still = [each for each in readings if each.moved - last.moved < _FROZEN * first.moved]
    cold = still[0].inverse_temperature
    return hot, max(cold * 1.5, 4 * hot)


def _renewed(
    plan: SamplingPlan,
    bounds: Bounds,
    partitioning: Partitioning,
    count: int,
    randomness: Randomness,
) -> Partitioning:
    unknown = Dependence.unknown(len(plan.network.cardinalities))
    request = Request(bounds, unknown, randomness.rng, 0.8)
    return with_passes(plan, request, Layout(bounds, partitioning), count).partitioning


def _reaches(scores: Tensor, bound: Tensor) -> bool:
    return bool((scores >= bound - 1e-12 * (1 + bound.abs())).all())
