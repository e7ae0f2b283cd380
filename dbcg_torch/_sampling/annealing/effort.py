"""How an annealing run spends its budget: its schedule, its chains, and how they are selected."""

import math
from collections.abc import Callable

import numpy as np

from ..chains.moves import Moves
from ..plan import SamplingPlan, group_count
from ..state import Annealing, State

_LEAST_STEPS, _HOPELESS_STEPS, _STEPS_PER_LENGTH = 150, 90, 10
_NOISY_WEIGHTS, _USELESS_WEIGHTS = 0.05, 1.0  # variances of a group's log Z
_AMPLE_GROUP = 256  # chains, for selection on clusters to have little bias
_HOPELESS = 0.04  # an error from which a run pools its groups, since large ones are less biased
_WHOLE_TILES = 256  # chains; any multiple makes groups that fill the kernel's lanes
_WEIGHING_COST, _EXCHANGING_COST = 4, 7  # in cells, for each variable of each table


def schedule(last: Annealing, pool_size: int) -> tuple[list[float], list[float]]:
    """Steps are worth less where the sweeps alone restore equilibrium; for clusters, far less."""
    return _path(last, lambda autocorrelation: (0.05 + autocorrelation) ** (2 if pool_size else 1))


def population(state: State, plan: SamplingPlan, moves: Moves, end: float) -> tuple[int, int, int]:
    """The chains, their groups, and how many select clusters from each other; 0 for none."""
    length = _path(state.run)[1][-1]
    wanted = max(_LEAST_STEPS, _STEPS_PER_LENGTH * length)
    chains, steps = _affordable(plan, moves, end, wanted, _WEIGHING_COST, least=128)
    weighed = chains, group_count(chains), 0
    if not moves.is_sparse or moves.independent:
        return weighed
    # Slow chains repeat their luck. The square fits spin glasses, whose slowest parts dominate.
    # Where chains are quick, clusters lose nothing, so the plain length counts twice.
    length = max(
        2 * length, _path(state.run, lambda autocorrelation: (1.02 - autocorrelation) ** -2)[1][-1]
    )
    variance = length**2 / (steps * chains / group_count(chains))

    assert state.averages is not None
    hopeless = (
        state.averages.origin != "pilot" and plan.estimate(state.averages).implied_error > _HOPELESS
    )
    # The drift of frozen clusters falls with the number of chains, but not with that of steps.
    steps = _HOPELESS_STEPS if hopeless else _LEAST_STEPS
    chains, _ = _affordable(plan, moves, end, steps, _EXCHANGING_COST, least=64)
    groups = group_count(chains, min(max(chains // _AMPLE_GROUP, 8), 16))
    ample = chains >= _AMPLE_GROUP * groups
    # Integrating the energy is poor where it jumps, as it does when a constraint is broken.
    if variance < (_NOISY_WEIGHTS if ample and not moves.constrained else _USELESS_WEIGHTS):
        return weighed
    return chains, groups, chains if hopeless and not ample else chains // groups


def _affordable(
    plan: SamplingPlan, moves: Moves, end: float, steps: float, selecting: float, least: int
) -> tuple[int, float]:
    """As many chains as leave about so many steps, and the steps that they do leave."""
    clock, usual = plan.clock, max(256, plan.costs.usual_chains(plan.least_cells * plan.models))
    share = max(end - clock.spent(), 1e-9)
    if not clock.seconds or moves.independent:
        return plan.chains(usual), share * (clock.sweeps or math.inf)
    cells = moves.cells + selecting * len(moves.network.scopes.values)
    budget = share * clock.seconds / plan.sweep_seconds(cells, 1)
    wanted = min(max(budget / steps, least), 64 * usual)
    octave = 2 ** int(math.log2(wanted))
    unit = max(octave // 2, min(octave, _WHOLE_TILES))
    chains = plan.chains(round(wanted / unit) * unit)
    return chains, budget / chains


def _path(
    last: Annealing, friction: Callable[[float], float] = lambda _: 1.0
) -> tuple[list[float], list[float]]:
    """Inverse temperatures, and the thermodynamic length up to each: the integral of the energy's
    spread, whose variance is weighed by a function of the chains' autocorrelation.
    """
    measured = {at: spread * friction(m) ** 0.5 for at, spread, m in last.spreads} or {0.0: 1.0}
    inverse_temperatures = sorted({0.0, 1.0, *measured})
    spreads = np.interp(inverse_temperatures, list(measured), list(measured.values())) + 1e-9
    pieces = np.diff(inverse_temperatures) * np.convolve(spreads, [0.5, 0.5], "valid")
    return inverse_temperatures, [0.0, *np.cumsum(pieces).tolist()]
