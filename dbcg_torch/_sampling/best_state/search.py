"""The search for the most probable state: annealing past temperature 1, and recombination.

Variables are collapsed by maximising. Wide blocks and single sites race, and the better goes on in
runs that double. Every run's best parts go into the incumbent, which therefore only improves.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._contraction.cells import positive_range
from ..._planning.partition.dependence import Dependence
from ..._planning.partition.partitioner import Bounds
from ..._planning.stages.sites import is_pairwise
from ..._runtime.randomness import Randomness
from ..annealing.loop import anneal
from ..annealing.path import TemperedModel
from ..annealing.race import Trial, race
from ..annealing.readings import QUICKLY_MIXING, Reading
from ..annealing.selection import ByRegion, ByWeight, Carried
from ..annealing.sizing import next_size, trial_share
from ..chains.kernel import Sweeps, is_sparse
from ..moves.blocks import PASSES, first_layout
from ..moves.bounds import wide_widths
from ..moves.move import Layout, Move, Request
from ..moves.table import BLOCKS, SINGLE_SITES, SWAPS
from ..phases.phase import scores_of
from ..plan import LAST_CALL, SamplingPlan
from ..starts import Flat, Valid
from .least_penalty import Cheats, next_penalty, repair, with_cheats
from .pool import Pool
from .recombining import Recombiner

_CHAINS = 128
_CHAIN_SWEEPS = 2e5  # that the time should allow; blocks are as wide as that leaves room for
_LEAST_STEPS = 16
_POLISHES = 2  # sweeps that maximise
_HOTTEST, _COLDEST = 0.1, 100.0  # inverse temperatures, in units of a table's usual range
_STILL = 0.02  # of the share of the variables that move when hot


class Found(NamedTuple):
    states: Tensor  # (variables, models)
    upper_bound: Tensor  # (models,), on the score
    proved: bool


class _Entry(NamedTuple):
    """A move in the race, with what its runs have shown."""

    move: Move
    layout: Layout
    span: tuple[float, float] | None = None  # the inverse temperatures between which chains freeze
    penalty: float | None = None
    cheats: Cheats | None = None


def search(plan: SamplingPlan, pool: Pool | None = None) -> Found:
    """A `pool` is given the states in which each run ends."""
    clock, randomness, numbers = plan.clock, plan.randomness(0), itertools.count(1)
    best = Recombiner(plan, Valid().states(plan, 1, randomness))
    chains = plan.sizes.chains(_CHAINS)
    entries = _entries(plan, chains, randomness)
    first = next(entries)
    kernel, polished = plan.kernels.of(first.layout.partitioning), best.states.clone()
    upper_bound = kernel.upper_bound()
    kernel.sweep(polished, Sweeps(range(_POLISHES), maximise=True), randomness)
    best.take(kernel.complete(polished, randomness), randomness)
    if clock.agreed(lambda: kernel.independent):
        return Found(best.states, best.scores, True)

    def is_over() -> bool:
        return clock.is_over(2) or _reaches(best.scores, upper_bound)

    def run(entry: _Entry, share: float) -> tuple[_Entry, Trial]:
        if is_over():
            return entry, Trial(entry.move.name, math.inf, suffices=True)
        randomness = plan.randomness(next(numbers))
        entry, states = _run(plan, entry, chains, share, best.scores, randomness)
        shortfall = float((upper_bound - best.take(states, randomness)).sum())
        if pool:
            pool.add(states, plan.scores(states))
        best.share(randomness)
        return entry, Trial(entry.move.name, shortfall, suffices=is_over())

    def tried(entry: _Entry) -> tuple[_Entry, Trial]:
        """Its first run only finds its temperatures."""
        return run(run(entry, 0.0)[0], share)

    share = trial_share(clock)
    winner, _ = race(map(tried, itertools.chain([first], entries)), clock)
    while not is_over():
        share = next_size(1 - clock.spent(), share, 2)
        winner, _ = run(winner, share)
    return Found(best.states, upper_bound.maximum(best.scores), _reaches(best.scores, upper_bound))


def _entries(plan: SamplingPlan, chains: int, randomness: Randomness) -> Iterator[_Entry]:
    """Wide blocks, unless they would hold little of a dense graph; and single sites if cheap."""

    def planned(move: Move, bounds: Bounds) -> _Entry:
        request = _request(plan, bounds, 0.5, randomness)
        return _Entry(move, plan.clock.agreed(lambda: first_layout(plan, request)))

    wide = plan.sizes.bounds(wide_widths(plan), chains, _CHAIN_SWEEPS / chains, PASSES)
    has_sites = is_pairwise(plan.network) and wide.beta > 0
    if not has_sites or is_sparse(plan.network):
        yield planned(BLOCKS, wide)
    if has_sites:  # such collapses leave it pairwise
        yield (sites := planned(SINGLE_SITES, replace(wide, alpha=min(wide.alpha, 2), beta=0)))
        kernel = plan.kernels.of(sites.layout.partitioning)
        if SWAPS.serves(kernel) and plan.network.cardinalities.max() > 2:
            yield sites._replace(move=SWAPS)


def _run(
    plan: SamplingPlan,
    entry: _Entry,
    chains: int,
    share: float,
    best: Tensor,
    randomness: Randomness,
) -> tuple[_Entry, Tensor]:
    """Anneals for that share of the budget. Returns the entry with a better range of temperatures
    and a better penalty, and whole states. `best` has the scores to beat.
    """
    clock, (move, layout, span, penalty, cheats) = plan.clock, entry
    layout = move.renewed(plan, _request(plan, layout.bounds, LAST_CALL, randomness), layout)
    kernel = plan.kernels.of(layout.partitioning)
    path = TemperedModel(move, kernel, penalty)
    hot, cold = span or _widest_span(path)
    sweeps = move.sweeps_per_step(kernel, kernel.is_sparse) if clock.seconds else 1

    def schedule() -> Iterator[list[float]]:
        origin, position = clock.spent(), 0.0
        for step in itertools.count():
            started = clock.elapsed
            paced = np.interp(clock.spent(), [origin, origin + share], [0, 1])
            late = np.interp(clock.spent(sweeps + 2 * _POLISHES), [origin, 1], [0, 1]) * (step > 0)
            wanted = min(step / (_LEAST_STEPS - 1), paced)
            reached = float(max(position, wanted, late, clock.interrupted))
            yield (hot * (cold / hot) ** np.linspace(position, reached, sweeps + 1)[1:]).tolist()
            clock.count(sweeps, clock.elapsed - started)
            clock.report()
            if (position := reached) == 1:
                return

    states = Flat().states(plan, chains, randomness)
    carried = Carried(path.flat_weights(plan.models, chains), hot)
    selection = (ByRegion if kernel.is_sparse else ByWeight)(path, states, carried, randomness)
    readings = []
    for states in anneal(path, states, schedule(), randomness, selection):  # noqa: B007, B020
        readings.append(selection.reading)
    span = _freezing_span(readings)
    if kernel.has_zeros:
        cheats = with_cheats(cheats, path, states)
        repair(path, states, randomness)
    if cheats and not clock.past(LAST_CALL):
        best = best.maximum(scores_of(kernel, states).amax(1) + kernel.log_offset)
        penalty = next_penalty(path, states, cheats.least_penalty(best), randomness)
        span = span if 1 / 2 < penalty / path.penalty < 2 else None
    kernel.sweep(states, Sweeps(range(_POLISHES), maximise=True), randomness)
    return _Entry(move, layout, span, penalty, cheats), kernel.complete(states, randomness)


def _widest_span(path: TemperedModel) -> tuple[float, float]:
    network = path.kernel.network
    low, high = positive_range(path.slope.values, network.stored_sizes)
    scale = max(float((high - low)[:, len(network.variables) :].mean()), 1e-6)
    return _HOTTEST / scale, _COLDEST / scale


def _freezing_span(readings: list[Reading]) -> tuple[float, float]:
    """From where the chains stop mixing to where they stop moving. Ties move at any temperature."""
    first, last = readings[0], readings[-1]
    quick = [each for each in readings[2:] if each.autocorrelation < QUICKLY_MIXING]
    # Copies of one frozen chain seem to mix too (dense glasses).
    warm = [each for each in quick if each.moved > first.moved / 4]
    hot = warm[-1].inverse_temperature if warm else first.inverse_temperature / 2
    still = next(each for each in readings if each.moved - last.moved <= _STILL * first.moved)
    return hot, 2 * max(still.inverse_temperature, hot)


def _request(
    plan: SamplingPlan, bounds: Bounds, deadline: float, randomness: Randomness
) -> Request:
    unknown = Dependence.unknown(len(plan.network.cardinalities))
    return Request(bounds, unknown, randomness.rng, deadline)


def _reaches(scores: Tensor, bound: Tensor) -> bool:
    return bool((scores >= bound - 1e-12 * (1 + bound.abs())).all())
