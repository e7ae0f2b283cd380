"""What the annealer does next, from what it has measured. Nothing here reads a clock or a tensor.

Amounts of work are shares of the whole budget, whether that is in seconds or in sweeps.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..annealing.readings import QUICKLY_MIXING, Reading, slowest
from ..annealing.schedule import Schedule
from ..annealing.selection import ByRegion, ByWeight, Selection
from ..sizes import group_count

# The more that chains remember, the less sampling can add to what annealing gave them.
_SHARE_BY_AUTOCORRELATION = (0.45, 0.8), (0.5, 0.9)  # of the budget left
_SAMPLING_CALLS = 30  # that repay their fixed cost; with fewer, a round ends in a fragment of one
_GROWTH, _GROWTH_TO_TOLERANCE = 10, 3  # from one run's share to the next one's
_LEAST_SHARE, _SHORTEST_RUN, _LEAST_SAMPLED = 1 / 40, 48, 12  # of the time; and in sweeps
_LEAST_STEPS, _POOLED_STEPS, _STEPS_PER_LENGTH = 150, 90, 10
# The variance of a group's log Z from which clusters do better. Where a step has many sweeps there
# are few steps, and the integral of the energy over them is rough.
_NOISY_WEIGHTS, _NOISY_IN_LONG_STEPS = 0.25, 1.0
_AMPLE_GROUP = 256  # chains, for selection on regions to have little bias
_HOPELESS = 0.04  # an error from which a run pools its groups, since large ones are less biased
_WHOLE_TILES = 256  # chains; any multiple makes groups that fill the kernel's lanes
_NO_TIME = 1e-9  # the share of a run after a race that spent the whole budget


class LastRun(NamedTuple):
    readings: Sequence[Reading]
    share: float
    chain_sweep: float  # the share of the time that one chain of each model took for a sweep
    # Of the median model, since pooling would put all of a batch in doubt. None after a short run.
    error: float | None


class Steps(NamedTuple):
    """The sweeps in a step of the chosen move, which cost no less than its selection."""

    weighing: int
    exchanging: int | None  # where chains exchange clusters; None if the graph is too dense
    sampling: float = 0.0  # the predicted share of the time for a sweep of one chain in every row


class Budget(NamedTuple):
    left: float
    sweeps: int | None  # the whole budget, if it is in sweeps
    has_tolerance: bool
    given_chains: int | None  # for each model, as are the next two
    usual_chains: int
    most_chains: int
    sampling_cost: int = 1  # of a sweep at all temperatures, in sweeps of annealing


class NextRun(NamedTuple):
    share: float
    chains: int
    groups: int
    selection: type[Selection]
    pooled: bool
    sweeps_per_step: int
    schedule: Schedule
    reason: str = ""


def next_share(last: LastRun, budget: Budget) -> float | None:
    """What a new run should take, or None if it could not be twice as long as the last one.

    The last run is to take most of the budget, and each earlier one a tenth of the next.
    """
    share = budget.left * float(np.interp(slowest(last.readings), *_SHARE_BY_AUTOCORRELATION))
    share *= (1 + budget.sampling_cost**-0.5) / 2  # many temperatures take up to half, to sample
    if budget.sweeps:  # the verdict needs a few sweeps after it
        share = min(share, max(share / 2, budget.left - _LEAST_SAMPLED / budget.sweeps))
    is_first = last.error is None
    if budget.left <= 2 * last.share or (share < 2 * last.share and not is_first):
        return None
    least = _SHORTEST_RUN / budget.sweeps if budget.sweeps else _LEAST_SHARE
    least = max(least, (2 if is_first else 4) * last.share)
    growth = _GROWTH_TO_TOLERANCE if budget.has_tolerance else _GROWTH
    while share / growth > least:
        share /= growth
    return share + 1e-9


def next_run(last: LastRun, steps: Steps, budget: Budget) -> NextRun:
    """The chains, the selection and the schedule of the next annealing run."""
    run = _by_weight(last, steps, budget)
    if steps.exchanging is None:
        return run._replace(reason="whole chains are weighed, since the graph is dense")
    variance = _weights_variance(last, run, budget)
    why = f"since weights give a group's log Z a variance of {variance:.2g}"
    if variance < (_NOISY_WEIGHTS if run.sweeps_per_step == 1 else _NOISY_IN_LONG_STEPS):
        return run._replace(reason=f"whole chains are weighed, {why}")
    other = _by_clusters(last, steps, budget)
    among = "all chains" if other.pooled else "each group"
    return other._replace(reason=f"regions are selected among {among}, {why}")


def _by_weight(last: LastRun, steps: Steps, budget: Budget) -> NextRun:
    exchanging = steps.exchanging if slowest(last.readings) > QUICKLY_MIXING else None
    sweeps = exchanging or steps.weighing
    # A step of several sweeps weighs the chains after each, so fewer steps will do.
    wanted = max(
        _LEAST_STEPS, _STEPS_PER_LENGTH * Schedule.measured(last.readings).length
    ) / math.sqrt(sweeps)
    share, chains, sweeps = _affordable(last, steps, sweeps, wanted, budget, least=128)
    groups = _few_groups(chains) if exchanging else group_count(chains)
    return NextRun(share, chains, groups, ByWeight, False, sweeps, Schedule.measured(last.readings))


def _by_clusters(last: LastRun, steps: Steps, budget: Budget) -> NextRun:
    is_hopeless = last.error is not None and last.error > _HOPELESS
    # The drift of frozen clusters falls with the number of chains, but not with that of steps.
    wanted = _POOLED_STEPS if is_hopeless else _LEAST_STEPS
    share, chains, sweeps = _affordable(
        last, steps, steps.exchanging or 1, wanted, budget, least=64
    )
    groups = _few_groups(chains)
    pooled = is_hopeless and chains < _AMPLE_GROUP * groups and groups > 1
    return NextRun(
        share, chains, groups, ByRegion, pooled, sweeps, Schedule.measured(last.readings)
    )


def _weights_variance(last: LastRun, run: NextRun, budget: Budget) -> float:
    """Of a group's log Z. The length counts twice, since no sweep makes an independent draw."""
    length = 2 * run.schedule.length
    chain_sweeps = run.chains * budget.sweeps if budget.sweeps else 1 / last.chain_sweep
    return length**2 / (run.share * chain_sweeps / run.groups)


def _few_groups(chains: int) -> int:
    """Chains that exchange clusters do better in large groups."""
    return group_count(chains, min(max(chains // _AMPLE_GROUP, 8), 16))


def _affordable(
    last: LastRun, steps: Steps, sweeps: int, count: float, budget: Budget, least: int
) -> tuple[float, int, int]:
    """The run's share, as many chains as leave about `count` steps, and the sweeps in each."""
    share, most = (
        next_share(last, budget) or max(budget.left / 2, _NO_TIME),
        _rounded(budget.most_chains, math.floor),
    )
    if budget.sweeps:
        chains = budget.given_chains or min(budget.usual_chains, most)
        return share, chains, max(1, min(sweeps, int(share * budget.sweeps / count)))
    chain_steps = share / (last.chain_sweep * sweeps)
    # At many temperatures, it is sampling that can afford fewer chains.
    sampled = _LEAST_SAMPLED + _SAMPLING_CALLS * (steps.weighing - 1)
    chain_sweeps = min(budget.left - share, 3 * share) / max(steps.sampling, 1e-12)
    wanted = min(chain_steps / count, chain_sweeps / sampled)
    wanted = min(max(wanted, least), 64 * budget.usual_chains)
    wanted = min(wanted, max(chain_steps / 30, 16))  # but a run needs some steps
    return share, budget.given_chains or min(_rounded(wanted, round), most), sweeps


def _rounded(chains: float, how: Callable[[float], int]) -> int:
    octave = 2 ** int(math.log2(chains))
    unit = max(octave // 2, min(octave, _WHOLE_TILES))
    return how(chains / unit) * unit
