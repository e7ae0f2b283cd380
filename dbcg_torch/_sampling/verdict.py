"""Which models' estimates can be trusted, and if not, why."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .chains.population import log_mean_weight
from .estimates.averages import Averages
from .estimates.diagnostics import (
    MOST_ERROR,
    Doubt,
    Estimate,
    largest,
    most_r_hat,
    pooled_log_z,
    rounding_error,
)
from .estimates.means import Means, of_chains
from .frozen import find_frozen
from .plan import SamplingPlan
from .rounds import some_chains
from .state import JUDGED_SWEEPS, State

_LEAST_GROUPS = 4
_LEAST_DRAWS = 200
_MOST_DOMINANCE = 0.4  # a value without a mean is mostly above it, and a normal one's square seldom
_LEAST_POPULATION_SHARE = 0.35  # of the groups, in effect; fewer agree and are wrong (relational)
_MOST_ROW_SPREAD = 0.02  # nats; it moves a marginal by a Hellinger distance of 0.007 at most
_LONGER = "more time or sweeps"


class Verdict(NamedTuple):
    doubt: Doubt | None  # the first
    trusted: Tensor  # (models,)
    log_z: Tensor | None
    log_z_error: Tensor | None
    standard_errors: Tensor  # (models, states)
    means: Means | None  # of the function, if there is one


def judge(plan: SamplingPlan, state: State, found: Estimate) -> Verdict:
    averages, errors = state.averages, found.standard_errors
    assert averages is not None
    log_z, error, doubts = _log_z(averages, state.counted)
    if not averages.solved:
        doubts = _about_chains(plan, state, found, doubts)
    if plan.descendants.cells:
        correction, spread = _row_sums(plan, state)
        # Weights of that spread can move a probability p by up to spread × √(p (1 − p)).
        variances = (found.marginals * (1 - found.marginals)).clamp(min=0)
        errors = errors.hypot(spread[:, None] * variances.sqrt())
        if log_z is not None and error is not None:
            log_z, error = log_z + correction, error.hypot(spread)
        reason = "rows that sum to nearly 1 were taken as 1, which adds up to {:.2g} nats"
        doubts += _above(spread, _MOST_ROW_SPREAD, reason, "normalising the rows, or method 'dbcg'")
    means = of_chains(averages, found, plan.observer.tried) if plan.observer else None
    tolerance = plan.settings.tolerance
    if means and plan.averages_a_function:
        doubts += about_means(means, most_r_hat(averages), tolerance)
    else:
        doubts += _beyond_tolerance(found.standard_errors, tolerance)
    return Verdict(next(iter(doubts), None), trusted(doubts, errors), log_z, error, errors, means)


def about_means(means: Means, limit: float, tolerance: float | None) -> list[Doubt]:
    """`limit` is that on R-hat."""
    if means.draws < _LEAST_DRAWS:
        return [Doubt(f"the function saw only {means.draws} draws", _LONGER)]
    disagree = "chains disagree on the function's value (R-hat is {:.2f})"
    dominated = "a few draws carry the function's value, so rarer ones may matter more"
    return [
        *_above(largest(means.r_hat), limit, disagree),
        *_above(largest(means.dominance), _MOST_DOMINANCE, dominated),
        *_beyond_tolerance(means.standard_errors, tolerance),
    ]


def trusted(doubts: Iterable[Doubt], like: Tensor) -> Tensor:
    """Flags the models that no doubt concerns. `like` has a row for each."""
    flags = like.new_ones(len(like), dtype=torch.bool)
    for doubt in doubts:
        flags &= False if doubt.models is None else ~doubt.models
    return flags


def _beyond_tolerance(errors: Tensor, tolerance: float | None) -> list[Doubt]:
    reason = "a standard error of {:.2g} is above the tolerance"
    return _above(largest(errors), tolerance or math.inf, reason)


def _above(
    values: Tensor, limit: Tensor | float, reason: str, remedy: str = _LONGER
) -> list[Doubt]:
    """Doubts the models whose value is above the limit. The `reason` shows the largest."""
    if not (models := values > limit).any():
        return []
    return [Doubt(reason.format(float(values[models].max())), remedy, models=models)]


def _row_sums(plan: SamplingPlan, state: State) -> tuple[Tensor, Tensor]:
    """What forward draws leave out of log Z, and how much that varies between them, (models,)."""
    randomness = plan.randomness(state.rounds)
    states = some_chains(state, plan, randomness)
    log_weights = plan.descendants.log_weights(states, randomness.generator).view(plan.models, -1)
    log_weights = plan.sharing.everyones(log_weights)
    return log_mean_weight(log_weights), log_weights.std(1, correction=0)


def _log_z(
    averages: Averages, counted: float | None
) -> tuple[Tensor | None, Tensor | None, list[Doubt]]:
    """Adds the bias to the error. And Z is no less than one state's weight."""
    if counted is not None and math.isfinite(counted):
        log_z = averages.segments[0].marginals.new_full((1,), counted)
        return log_z, rounding_error(log_z), []
    if averages.log_z is None:
        return None, None, []
    log_z, error = pooled_log_z(averages)
    if averages.log_z_bias is not None:
        error = error.hypot(averages.log_z_bias)
    if averages.best_score is None or averages.independent:
        return log_z, error, []
    short = (averages.best_score - log_z).clamp(min=0)
    reason = "annealing put log Z {:.3g} below the score of one state, which is given instead"
    return log_z + short, error.maximum(short), _above(short, 3 * error, reason)


def _about_chains(
    plan: SamplingPlan, state: State, found: Estimate, about_log_z: list[Doubt]
) -> list[Doubt]:
    averages = state.averages
    assert averages is not None
    doubts = [
        *_about_the_run(plan, state, found),
        *_about_models(plan, averages, found),
        *about_log_z,
    ]
    if state.unvisited is not None and not averages.independent:
        unvisited = state.unvisited & trusted(doubts, found.marginals)[:, None]
        doubts += find_frozen(plan, unvisited, found.marginals)
    if not state.cut_short:
        return doubts
    cheap = "the time cut planning short, so a cheap plan ran"
    if not doubts:
        return [Doubt(cheap, "more time")]
    return [doubts[0]._replace(reason=f"{cheap}, and {doubts[0].reason}", models=None)]


def _about_the_run(plan: SamplingPlan, state: State, found: Estimate) -> Iterator[Doubt]:
    averages = state.averages
    assert averages is not None
    if averages.unweighed is not None and averages.unweighed.any():
        reason = "chains from the cold side stay in phases that annealing missed"
        yield Doubt(f"{reason}, and not all could be weighed", _LONGER, models=averages.unweighed)
    if state.annealing and averages.origin == "random" and not averages.independent:
        yield Doubt("annealing met no valid state, so nothing weighs the modes", _LONGER)
    if averages.origin == "brief" and not averages.independent:
        yield Doubt("the annealing was cut short", _LONGER)
    if averages.origin == "pooled":
        error = float(found.implied_errors.max())
        yield Doubt(
            "the model is so hard that all chains had to select from each other, and only a "
            f"shorter run can check them (a Hellinger error near {error:.2g})",
            _LONGER,
        )
    if found.weights.shape[1] < _LEAST_GROUPS:
        yield Doubt("there are too few chains to compare", f"{_LEAST_GROUPS} chains or more")
    if found.whole.sweeps * plan.sampling_cost < JUDGED_SWEEPS and not averages.independent:
        yield Doubt("there were too few sweeps to judge mixing", _LONGER)


def _about_models(plan: SamplingPlan, averages: Averages, found: Estimate) -> Iterator[Doubt]:
    groups, effective = found.weights.shape[1], 1 / found.weights.square().sum(1)
    if (few := effective < max(_LEAST_POPULATION_SHARE * groups, _LEAST_GROUPS - 1)).any():
        yield Doubt(
            f"the chains descend from a few ancestors ({float(effective.min()):.1f} of {groups} "
            "populations hold the weight)",
            f"{_LONGER}, or a larger beta",
            models=few,
        )
    most, related = most_r_hat(averages), averages.origin != "random"
    if (disagree := largest(found.r_hat) > most).any() and not averages.independent:
        worst = found.r_hat.amax(0)
        yield Doubt(
            f"chains disagree (R-hat is {float(worst.max()):.2f} on variable {{variable}}, and "
            f"above {most} on {int((worst > most).sum())} in all; "
            f"{_trusted_share(averages, found):.1%} of the variables can be trusted)",
            f"{_LONGER}, or a larger beta" if related else f"method 'annealed', or {_LONGER}",
            int(worst.argmax()),
            disagree,
        )
    if not plan.averages_a_function:
        reason = "the error bars are wide (a mean Hellinger error near {:.2g})"
        yield from _above(found.implied_errors, MOST_ERROR, reason)


def _trusted_share(averages: Averages, found: Estimate) -> float:
    """Of the variables: those whose groups agree and whose bars are narrow, in every model."""
    fine = (found.r_hat <= most_r_hat(averages)) & (found.hellinger <= 2 * MOST_ERROR)
    return float(fine.all(0).double().mean()) if fine.numel() else 1.0
