"""Error bars and R-hat from the spread between independent groups, and the verdict on a run."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._arrays import Array
from .._contraction.cells import reduce_runs
from .tally import Segment, merged

_MOST_R_HAT = 1.1
_MOST_POPULATION_R_HAT = 1.04  # means of many chains should agree better than single ones
_MOST_ERROR = 0.008  # the mean Hellinger distance that the error bars imply
_LEAST_GROUPS = 4
_LEAST_SWEEPS = 8
_LEAST_POPULATION_SHARE = 0.35
_ROUNDING = 1e-6  # sweeps run in float32
_NEGLIGIBLE_VARIANCE = 1e-3  # keeps an all but certain variable from ruling R-hat


@dataclass(frozen=True)
class Doubt:
    """Why a result is not converged. `reason` may hold {variable}."""

    reason: str
    remedy: str
    variable: int | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    marginals: Tensor  # (models, states)
    standard_errors: Tensor  # (models, states)
    r_hat: Tensor  # (models, variables)
    ess: Tensor  # (models, variables)
    implied_error: Tensor  # (models,)
    whole: Segment
    weights: Tensor  # (models, groups)

    @property
    def largest_error(self) -> float:
        return float(self.standard_errors.max()) if self.standard_errors.numel() else 0.0


def estimate(
    halves: list[Segment],
    weights: Tensor,
    sizes: Array,
    group_chains: int,
    related: bool,
    solved: bool,
) -> Estimate:
    """Chains within a group are `related` after resampling; groups never are.

    In a `solved` run every sweep gave the exact answer.
    """
    whole = merged(halves)
    groups = weights.shape[1]
    share = weights[:, :, None]
    mean = (share * whole.marginals).sum(1)
    variance = (mean * (1 - mean)).clamp(min=0)
    draws = whole.sweeps * groups * group_chains

    def by_variable(states: Tensor) -> Tensor:
        return reduce_runs(states.T, sizes, "sum").T

    # The jackknife: how far the mean moves when one group is left out.
    moves = share * (whole.marginals - mean[:, None]) / (1 - share).clamp(min=1e-9)
    squared = moves.square().sum(1) * (groups - 1) / groups if groups > 1 else variance
    # A state that no draw reached could still have a probability near 1 / draws.
    squared = torch.zeros_like(mean) if solved else squared + draws**-2
    squared = (squared + _ROUNDING**2).clamp(max=0.25)

    # Split R-hat of each state's indicator. A group of independent chains has a mean that varies
    # `group_chains` times less than one chain's; a group of relatives counts as one chain.
    spreads = [(share * (half.marginals - mean[:, None]).square()).sum(1) for half in halves]
    between = by_variable(torch.stack(spreads).sum(0)) * groups / max(groups * len(halves) - 1, 1)
    between = between * (1 if related else group_chains)
    within = (by_variable(variance) - between).clamp(min=0) + _NEGLIGIBLE_VARIANCE

    hellinger = by_variable(squared / (8 * (mean + squared.sqrt()))).sqrt()
    return Estimate(
        marginals=mean,
        standard_errors=squared.sqrt(),
        r_hat=(1 + between / within).sqrt(),
        ess=(by_variable(variance) / by_variable(squared)).clamp(1, draws),
        implied_error=hellinger.sum(1) / max(len(sizes), 1),
        whole=whole,
        weights=weights,
    )


def pooled_log_z(log_z: Tensor) -> tuple[Tensor, Tensor]:
    """The estimate and its jackknife error, from (models, groups) independent estimates."""
    groups = log_z.shape[1]
    pooled = log_z.logsumexp(1) - math.log(groups)
    left_out = (1 - log_z.softmax(1)).clamp(min=1e-9).log()
    error = (left_out.var(1, correction=0) * (groups - 1)).sqrt() if groups > 1 else pooled.abs()
    return pooled, error + _ROUNDING * (1 + pooled.abs())


def degenerate(weights: Tensor) -> bool:
    """Whether, for some model, a few of the groups hold nearly all of the weight."""
    least = max(_LEAST_POPULATION_SHARE * weights.shape[1], _LEAST_GROUPS - 1)
    return float(weights.square().sum(1).max()) * least > 1


def find_doubt(result: Estimate, related: bool, independent: bool) -> Doubt | None:
    """`independent` says that every sweep was an exact draw, so that there is nothing to mix."""
    groups = result.weights.shape[1]
    longer = "more time or sweeps"
    if groups < _LEAST_GROUPS:
        return Doubt("there are too few chains to compare", f"{_LEAST_GROUPS} chains or more")
    if result.whole.sweeps < _LEAST_SWEEPS and not independent:
        return Doubt("there were too few sweeps to judge mixing", longer)
    if degenerate(result.weights):
        effective = float(1 / result.weights.square().sum(1).max())
        return Doubt(
            f"the chains descend from a few ancestors ({effective:.1f} of {groups} populations "
            "hold the weight)",
            f"{longer}, or a larger beta",
        )
    worst = result.r_hat.amax(0) if result.r_hat.numel() else result.r_hat.new_ones(1)
    most = _MOST_POPULATION_R_HAT if related else _MOST_R_HAT
    if worst.max() > most and not independent:
        return Doubt(
            f"chains disagree (R-hat is {float(worst.max()):.2f} on variable {{variable}}, and "
            f"above {most} on {int((worst > most).sum())} in all)",
            f"{longer}, or a larger beta" if related else f"method 'annealed', or {longer}",
            int(worst.argmax()),
        )
    if (error := float(result.implied_error.max())) > _MOST_ERROR:
        return Doubt(f"the error bars are wide (a mean Hellinger error near {error:.2g})", longer)
    return None
