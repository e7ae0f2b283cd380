"""Whether to anneal again and for how long, and the start of each run."""

from dataclasses import replace

import numpy as np

from ..._planning.partition.dependence import Dependence
from ..._planning.partition.partitioner import Bounds, Partitioning
from ..._runtime.randomness import Randomness
from ..chains.population import TemperedModel
from ..chains.starts import uniform_states, valid_states
from ..plan import SamplingPlan, group_count
from ..state import Annealing, State
from .effort import population, schedule
from .partitionings import first_partitioning, widened

_PILOT_CHAINS, _PILOT_GROUP = 256, 8
_SHORTEST_RUN, _LEAST_SAMPLED = 24, 12  # sweeps
_SETTLING_STEPS = 8
_GROWTH = 10  # from one run's budget to the next one's
_SHARE_BY_AUTOCORRELATION = (0.45, 0.8), (0.35, 0.9)  # of the budget left
_MIXING_SHARE = 0.15
# The share of a variable's variance between chains: near 1 or more if they are stuck. Below this
# they forget in a dozen sweeps, and wide blocks, at ten times the cost or more, cannot repay.
_MIXES_BELOW = 0.5
_FROZEN = 0.6  # autocorrelation, in a quarter of the steps


def pilot_run(plan: SamplingPlan, randomness: Randomness) -> State:
    """Single-site moves, after the collapses that add no edge."""
    valid_states(plan.network, plan.values, 1, randomness, plan.poll)  # shows impossible evidence
    unknown = Dependence.unknown(len(plan.network.cardinalities))

    def choose() -> tuple[int, Bounds, Partitioning]:
        most = min(plan.chains(_PILOT_CHAINS), _PILOT_CHAINS // min(plan.models, 8))
        while (
            most > 16
            and 100 * plan.sweep_seconds(plan.least_cells, most) > plan.clock.left_seconds / 6
        ):
            most //= 2
        bounds = replace(plan.bounds(plan.widths, most), beta=0, gamma=0)
        return most, bounds, first_partitioning(plan, bounds, unknown, randomness.rng, 0.2)

    with plan.clock.planning():
        chains, bounds, partitioning = plan.ranks.decide(choose)
    # Tables start to matter at an inverse temperature near 1 / range, so rungs are geometric.
    tempered = TemperedModel(plan.moves(partitioning))
    scale = max(1.0, -float(tempered.slope.values.min()))
    ladder = np.expm1(np.linspace(0, np.log1p(scale), 25)) / scale
    groups = (
        chains // _PILOT_GROUP if chains % _PILOT_GROUP == 0 < chains - 16 else group_count(chains)
    )
    weights = tempered.flat_weights(plan.models * groups, chains // groups)
    run = Annealing([*ladder[:-1].tolist(), 1.0], list(map(float, range(25))), 1.0, weights, [])
    states = uniform_states(plan.network, plan.models * chains, randomness.generator)
    return State(bounds, partitioning, states, groups, None, unknown, annealing=run)


def next_share(state: State, plan: SamplingPlan) -> float | None:
    """The share of the budget left that a new run should take, if one is to start now."""
    run, averages, clock = state.run, state.averages, plan.clock
    if (
        run.position < 1
        or averages is None
        or clock.interrupted
        or clock.left_seconds < 2 * run.seconds
    ):
        return None
    first, mixes = averages.origin == "pilot", _mixes(state, plan)
    if not first and (mixes or averages.sweeps < run.sweeps_to_judge):
        return None
    autocorrelation = max(
        measured for _, _, measured in [*run.spreads, (1, 0, run.autocorrelation)]
    )
    if run.sweeps < _SETTLING_STEPS:  # chains that are still falling only seem to forget
        autocorrelation = 1.0
    # The higher the autocorrelation, the less sampling can add to what annealing gave them.
    share = max(1 - clock.spent(), 0) * float(
        np.interp(autocorrelation, *_SHARE_BY_AUTOCORRELATION)
    )
    if clock.sweeps:  # the verdict needs a few sweeps after it
        share = min(share, max(share / 2, 1 - clock.spent() - _LEAST_SAMPLED / clock.sweeps))
    if mixes:
        share = max(1 - clock.spent(), 0) * _MIXING_SHARE / (8 if plan.settings.tolerance else 1)
    last = clock.share_of(run.seconds, run.sweeps)
    if not first and share < 2 * last:
        return None
    least = max(
        (2 if first else 4) * last,
        1 / 40 if clock.seconds else 2 * _SHORTEST_RUN / (clock.sweeps or 1),
    )
    growth = 3 if plan.settings.tolerance else _GROWTH
    while not mixes and share / growth > least:
        share /= growth
    return share / max(1 - clock.spent(), 1e-9) + 1e-9


def next_run(state: State, plan: SamplingPlan, share: float, randomness: Randomness) -> State:
    """New chains from flat tables, on wide blocks unless cheap sweeps serve as well."""
    mixes, cut_short = _mixes(state, plan), False
    if not mixes:
        with plan.clock.planning():
            bounds, partitioning, cut_short = plan.ranks.decide(
                lambda: widened(state, plan, randomness.rng)
            )
        # Chains on wide blocks will know the dependence better than the earlier ones did.
        state = replace(state, bounds=bounds, partitioning=partitioning, pair_counts=None)
    tempered = TemperedModel(plan.moves(state.partitioning))
    end = plan.ranks.decide(lambda: share + (1 - share) * plan.clock.spent())
    chains, groups, pool_size = plan.ranks.decide(
        lambda: population(state, plan, tempered.moves, end)
    )
    inverse_temperatures, lengths = plan.ranks.decide(lambda: schedule(state.run, pool_size))
    weights = tempered.flat_weights(plan.models * groups, chains // groups)
    run = Annealing(inverse_temperatures, lengths, end, weights, [], pool_size)
    states = uniform_states(plan.network, plan.models * chains, randomness.generator)
    return replace(state, states=states, groups=groups, annealing=run, cut_short=cut_short)


def _mixes(state: State, plan: SamplingPlan) -> bool:
    """Whether the chains forget their start within the first stretch of sweeps."""
    averages = state.averages
    assert averages is not None
    if averages.independent:
        return True
    # Chains that froze on the way may agree only because selection has lost the rarer modes.
    autocorrelations = [autocorrelation for _, _, autocorrelation in state.run.spreads] or [0.0]
    if averages.origin != "pilot" and np.quantile(autocorrelations, 0.75) > _FROZEN:
        return False
    means = averages.segments[0].marginals
    if means.shape[1] < 2 or averages.log_z is None or not (averages.log_z > -1e29).all():
        return False
    mean = means.mean(1)
    return (
        float(
            (
                averages.group_chains
                * (means - mean[:, None]).square_().mean(1)
                / (mean * (1 - mean) + 0.02)
            ).max()
        )
        < _MIXES_BELOW
    )
