"""Brief runs that measure: the pilot, and a trial of each move at equal cost."""

from collections.abc import Iterator
from dataclasses import replace

from ..._planning.partition.dependence import Dependence
from ..._runtime.randomness import Randomness
from ..annealing.path import TemperedModel
from ..annealing.race import Trial, race
from ..annealing.readings import slowest
from ..annealing.schedule import Schedule
from ..annealing.stops import coldest, leg
from ..estimates.diagnostics import groups_agree
from ..moves.bounds import widest
from ..moves.move import Layout, Move, Request
from ..moves.table import BLOCKS, MOVES, SINGLE_SITES
from ..plan import SamplingPlan
from ..sizes import group_count
from ..starts import Flat, Valid
from ..state import Annealing, State
from .run import briefly

_STEPS = 24  # of the pilot, and of a trial under a budget of sweeps
_PILOT_CHAINS, _TRIAL_CHAINS, _GROUP = 256, 64, 8
_PILOT_SHARE = 0.025  # of the time at most, for annealing and again for sampling
_PILOT_DEADLINE = 0.2  # of the time, for its planning
_TRIAL_SHARE, _LONGEST_TRIAL = 0.012, 0.5  # for annealing; sampling gets half. And in seconds
_FROZEN = 0.8  # an autocorrelation; groups that reached it may agree by having lost the same modes


def pilot(plan: SamplingPlan, randomness: Randomness) -> State:
    """A first estimate, from the cheapest move on a schedule that needs no measurement."""
    Valid().states(plan, 1, randomness)  # shows impossible evidence
    sizes, unknown = plan.sizes, Dependence.unknown(len(plan.network.cardinalities))

    def choose() -> tuple[int, Layout]:
        most = min(sizes.chains(_PILOT_CHAINS), _PILOT_CHAINS // min(plan.models, 8))
        while (
            most > 16
            and 100 * sizes.sweep_seconds(sizes.least_cells, most) > plan.clock.left_seconds / 6
        ):
            most //= 2
        request = Request(sizes.bounds(plan.widths, most), unknown, randomness.rng, _PILOT_DEADLINE)
        return most, SINGLE_SITES.first(plan, request)

    with plan.clock.planning():
        chains, layout = plan.clock.agreed(choose)
    nothing = Flat().states(plan, 0, randomness)
    state = State(SINGLE_SITES, layout, nothing, 1, None, unknown, reason="a pilot comes first")
    state = _started(state, plan, chains, randomness)
    sweeps = _STEPS * state.run.sweeps_per_step
    return briefly(state, plan, (sweeps, sweeps), (_PILOT_SHARE, _PILOT_SHARE), randomness)


def raced(state: State, plan: SamplingPlan, randomness: Randomness) -> tuple[State, SamplingPlan]:
    """The trial of the move that does best after the pilot's `state`, and the plan that it ran on.

    They race to the coldest temperature alone, or the many stops would favour the dearest.
    """
    if _mixes(state, plan):
        return replace(state, reason=f"the move stays {state.move.name!r}"), plan
    seconds, cold, cheapest = plan.clock.seconds, coldest(plan), plan.kernels.of(state.partitioning)
    moves = [move for move in MOVES.values() if move.serves(cheapest)]
    chains = plan.clock.agreed(lambda: min(plan.sizes.chains(_TRIAL_CHAINS), _TRIAL_CHAINS))
    share, sweeps = min(_TRIAL_SHARE, _LONGEST_TRIAL / (seconds or 1)), 10**5 if seconds else _STEPS
    cut_short = False

    def entries() -> Iterator[State]:
        nonlocal cut_short
        for move in moves:
            entry = planned(move, state, plan, randomness)
            cut_short = entry.cut_short
            yield from [entry] * (not cut_short)

    def tried(entry: State) -> tuple[State, Trial]:
        started = _started(entry, cold, chains, randomness)
        ended = briefly(started, cold, (sweeps, sweeps), (share, share / 2), randomness)
        whole = cold.kernels.of(ended.partitioning).complete(ended.states, randomness)
        return ended, _trial(replace(ended, states=whole), cold)

    winner, reason = race(entries(), tried, plan.clock)
    return replace(winner, reason=reason, cut_short=cut_short), cold


def planned(move: Move, state: State, plan: SamplingPlan, randomness: Randomness) -> State:
    """On that move; or as it was, if the time cut its planning short."""
    clock = plan.clock

    def choose() -> Layout | None:
        deadline = clock.spent() + 0.25 * (1 - clock.spent())
        request = Request(widest(plan), state.dependence, randomness.rng, deadline)
        return move.planned(plan, request, state.layout)

    with clock.planning():
        layout = clock.agreed(choose)
    if layout is None:
        return replace(state, cut_short=True)
    # Chains on a new layout will know the dependence better than the earlier ones did.
    counts = (
        state.pair_counts if layout.bounds == state.layout.bounds and move is not BLOCKS else None
    )
    return replace(state, move=move, layout=layout, pair_counts=counts, cut_short=False)


def _trial(state: State, plan: SamplingPlan) -> Trial:
    assert state.averages is not None
    scores = plan.scores(state.states).view(plan.models, -1)
    return Trial(
        move=state.move.name,
        error=float(plan.estimate(state.averages).implied_errors.max()),
        suffices=_mixes(state, plan),
        score=float(scores.mean()),
        spread=float(scores.std(1, correction=0).mean()),
        is_stuck=_froze(state) and state.move is not BLOCKS,
    )


def _mixes(state: State, plan: SamplingPlan) -> bool:
    assert state.averages is not None
    agree = groups_agree(state.averages, plan.estimate(state.averages))
    return plan.clock.agreed(lambda: agree and not _froze(state))


def _froze(state: State) -> bool:
    return slowest(state.run.readings) >= _FROZEN


def _started(state: State, plan: SamplingPlan, chains: int, randomness: Randomness) -> State:
    """New chains at the start of a brief run."""
    path = TemperedModel(state.move, plan.kernels.of(state.partitioning))
    scale = max(1.0, -float(leg(path, plan.stops, 0).slope.values.min()))
    groups = chains // _GROUP if chains % _GROUP == 0 and chains > 16 else group_count(chains)
    run = Annealing(
        schedule=Schedule.ladder(scale, _STEPS),
        end=1.0,
        log_weights=path.flat_weights(plan.models * groups, chains // groups),
        readings=[],
        sweeps_per_step=state.move.sweeps_per_step(path.kernel) if plan.clock.seconds else 1,
    )
    states = Flat().states(plan, chains, randomness)
    return replace(state, states=states, groups=groups, annealing=run)
