"""Whether a run's estimate can be trusted, and if not, why."""

import math
from typing import NamedTuple

from torch import Tensor

from .chains.histograms import thinned
from .chains.population import log_mean_weight
from .estimates.averages import Averages
from .estimates.diagnostics import Doubt, Estimate, most_r_hat, pooled_log_z, rounding_error
from .frozen import find_frozen
from .plan import SamplingPlan
from .state import State

_MOST_ERROR = 0.008  # the mean Hellinger distance that the error bars imply
_LEAST_GROUPS = 4
_LEAST_SWEEPS = 8
_LEAST_POPULATION_SHARE = 0.35
_MOST_ROW_SPREAD = 0.02  # nats; it moves a marginal by a Hellinger distance of 0.007 at most
_WEIGHED_CHAINS = 256
_LONGER = "more time or sweeps"


class Verdict(NamedTuple):
    doubt: Doubt | None
    log_z: Tensor | None
    log_z_error: Tensor | None
    standard_errors: Tensor  # (models, states)


def judge(plan: SamplingPlan, state: State, found: Estimate) -> Verdict:
    averages, tolerance = state.averages, plan.settings.tolerance
    assert averages is not None
    log_z, error = (None, None) if averages.log_z is None else pooled_log_z(averages)
    doubt = None
    if state.counted is not None and math.isfinite(state.counted):
        log_z = found.weights.new_full((1,), state.counted)
        error = rounding_error(log_z)
    elif log_z is not None and error is not None:
        log_z, error, doubt = _checked_log_z(averages, log_z, error)
    if not averages.solved:
        doubt = _find_doubt(averages, found) or doubt
        if not doubt and state.unvisited is not None and not averages.independent:
            doubt = find_frozen(plan, state.unvisited, found.marginals)
        if state.annealing and averages.origin == "random" and not averages.independent:
            doubt = Doubt("annealing met no valid state, so nothing weighs the modes", _LONGER)
        if state.cut_short:
            cheap = "the time cut planning short, so a cheap plan ran"
            doubt = (
                doubt._replace(reason=f"{cheap}, and {doubt.reason}")
                if doubt
                else Doubt(cheap, "more time")
            )
    errors = found.standard_errors
    if plan.descendants.cells:
        correction, spread = _row_sums(plan, state)
        # Weights of that spread can move a probability p by up to spread × √(p (1 − p)).
        variances = (found.marginals * (1 - found.marginals)).clamp(min=0)
        errors = errors.hypot(spread[:, None] * variances.sqrt())
        if log_z is not None and error is not None:
            log_z, error = log_z + correction, error.hypot(spread)
        if not doubt and (worst := float(spread.max())) > _MOST_ROW_SPREAD:
            reason = f"rows that sum to nearly 1 were taken as 1, which adds up to {worst:.2g} nats"
            doubt = Doubt(reason, "normalising the rows, or method 'dbcg'")
    if not doubt and tolerance and found.largest_error > tolerance:
        doubt = Doubt(
            f"a standard error of {found.largest_error:.2g} is above the tolerance", _LONGER
        )
    return Verdict(doubt, log_z, error, errors)


def _row_sums(plan: SamplingPlan, state: State) -> tuple[Tensor, Tensor]:
    """What forward draws leave out of log Z, and how much that varies between them, (models,)."""
    generator = plan.randomness(state.rounds).generator
    states = thinned(state.states, _WEIGHED_CHAINS, plan.models)
    log_weights = plan.descendants.log_weights(states, generator).view(plan.models, -1)
    log_weights = plan.ranks.concatenate(log_weights, 1)
    return log_mean_weight(log_weights), log_weights.std(1, correction=0)


def _checked_log_z(
    averages: Averages, log_z: Tensor, error: Tensor
) -> tuple[Tensor, Tensor, Doubt | None]:
    """Adds the bias that lag and a shorter run show. And Z is no less than one state's weight."""
    if averages.lag is not None:
        error = error.hypot(averages.lag / 2)
    if averages.earlier_log_z is not None:
        error = error.hypot((log_z - averages.earlier_log_z) / 3)
    if averages.best_score is None or averages.independent:
        return log_z, error, None
    short = (averages.best_score - log_z).clamp(min=0)
    doubt = None
    if (short > 3 * error).any():
        below = f"{float(short.max()):.3g} below the score of one state"
        reason = f"annealing put log Z {below}, which is given instead"
        doubt = Doubt(reason, _LONGER)
    return log_z + short, error.maximum(short), doubt


def _find_doubt(averages: Averages, found: Estimate) -> Doubt | None:
    groups, related = found.weights.shape[1], averages.origin != "random"
    if averages.origin == "pilot" and not averages.independent:
        return Doubt("the annealing was cut short", _LONGER)
    if averages.origin == "pooled":
        return Doubt(
            "the model is so hard that all chains had to select from each other, and only a "
            f"shorter run can check them (a Hellinger error near {found.implied_error:.2g})",
            _LONGER,
        )
    if groups < _LEAST_GROUPS:
        return Doubt("there are too few chains to compare", f"{_LEAST_GROUPS} chains or more")
    if found.whole.sweeps < _LEAST_SWEEPS and not averages.independent:
        return Doubt("there were too few sweeps to judge mixing", _LONGER)
    effective = float(1 / found.weights.square().sum(1).max())
    if effective < max(_LEAST_POPULATION_SHARE * groups, _LEAST_GROUPS - 1):
        return Doubt(
            f"the chains descend from a few ancestors ({effective:.1f} of {groups} populations "
            "hold the weight)",
            f"{_LONGER}, or a larger beta",
        )
    worst = found.r_hat.amax(0) if found.r_hat.numel() else found.r_hat.new_ones(1)
    most = most_r_hat(averages)
    if worst.max() > most and not averages.independent:
        return Doubt(
            f"chains disagree (R-hat is {float(worst.max()):.2f} on variable {{variable}}, and "
            f"above {most} on {int((worst > most).sum())} in all; "
            f"{trusted_share(averages, found):.1%} of the variables can be trusted)",
            f"{_LONGER}, or a larger beta" if related else f"method 'annealed', or {_LONGER}",
            int(worst.argmax()),
        )
    if (error := found.implied_error) > _MOST_ERROR:
        return Doubt(f"the error bars are wide (a mean Hellinger error near {error:.2g})", _LONGER)
    return None


def trusted_share(averages: Averages, found: Estimate) -> float:
    """Of the variables: those whose groups agree and whose bars are narrow, in every model."""
    fine = (found.r_hat <= most_r_hat(averages)) & (found.hellinger <= 2 * _MOST_ERROR)
    return float(fine.all(0).double().mean()) if fine.numel() else 1.0
