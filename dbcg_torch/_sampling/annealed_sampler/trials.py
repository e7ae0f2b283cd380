"""Brief runs that measure: the pilot, and a trial of each move at equal cost."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from ..._arrays import IMPOSSIBLE
from ..._planning.partition.dependence import Dependence
from ..._runtime.randomness import Randomness
from ..annealing.path import TemperedModel
from ..annealing.penalty import least_penalty
from ..annealing.race import Trial, race
from ..annealing.readings import QUICKLY_MIXING, slowest
from ..annealing.schedule import Schedule, slow_length
from ..annealing.sizing import BRIEF_SHARE, BRIEF_STEPS, trial_share
from ..annealing.stops import coldest, leg
from ..chains.histograms import thinned
from ..estimates.diagnostics import groups_agree
from ..moves.bounds import widest
from ..moves.move import Layout, Move, Request
from ..moves.table import MOVES, SINGLE_SITES
from ..plan import SamplingPlan
from ..rounds import run_sweeps
from ..sizes import LEAST_CHAINS, group_count
from ..starts import Flat
from ..state import Annealing, State
from .run import briefly_annealed

_PILOT_CHAINS, _TRIAL_CHAINS = 256, 64  # in all, and of each model
_RACING_MODELS = 64  # of a batch
_GROUP = 8  # chains; in larger groups, frozen chains would seem to agree
_PLANNING_SHARE = 0.25  # of the time left, for one move
_MARGIN = 1.4  # over the least penalty, since a few sweeps find only the nearest ways to break one
_STUCK = 0.8  # an autocorrelation; groups that reach it may agree and be wrong (two modes)


def pilot(plan: SamplingPlan, randomness: Randomness) -> State:
    """A first estimate, from the cheapest move on a schedule that needs no measurement."""
    sizes, unknown = plan.sizes, Dependence.unknown(len(plan.network.cardinalities))

    def choose() -> tuple[int, Layout]:
        chains = _brief_chains(plan, _PILOT_CHAINS // plan.models)
        request = Request(
            sizes.bounds(plan.widths, chains), unknown, randomness.rng, _deadline(plan)
        )
        return chains, SINGLE_SITES.first(plan, request)

    with plan.clock.planning():
        chains, layout = plan.clock.agreed(choose)
    nothing = Flat().states(plan, 0, randomness)
    state = State(SINGLE_SITES, layout, nothing, 1, None, unknown, reason="a pilot comes first")
    state = _started(state, plan, chains, randomness)
    sweeps = BRIEF_STEPS * state.run.sweeps_per_step
    state = briefly_annealed(state, plan, sweeps, BRIEF_SHARE, randomness)
    return run_sweeps(state, plan, plan.clock.aside(sweeps, BRIEF_SHARE), randomness)


def raced(state: State, plan: SamplingPlan, randomness: Randomness) -> tuple[State, SamplingPlan]:
    """The trial of the move that does best after the pilot's `state`, and the plan that it ran on.

    They race on some models of a large batch, and to the coldest temperature alone, or the many
    stops would favour the dearest.
    """
    if _mixes(state, plan):
        return replace(state, reason=f"the move stays {state.move.name!r}"), plan
    cold, cheapest = coldest(plan, _RACING_MODELS), plan.kernels.of(state.partitioning)
    moves = [move for move in MOVES.values() if move.serves(cheapest)]
    chains = plan.clock.agreed(lambda: _brief_chains(plan, _TRIAL_CHAINS))
    share, sweeps = trial_share(plan.clock), None if plan.clock.seconds else BRIEF_STEPS
    cut_short, trials = [], dict[State, Trial]()

    def entries() -> Iterator[State]:
        for move in moves:
            cut_short.append((entry := planned(move, state, plan, randomness)).cut_short)
            if not entry.cut_short:
                yield entry

    def tried(entry: State) -> tuple[State, Trial]:
        started = _started(entry, cold, chains, randomness)
        arrived = briefly_annealed(started, cold, sweeps, share / 2, randomness)
        ended = run_sweeps(arrived, cold, cold.clock.aside(sweeps, share / 3), randomness)
        trials[ended] = _trial(arrived.states, ended, cold, randomness)
        return ended, trials[ended]

    winner, reason = race(map(tried, entries()), plan.clock)
    if not trials[winner].suffices and (lower := _with_lower_penalty(winner, cold, randomness)):
        lower = tried(lower)[0]
        by_length = [(each, _by_length(each, trials[each])) for each in (winner, lower)]
        if race(by_length, plan.clock)[0] is lower:
            winner, reason = lower, f"{reason}, and its path is shorter with softer constraints"
    return replace(winner, reason=reason, cut_short=any(cut_short)), cold


def _with_lower_penalty(state: State, plan: SamplingPlan, randomness: Randomness) -> State | None:
    """Just enough to hold the constraints at the model itself, so that they do not freeze the
    chains before the other scores have formed (matchings of binary variables).
    """
    penalty, kernel = state.run.penalty, plan.kernels.of(state.partitioning)
    if not penalty or not plan.values[plan.values > IMPOSSIBLE].any():
        return None
    some, between = thinned(state.states, LEAST_CHAINS, plan.models), (0.0, penalty)
    lower = _MARGIN * plan.clock.agreed(
        lambda: least_penalty(kernel, some, between, False, randomness)
    )
    return replace(state, annealing=state.run._replace(penalty=lower)) if lower < penalty else None


def _by_length(state: State, trial: Trial) -> Trial:
    """Errors of so brief a run cannot tell two paths apart, but lengths can (fixed counts)."""
    return trial._replace(error=slow_length(state.run.readings), suffices=False, is_stuck=False)


def planned(move: Move, state: State, plan: SamplingPlan, randomness: Randomness) -> State:
    """On that move; or as it was, if the time cut its planning short."""
    clock = plan.clock

    def choose() -> Layout | None:
        request = Request(widest(plan), state.dependence, randomness.rng, _deadline(plan))
        return move.planned(plan, request, state.layout)

    with clock.planning():
        layout = clock.agreed(choose)
    if layout is None:
        return replace(state, cut_short=True)
    # Chains on a new layout will know the dependence better than the earlier ones did.
    counts = None if move.learns else state.pair_counts
    return replace(state, move=move, layout=layout, pair_counts=counts, cut_short=False)


def _brief_chains(plan: SamplingPlan, wanted: int) -> int:
    """For each model: halved until a brief run fits its share of the time."""
    sizes, seconds = plan.sizes, BRIEF_SHARE * plan.clock.left_seconds / BRIEF_STEPS
    chains = min(sizes.chains(_PILOT_CHAINS), max(wanted, 2 * LEAST_CHAINS))
    cells = sizes.least_cells / len(plan.stops)
    while chains > LEAST_CHAINS and sizes.sweep_seconds(cells, chains) > seconds:
        chains //= 2
    return chains


def _deadline(plan: SamplingPlan) -> float:
    return 1 - (1 - _PLANNING_SHARE) * (1 - plan.clock.spent())


def _trial(before: Tensor, state: State, plan: SamplingPlan, randomness: Randomness) -> Trial:
    """If every variable has moved in many chains since `before`, they are slow but not stuck."""
    assert state.averages is not None
    kernel, moved = plan.kernels.of(state.partitioning), (state.states != before).float().mean(1)
    has_moved = int((moved > QUICKLY_MIXING).sum()) == len(kernel.network.variables)
    scores = plan.scores(kernel.complete(state.states, randomness)).view(plan.models, -1)
    return Trial(
        move=state.move.name,
        error=float(plan.estimate(state.averages).implied_errors.max()),
        suffices=_mixes(state, plan),
        score=float(scores.mean()),
        spread=float(scores.std(1, correction=0).mean()),
        is_stuck=_is_stuck(state) and not has_moved,
    )


def _mixes(state: State, plan: SamplingPlan) -> bool:
    """A group that met no valid state took another's chains, and so proves nothing (pedigrees)."""
    averages = state.averages
    assert averages is not None
    all_arrived = averages.log_z is not None and bool((averages.log_z > IMPOSSIBLE).all())
    agree = all_arrived and groups_agree(averages, plan.estimate(averages))
    return plan.clock.agreed(lambda: agree and not _is_stuck(state))


def _is_stuck(state: State) -> bool:
    return slowest(state.run.readings) >= _STUCK


def _started(state: State, plan: SamplingPlan, chains: int, randomness: Randomness) -> State:
    """New chains at the start of a brief run."""
    penalty = state.annealing.penalty if state.annealing else None
    path = TemperedModel(state.move, plan.kernels.of(state.partitioning), penalty)
    scale = max(1.0, -float(leg(path, plan.stops, 0).slope.values.min()))
    groups = (
        chains // _GROUP if chains % _GROUP == 0 and chains > LEAST_CHAINS else group_count(chains)
    )
    run = Annealing(
        schedule=Schedule.ladder(scale, BRIEF_STEPS),
        end=1.0,
        log_weights=path.flat_weights(plan.models * groups, chains // groups),
        readings=[],
        sweeps_per_step=state.move.sweeps_per_step(path.kernel) if plan.clock.seconds else 1,
        penalty=penalty,
    )
    states = Flat().states(plan, chains, randomness)
    return replace(state, states=states, groups=groups, annealing=run)
