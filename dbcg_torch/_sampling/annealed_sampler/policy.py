"""What the annealer does next, from what it has measured. Nothing here reads a clock or a tensor.

Amounts of work are shares of the whole budget, whether that is in seconds or in sweeps. Where a
comment names a family of models, that family is clearly worse without the rule.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..annealing.readings import QUICKLY_MIXING, Reading, slowest
from ..annealing.schedule import Schedule
from ..annealing.selection import ByRegion, ByWeight, Selection
from ..annealing.sizing import BRIEF_SHARE, BRIEF_STEPS, USUAL_STEPS, next_size
from ..sizes import group_count
from ..state import JUDGED_SWEEPS

# Of the budget left. Chains that mix gain more from sampling than from annealing (ferromagnets).
_LEAST_SHARE, _MOST_SHARE = 0.5, 0.85
_GROWTH, _LEAST_GROWTH = 10, 3  # from one run's share to the next one's; a tolerance gets the least
_STEPS_PER_LENGTH = 10  # weights need more on a long path (planar glasses)
_NOISY_WEIGHTS = 0.25  # the variance of a group's log Z from which regions do better (glasses)
_AMPLE_GROUP = 256  # chains, for selection within a group to have little bias
_HOPELESS = 0.04  # an error from which small groups are pooled (wide glasses)


class LastRun(NamedTuple):
    readings: Sequence[Reading]
    share: float
    chains: int
    chain_sweep: float  # the share of the time that one chain of each model took for a sweep
    error: float  # of the median model, since pooling would put all of a batch in doubt


class StepSweeps(NamedTuple):
    """The sweeps in a step of the chosen move, which cost no less than its selection."""

    weighing: int
    exchanging: int | None  # where chains exchange regions; None if the graph is too dense


class Budget(NamedTuple):
    left: float
    sweeps: int | None  # the whole budget, if it is in sweeps
    has_tolerance: bool
    chains: int | None  # for each model, if the user or a budget of sweeps fixes them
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


def next_share(last: LastRun, budget: Budget) -> float:
    """What a new run would take. The last is to take all the room, and each earlier one a tenth."""
    room = budget.left * float(np.clip(slowest(last.readings), _LEAST_SHARE, _MOST_SHARE))
    room *= (1 + budget.sampling_cost**-0.5) / 2  # sampling them takes up to half (curves)
    if budget.sweeps:  # the verdict needs a few after the run
        room *= budget.left / (budget.left + 2 * JUDGED_SWEEPS / budget.sweeps)
    brief = 2 * BRIEF_STEPS / budget.sweeps if budget.sweeps else BRIEF_SHARE
    growth = _LEAST_GROWTH if budget.has_tolerance else _GROWTH
    return next_size(room, max(brief, _LEAST_GROWTH * last.share), growth)


def is_worth_a_run(last: LastRun, budget: Budget) -> bool:
    return next_share(last, budget) > 2 * last.share


def next_run(last: LastRun, sweeps: StepSweeps, budget: Budget) -> NextRun:
    """The chains, the selection and the schedule of the next annealing run."""
    schedule, share = Schedule.measured(last.readings), next_share(last, budget)

    def sized(selection: type[Selection], steps: float, each: int) -> NextRun:
        """For about so many steps, of so many sweeps each."""
        if budget.sweeps:
            each = max(1, min(each, int(share * budget.sweeps / steps)))
        chains = budget.chains or _chains(last, share / (each * steps), budget)
        groups = group_count(chains, _AMPLE_GROUP)
        return NextRun(share, chains, groups, selection, False, each, schedule)

    exchanging = sweeps.exchanging if slowest(last.readings) > QUICKLY_MIXING else None
    each = exchanging or sweeps.weighing
    # A step of several sweeps weighs the chains after each, so fewer steps will do.
    steps = max(USUAL_STEPS, _STEPS_PER_LENGTH * schedule.length) / math.sqrt(each)
    run = sized(ByWeight, steps, each)
    if sweeps.exchanging is None:
        return run._replace(reason="whole chains are weighed, since the graph is dense")
    variance = _weights_variance(last, run, budget)
    why = f"since weights give a group's log Z a variance of {variance:.2g}"
    # Long steps are few, and so give regions a rough integral for log Z (Potts models).
    if variance < _NOISY_WEIGHTS * math.sqrt(run.sweeps_per_step):
        return run._replace(reason=f"whole chains are weighed, {why}")
    run = sized(ByRegion, USUAL_STEPS, sweeps.exchanging)
    pooled = last.error > _HOPELESS and run.chains < _AMPLE_GROUP * run.groups and run.groups > 1
    among = "all chains" if pooled else "each group"
    return run._replace(pooled=pooled, reason=f"regions are selected among {among}, {why}")


def _chains(last: LastRun, sweep_share: float, budget: Budget) -> int:
    """A step has a fixed cost, so more chains are cheaper than the pace says, and fewer dearer."""
    wanted = max(sweep_share / last.chain_sweep, last.chains)
    return min(2 ** math.ceil(math.log2(wanted)), budget.most_chains)


def _weights_variance(last: LastRun, run: NextRun, budget: Budget) -> float:
    """Of a group's log Z. The length counts twice, since no sweep makes an independent draw."""
    chain_sweeps = run.chains * budget.sweeps if budget.sweeps else 1 / last.chain_sweep
    return (2 * run.schedule.length) ** 2 * run.groups / max(run.share * chain_sweeps, 1)
