"""Whether a run's estimate can be trusted, and if not, why."""

from typing import NamedTuple

from torch import Tensor

from .diagnostics import Doubt, Estimate, pooled_log_z
from .frozen import find_frozen
from .plan import SamplingPlan
from .state import State
from .tally import Tally

_MOST_R_HAT = 1.1
_MOST_POPULATION_R_HAT = 1.04  # means of many chains should agree better than single ones
_MOST_ERROR = 0.008  # the mean Hellinger distance that the error bars imply
_LEAST_GROUPS = 4
_LEAST_SWEEPS = 8
_LEAST_POPULATION_SHARE = 0.35
_LONGER = "more time or sweeps"


class Verdict(NamedTuple):
    doubt: Doubt | None
    log_z: Tensor | None
    log_z_error: Tensor | None


def judge(plan: SamplingPlan, state: State, found: Estimate) -> Verdict:
    tally, tolerance = state.tally, plan.settings.tolerance
    assert tally is not None
    log_z, error = (None, None) if tally.log_z is None else pooled_log_z(tally.log_z)
    doubt = None
    if not tally.solved:
        doubt = _find_doubt(tally, found)
        if not doubt and state.unvisited is not None and not tally.independent:
            doubt = find_frozen(plan, state.unvisited, found.marginals)
        if state.hurried:
            cheap = "the time cut planning short, so a cheap plan ran"
            doubt = (
                doubt._replace(reason=f"{cheap}, and {doubt.reason}")
                if doubt
                else Doubt(cheap, "more time")
            )
    if not doubt and tolerance and found.largest_error > tolerance:
        doubt = Doubt(
            f"a standard error of {found.largest_error:.2g} is above the tolerance", _LONGER
        )
    return Verdict(doubt, log_z, error)


def _find_doubt(tally: Tally, found: Estimate) -> Doubt | None:
    groups, related = found.weights.shape[1], tally.origin != "random"
    if tally.origin == "pilot" and not tally.independent:
        return Doubt("the annealing was cut short", _LONGER)
    if groups < _LEAST_GROUPS:
        return Doubt("there are too few chains to compare", f"{_LEAST_GROUPS} chains or more")
    if found.whole.sweeps < _LEAST_SWEEPS and not tally.independent:
        return Doubt("there were too few sweeps to judge mixing", _LONGER)
    effective = float(1 / found.weights.square().sum(1).max())
    if effective < max(_LEAST_POPULATION_SHARE * groups, _LEAST_GROUPS - 1):
        return Doubt(
            f"the chains descend from a few ancestors ({effective:.1f} of {groups} populations "
            "hold the weight)",
            f"{_LONGER}, or a larger beta",
        )
    worst = found.r_hat.amax(0) if found.r_hat.numel() else found.r_hat.new_ones(1)
    most = _MOST_POPULATION_R_HAT if related else _MOST_R_HAT
    if worst.max() > most and not tally.independent:
        return Doubt(
            f"chains disagree (R-hat is {float(worst.max()):.2f} on variable {{variable}}, and "
            f"above {most} on {int((worst > most).sum())} in all)",
            f"{_LONGER}, or a larger beta" if related else f"method 'annealed', or {_LONGER}",
            int(worst.argmax()),
        )
    if (error := float(found.implied_error.max())) > _MOST_ERROR:
        return Doubt(f"the error bars are wide (a mean Hellinger error near {error:.2g})", _LONGER)
    return None
