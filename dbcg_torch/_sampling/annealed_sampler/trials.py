"""Short runs that measure: the pilot, and a trial of each move at equal cost."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._planning.partition.dependence import Dependence
from ..._planning.partition.partitioner import Bounds, Partitioning
from ..._runtime.randomness import Randomness
from ..annealing.path import TemperedModel
from ..chains.solutions import uniform_states
from ..estimates.diagnostics import groups_agree
from ..moves.blocks import single_sites, widened
from ..plan import SamplingPlan, group_count
from ..state import Annealing, State
from .policy import Trial, slowest
from .run import briefly
from .stops import first_states

_STEPS = 24  # of the pilot, and of a trial under a budget of sweeps
_PILOT_CHAINS, _TRIAL_CHAINS, _GROUP = 256, 64, 8
_PILOT_SHARE = 0.025  # of the time at most, for annealing and again for sampling
_TRIAL_SHARE, _LONGEST_TRIAL = 0.012, 0.5  # for annealing; sampling gets half. And in seconds
_FROZEN = 0.8  # an autocorrelation; groups that reached it may agree by having lost the same modes


def pilot(plan: SamplingPlan, randomness: Randomness) -> State:
    """A first estimate, from single-site moves on a schedule that needs no measurement."""
    plan.valid_states(1, randomness)  # shows impossible evidence

    def choose() -> tuple[int, Bounds, Partitioning]:
        most = min(plan.chains(_PILOT_CHAINS), _PILOT_CHAINS // min(plan.models, 8))
        while (
            most > 16
            and 100 * plan.sweep_seconds(plan.least_cells, most) > plan.clock.left_seconds / 6
        ):
            most //= 2
        return most, *single_sites(plan, most, randomness.rng)

    with plan.clock.planning():
        chains, bounds, partitioning = plan.clock.agreed(choose)
    unknown = Dependence.unknown(len(plan.network.cardinalities))
    nothing = uniform_states(plan.network, 0, randomness.generator)
    state = State(bounds, partitioning, nothing, 1, None, unknown, reason="a pilot comes first")
    state = _started(state, plan, chains, randomness)
    sweeps = _STEPS * state.run.sweeps_per_step
    return briefly(state, plan, (sweeps, sweeps), (_PILOT_SHARE, _PILOT_SHARE), randomness)


def race(
    state: State, plan: SamplingPlan, randomness: Randomness
) -> tuple[list[State], SamplingPlan]:
    """What each move made of a short run after the pilot's `state`, and the plan that they ran on.

    Kernel come from the cheapest to the dearest. Once one mixes, a dearer one cannot repay. They
    race to the coldest temperature alone, since a sweep at every stop would favour the dearest.
    """
    if _mixes(state, plan):
        return [state], plan
    seconds, coldest = plan.clock.seconds, plan.coldest()
    chains = plan.clock.agreed(lambda: min(plan.chains(_TRIAL_CHAINS), _TRIAL_CHAINS))
    share, sweeps = min(_TRIAL_SHARE, _LONGEST_TRIAL / (seconds or 1)), 10**5 if seconds else _STEPS
    tried = []
    for entry in _entries(state, plan, randomness):
        started = _started(entry, coldest, chains, randomness)
        ended = briefly(started, coldest, (sweeps, sweeps), (share, share / 2), randomness)
        whole = coldest.kernel(ended.partitioning).complete(
            ended.states, randomness
        )  # to be scored
        tried.append(replace(ended, states=whole))
        if _mixes(ended, coldest):
            break
    return tried, coldest


def trial_of(state: State, plan: SamplingPlan) -> Trial:
    """What the state's finished run shows of its move."""
    averages = state.averages
    assert averages is not None
    scores = plan.scores(state.states).view(plan.models, -1)
    return Trial(
        move=state.move,
        score=float(scores.mean()),
        spread=float(scores.std(1, correction=0).mean()),
        error=float(plan.estimate(averages).implied_errors.max()),
        froze=_froze(state),
    )


def _mixes(state: State, plan: SamplingPlan) -> bool:
    assert state.averages is not None
    agree = groups_agree(state.averages, plan.estimate(state.averages))
    return plan.clock.agreed(lambda: agree and not _froze(state))


def _froze(state: State) -> bool:
    return slowest(state.run.readings) >= _FROZEN


def _entries(state: State, plan: SamplingPlan, randomness: Randomness) -> Iterator[State]:
    yield state
    if plan.kernel(state.partitioning).sites:
        yield replace(state, partitioning=state.partitioning._replace(turns_clusters=True))
    yield widened(state, plan, randomness.rng)


def _started(state: State, plan: SamplingPlan, chains: int, randomness: Randomness) -> State:
    """New chains at the start of a short run."""
    path = TemperedModel(plan.kernel(state.partitioning))
    # Tables start to matter at an inverse temperature near 1 / range, so rungs are geometric.
    scale = max(1.0, -float(path.leg(plan.stops, 0).slope.values.min()))
    ladder = np.expm1(np.linspace(0, np.log1p(scale), _STEPS + 1)[:-1]) / scale
    groups = chains // _GROUP if chains % _GROUP == 0 and chains > 16 else group_count(chains)
    run = Annealing(
        inverse_temperatures=[*ladder.tolist(), 1.0],
        lengths=list(map(float, range(_STEPS + 1))),
        end=1.0,
        log_weights=path.flat_weights(plan.models * groups, chains // groups),
        readings=[],
        sweeps_per_step=path.kernel.sweeps_per_step(exchanges=False) if plan.clock.seconds else 1,
    )
    states = first_states(plan, chains, randomness)
    return replace(state, states=states, groups=groups, annealing=run)
