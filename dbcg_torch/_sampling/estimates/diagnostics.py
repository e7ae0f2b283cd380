"""Error bars and R-hat from the spread between independent groups."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._arrays import Array
from ..._contraction.cells import reduce_runs
from .averages import Averages, Segment, halves_of, merged

MOST_ERROR = 0.008  # the mean Hellinger distance that the error bars imply (Potts models)
_MOST_R_HAT = 1.1
_MOST_POPULATION_R_HAT = 1.04  # means of many chains should agree better than single ones
_BURN_IN = 0.2  # of the sweeps, for chains that start at random (pedigrees)
UNSEEN = 2.0  # effective draws; about what Wilson's interval adds (diagnosis networks)
_ROUNDING = 1e-6  # sweeps run in float32
_NEGLIGIBLE_VARIANCE = 1e-3  # keeps an all but certain variable from ruling R-hat


class Doubt(NamedTuple):
    """Why a result is not converged. `reason` may hold {variable}."""

    reason: str
    remedy: str
    variable: int | None = None
    models: Tensor | None = None  # flags those that it concerns, if not all

    @property
    def warning(self) -> str:
        return f"not converged: {self.reason}; try {self.remedy}"


@dataclass(frozen=True, eq=False)
class Estimate:
    marginals: Tensor  # (models, states)
    standard_errors: Tensor  # (models, states)
    r_hat: Tensor  # (models, variables)
    ess: Tensor  # (models, variables)
    hellinger: Tensor  # (models, variables): the distance that the error bars imply
    whole: Segment
    halves: list[Segment]
    weights: Tensor  # (models, groups)

    @property
    def implied_errors(self) -> Tensor:
        """The mean Hellinger distance of each model."""
        return self.hellinger.sum(1) / max(self.hellinger.shape[1], 1)


def estimate(averages: Averages, sizes: Array) -> Estimate:
    """Chains within a group are related after annealing; groups never are."""
    related = averages.origin != "random"
    solved = averages.solved
    group_chains = averages.group_chains
    halves = halves_of(averages.segments, 0 if related else _BURN_IN)
    whole = merged(halves)
    groups = whole.marginals.shape[1]
    weights = averages.weights(groups, whole.marginals)
    mean = (weights[:, None] @ whole.marginals)[:, 0]
    variance = (mean * (1 - mean)).clamp(min=0)
    draws = whole.sweeps * groups * group_chains

    def by_variable(states: Tensor) -> Tensor:
        return reduce_runs(states, sizes, "sum")

    def spread(segment: Segment, shares: Tensor) -> Tensor:
        total = torch.zeros_like(mean)
        step = max(1, 2**20 // max(mean.numel(), 1))  # bounds the temporary
        for means, share in zip(
            segment.marginals.split(step, 1), shares.split(step, 1), strict=True
        ):
            total += (share[:, None] @ (means - mean[:, None]).square_())[:, 0]
        return total

    # The jackknife: how far the mean moves when one group is left out.
    squared = spread(whole, (weights / (1 - weights).clamp(min=1e-9)).square())
    squared = squared * jackknife_factor(groups) if groups > 1 else variance
    if averages.origin in ("regions", "pooled"):
        squared = squared + _squared_bias(averages, mean, groups * squared)
    # A state that no draw reached could still have a probability near 1 / draws.
    squared = torch.zeros_like(mean) if solved else squared + draws**-2
    squared = (squared + _ROUNDING**2).clamp(max=0.25)
    # Where draws are far from independent, that holds of their effective number. And a rare state
    # that was met too seldom shows too small a spread.
    one_draw = (squared / (variance + squared.sqrt())).maximum(
        (squared.sum(1) / (variance.sum(1) + 1))[:, None]
    )
    unseen = 0 if solved else (UNSEEN * one_draw).square()

    # Split R-hat of each state's indicator. A group of independent chains has a mean that varies
    # `group_chains` times less than one chain's; a group of relatives counts as one chain.
    spreads = [spread(half, weights) for half in halves]
    between = by_variable(torch.stack(spreads).sum(0)) * groups / max(groups * len(halves) - 1, 1)
    between = between * (1 if related else group_chains)
    within = (by_variable(variance) - between).clamp(min=0) + _NEGLIGIBLE_VARIANCE

    hellinger = by_variable(squared / (8 * (mean + squared.sqrt()))).sqrt()
    return Estimate(
        marginals=mean,
        standard_errors=(squared + unseen).clamp(max=0.25).sqrt(),
        r_hat=(1 + between / within).sqrt(),
        ess=(by_variable(variance) / by_variable(squared)).clamp(1, draws),
        hellinger=hellinger,
        whole=whole,
        halves=halves,
        weights=weights,
    )


def jackknife_factor(groups: int) -> float:
    """With few groups the jackknife is itself uncertain, and is widened to Student's variance."""
    return (groups - 1) ** 2 / groups / max(groups - 3, 1)


def largest(values: Tensor) -> Tensor:
    """Of each model's, which may be none."""
    return values.amax(1) if values.shape[1] else values.new_zeros(len(values))


def most_r_hat(averages: Averages) -> float:
    return _MOST_R_HAT if averages.origin == "random" else _MOST_POPULATION_R_HAT


def groups_agree(averages: Averages, found: Estimate) -> bool:
    return averages.independent or bool((found.r_hat <= most_r_hat(averages)).all())


def pooled_log_z(averages: Averages) -> tuple[Tensor, Tensor]:
    """The estimate and its jackknife error. Weights estimate Z without bias, and the integral of
    the energy log Z, so each is averaged as that.
    """
    log_z = averages.log_z
    assert log_z is not None
    groups = log_z.shape[1]
    if averages.origin in ("regions", "pooled"):
        pooled, left_out = log_z.mean(1), log_z / max(groups - 1, 1)
    else:
        pooled = log_z.logsumexp(1) - math.log(groups)
        left_out = (1 - log_z.softmax(1)).clamp(min=1e-9).log()
    error = (left_out.var(1, correction=0) * (groups - 1)).sqrt() if groups > 1 else pooled.abs()
    return pooled, error + rounding_error(pooled)


def rounding_error(log_z: Tensor) -> Tensor:
    return _ROUNDING * (1 + log_z.abs())


def _squared_bias(averages: Averages, mean: Tensor, group_variance: Tensor) -> Tensor:
    """Of selection on regions: one of the order of a group's variance, and one from lag (strips).

    A run ten times shorter has about three times as much. Its noise is no sign of bias, but where
    groups were pooled nothing else shows their noise.
    """
    if averages.earlier is None:
        return group_variance.square()
    gap = (mean - averages.earlier).square()
    if averages.origin == "regions" and averages.earlier_errors is not None:
        gap = (gap - (2 * averages.earlier_errors).square()).clamp(min=0)
    return group_variance.square() + gap / 9
