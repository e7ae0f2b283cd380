"""Whether to anneal again, for how long, and with which chains, blocks and schedule."""

import math
import random
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._planning.dependence import Dependence
from .._planning.partition import Bounds, Layout
from .moves import Moves, Randomness
from .plan import SamplingPlan, group_count
from .population import Bridge
from .starts import uniform_states, valid_states
from .state import Annealing, State

_PILOT_CHAINS, _PILOT_GROUP = 256, 8
_PASSES, _FIRST_PASSES = 8, 4  # kept at a time, and made at first
_CHAIN_SWEEPS = 2e5  # that the time should allow; blocks are as wide as that leaves room for
_LEAST_STEPS, _HOPELESS_STEPS, _STEPS_PER_LENGTH = 150, 90, 10
_SHORTEST_RUN, _LEAST_SAMPLED = 24, 12  # sweeps
_GROWTH = 10  # from one run's budget to the next one's
_SHARE_BY_MEMORY = (0.5, 0.9), (0.35, 0.9)  # of the budget left
_MIXING_SHARE = 0.15
_NOISY_WEIGHTS, _USELESS_WEIGHTS = 0.05, 1.0  # variances of a group's log Z
_AMPLE_GROUP = 256  # chains, for selection on clusters to have little bias
_WHOLE_TILES = 256  # chains; any multiple makes groups that fill the kernel's lanes
_STEP_COST = 1.2  # in sweeps
_WEIGHING_COST, _EXCHANGING_COST = 4, 7  # in cells, for each variable of each table
_HOPELESS = 0.04  # an error from which a run pools its groups, since large ones are less biased
_EDGES_A_VARIABLE = 20  # that collapsing may add in a large model, unless γ is given
_USEFUL_BLOCK = 0.25  # of the variables; a dense model is better served by cheap sweeps
# Independent draws put little of a variable's variance between chains, and stuck ones all of it.
_MIXES_BELOW = 0.35


def pilot_run(plan: SamplingPlan, randomness: Randomness) -> State:
    """Single-site moves, after the collapses that add no edge."""
    valid_states(plan.network, plan.values, 1, randomness, plan.pulse)  # shows impossible evidence
    unknown = Dependence.unknown(len(plan.network.cardinalities))

    def choose() -> tuple[int, Bounds, Layout]:
        most = min(plan.chains(_PILOT_CHAINS), _PILOT_CHAINS // min(plan.models, 8))
        while (
            most > 16
            and 100 * plan.sweep_seconds(plan.least_cells, most) > plan.clock.left_seconds / 6
        ):
            most //= 2
        bounds = replace(plan.bounds(plan.settings.widths(), most), beta=0, gamma=0)
        return most, bounds, _layout(plan, bounds, unknown, randomness.rng, 0.2)

    with plan.clock.planning():
        chains, bounds, layout = plan.team.decide(choose)
    # Tables start to matter at an inverse temperature near 1 / range, so rungs are geometric.
    bridge = Bridge(plan.moves(layout))
    scale = max(1.0, -float(bridge.slope.values.min()))
    ladder = np.expm1(np.linspace(0, np.log1p(scale), 25)) / scale
    groups = (
        chains // _PILOT_GROUP if chains % _PILOT_GROUP == 0 < chains - 16 else group_count(chains)
    )
    weights = bridge.flat_weights(plan.models * groups, chains // groups)
    run = Annealing([*ladder[:-1].tolist(), 1.0], list(map(float, range(25))), 1.0, weights, [])
    states = uniform_states(plan.network, plan.models * chains, randomness.generator)
    return State(bounds, layout, states, groups, None, unknown, annealing=run)


def next_share(state: State, plan: SamplingPlan) -> float | None:
    """The share of the budget left that a new run should take, if one is to start now."""
    run, tally, clock = state.run, state.tally, plan.clock
    if (
        run.position < 1
        or tally is None
        or clock.interrupted
        or clock.left_seconds < 2 * run.seconds
    ):
        return None
    first, mixes = tally.origin == "pilot", _mixes(state, plan)
    if not first and (mixes or tally.sweeps < run.sweeps_to_judge):
        return None
    memory = max(own for _, _, own in [*run.spreads, (1, 0, run.memory)])
    # The more that chains remember, the less sampling can add to what annealing gave them.
    share = max(1 - clock.spent(), 0) * float(np.interp(memory, *_SHARE_BY_MEMORY))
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
    mixes, hurried = _mixes(state, plan), False
    if not mixes:
        with plan.clock.planning():
            bounds, layout, hurried = plan.team.decide(
                lambda: _widened(state, plan, randomness.rng)
            )
        # Chains on wide blocks will know the dependence better than the earlier ones did.
        state = replace(state, bounds=bounds, layout=layout, pair_counts=None)
    bridge = Bridge(plan.moves(state.layout))
    end = plan.team.decide(lambda: share + (1 - share) * plan.clock.spent())
    chains, groups, mates = plan.team.decide(lambda: _population(state, plan, bridge.moves, end))
    # Steps are worth less where the sweeps alone restore equilibrium, and for clusters far less.
    temperatures, lengths = plan.team.decide(
        lambda: _path(state.run, lambda memory: (0.05 + memory) ** (2 if mates else 1))
    )
    weights = bridge.flat_weights(plan.models * groups, chains // groups)
    run = Annealing(temperatures, lengths, end, weights, [], mates)
    states = uniform_states(plan.network, plan.models * chains, randomness.generator)
    return replace(state, states=states, groups=groups, annealing=run, hurried=hurried)


def with_new_passes(state: State, plan: SamplingPlan, count: int, rng: random.Random) -> State:
    """The collapsed set stays, since the weights belong to it; the blocks move on."""
    with plan.clock.planning():
        layout = plan.team.decide(
            lambda: more_passes(
                plan, state.bounds, state.layout, state.dependence, count, rng, 0.95
            )
        )
    return replace(state, layout=layout)


def _mixes(state: State, plan: SamplingPlan) -> bool:
    """Whether the chains forget their start within the first stretch of sweeps."""
    tally = state.tally
    assert tally is not None
    if tally.independent:
        return True
    means = tally.segments[0].marginals
    if means.shape[1] < 2 or tally.log_z is None or not (tally.log_z > -1e29).all():
        return False
    mean = means.mean(1)
    return (
        float(
            (
                tally.group_chains
                * (means - mean[:, None]).square_().mean(1)
                / (mean * (1 - mean) + 0.02)
            ).max()
        )
        < _MIXES_BELOW
    )


def wide_widths(plan: SamplingPlan) -> tuple[int, int, int]:
    alpha, beta, gamma = plan.settings.widths()
    scaled = _EDGES_A_VARIABLE * len(plan.network.cardinalities) * (plan.settings.gamma is None)
    return alpha, beta, max(gamma, scaled)


def _widened(state: State, plan: SamplingPlan, rng: random.Random) -> tuple[Bounds, Layout, bool]:
    """Also says whether the time cut the planning short."""
    clock, chains = plan.clock, plan.chains(1024 if plan.clock.seconds else 256)
    bounds = plan.bounds(wide_widths(plan), chains, _CHAIN_SWEEPS / chains, _PASSES)
    deadline = clock.spent() + 0.25 * (1 - clock.spent())
    layout = _layout(plan, bounds, state.dependence, rng, deadline)
    if clock.past(deadline):
        return state.bounds, state.layout, True
    blocks = layout.passes[0]
    outside = len(blocks.values) - plan.moves(layout).largest_stage
    if not state.bounds.beta and outside > (1 - _USEFUL_BLOCK) * len(state.layout.passes[0].values):
        return state.bounds, state.layout, False
    return (
        bounds,
        more_passes(plan, bounds, layout, state.dependence, _FIRST_PASSES - 1, rng, deadline),
        False,
    )


def _layout(
    plan: SamplingPlan, bounds: Bounds, dependence: Dependence, rng: random.Random, deadline: float
) -> Layout:
    collapsed = plan.partitioner(bounds, deadline).collapse(dependence, rng)
    return more_passes(plan, bounds, Layout(collapsed, []), dependence, 1, rng, deadline)


def more_passes(
    plan: SamplingPlan,
    bounds: Bounds,
    layout: Layout,
    dependence: Dependence,
    count: int,
    rng: random.Random,
    deadline: float,
) -> Layout:
    """Adds passes that overlap the present ones, and retires the oldest."""
    collapsed, passes = layout
    partitioner, left = plan.partitioner(bounds, deadline), plan.reduction(collapsed).network
    for _ in range(count):
        if passes and (len(passes[0]) <= 1 or not bounds.beta):
            break
        blocks = partitioner.block(left, dependence, rng, passes)
        if passes and plan.clock.past(deadline):
            break
        passes = [*passes[1 - _PASSES :], blocks] if len(blocks) > 1 else [blocks]
    return Layout(collapsed, passes)


def _path(
    last: Annealing, friction: Callable[[float], float] = lambda _: 1.0
) -> tuple[list[float], list[float]]:
    """Inverse temperatures, and the thermodynamic length up to each: the integral of the energy's
    spread, whose variance is weighed by a function of the chains' memory.
    """
    measured = {at: spread * friction(m) ** 0.5 for at, spread, m in last.spreads} or {0.0: 1.0}
    temperatures = sorted({0.0, 1.0, *measured})
    spreads = np.interp(temperatures, list(measured), list(measured.values())) + 1e-9
    pieces = np.diff(temperatures) * np.convolve(spreads, [0.5, 0.5], "valid")
    return temperatures, [0.0, *np.cumsum(pieces).tolist()]


def _population(state: State, plan: SamplingPlan, moves: Moves, end: float) -> tuple[int, int, int]:
    """The chains, their groups, and how many select clusters from each other; 0 for none."""
    wanted = max(_LEAST_STEPS, _STEPS_PER_LENGTH * _path(state.run)[1][-1])
    chains, steps = _affordable(plan, moves, end, wanted, _WEIGHING_COST)
    weighed = chains, group_count(chains), 0
    if not moves.is_sparse or moves.independent:
        return weighed
    # Slow chains repeat their luck. The square fits spin glasses, whose slowest parts dominate.
    length = _path(state.run, lambda memory: (1.02 - memory) ** -2)[1][-1]
    variance = length**2 / (steps * chains / group_count(chains))

    assert state.tally is not None
    hopeless = (
        state.tally.origin != "pilot" and plan.estimate(state.tally).implied_error > _HOPELESS
    )
    # The drift of frozen clusters falls with the number of chains, but not with that of steps.
    steps = _HOPELESS_STEPS if hopeless else _LEAST_STEPS
    chains, _ = _affordable(plan, moves, end, steps, _EXCHANGING_COST)
    groups = group_count(chains, min(max(chains // _AMPLE_GROUP, 8), 16))
    ample = chains >= _AMPLE_GROUP * groups
    # Integrating the energy is poor where it jumps, as it does when a constraint is broken.
    if variance < (_NOISY_WEIGHTS if ample and not moves.constrained else _USELESS_WEIGHTS):
        return weighed
    return chains, groups, chains if hopeless and not ample else chains // groups


def _affordable(
    plan: SamplingPlan, moves: Moves, end: float, steps: float, selecting: float
) -> tuple[int, float]:
    """As many chains as leave about so many steps, and the steps that they do leave."""
    clock, usual = plan.clock, max(256, plan.costs.usual_chains(plan.least_cells * plan.models))
    if not clock.seconds or moves.independent:
        return plan.chains(usual), max(end - clock.spent(), 1e-9) * (clock.sweeps or math.inf)
    cells = _STEP_COST * moves.cells + selecting * len(moves.network.scopes.values)
    budget = max(end - clock.spent(), 1e-9) * clock.seconds / plan.sweep_seconds(cells, 1)
    wanted = min(max(budget / steps, 64), 64 * usual)
    unit = max(2 ** int(math.log2(wanted)) // 2, min(2 ** int(math.log2(wanted)), _WHOLE_TILES))
    chains = plan.chains(round(wanted / unit) * unit)
    return chains, budget / chains
