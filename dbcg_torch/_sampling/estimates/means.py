"""A function's mean over independent groups, with errors that can be carried through a formula."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .averages import Averages
from .diagnostics import UNSEEN, Estimate, jackknife_factor
from .moments import Moments, merged_moments
from .observer import Extremes

_ABRUPT = 2.0  # standard deviations; draws that end nearer to their mean have shown no tail


class Means(NamedTuple):
    """Tensors are (models, outputs), but for the shifts."""

    values: Tensor
    # (models, sources, outputs): how each independent source of error moves all the values. The
    # first sources are the groups.
    shifts: Tensor
    unseen: Tensor  # how far values that no draw met could move each mean, whatever the others do
    r_hat: Tensor
    dominance: Tensor  # the share of the variance that the farthest draw holds
    draws: int  # for each model

    @property
    def standard_errors(self) -> Tensor:
        return self.shifts.norm(dim=1).hypot(self.unseen)


def of_independent_draws(moments: Moments, tried: Extremes | None = None) -> Means:
    models, groups, _ = moments.means.shape
    weights = moments.means.new_full((models, groups), 1 / groups)
    return _means([moments], weights, weights.new_full((models,), groups * moments.draws), 1, tried)


def of_chains(averages: Averages, found: Estimate, tried: Extremes | None) -> Means:
    halves = [half.moments for half in found.halves if half.moments]
    chains = averages.group_chains if averages.origin == "random" else 1  # as for the variables
    ess = found.ess.mean(1) if found.ess.shape[1] else found.weights[:, 0] + torch.inf
    means = _means(halves, found.weights, ess, chains, tried)
    if averages.earlier_moments is None:
        return means
    # Selection on regions has a bias, of which a run ten times shorter has three times as much.
    earlier = of_independent_draws(averages.earlier_moments)
    noise = 2 * earlier.standard_errors * (averages.origin == "regions")
    bias = _beyond(means.values - earlier.values, noise) / 3
    return means._replace(shifts=torch.cat([means.shifts, bias[:, None]], 1))


def _means(
    halves: Sequence[Moments],
    weights: Tensor,
    usual_ess: Tensor,
    chains: int,
    tried: Extremes | None,
) -> Means:
    """`usual_ess`, (models,), stands in for that of an output that never varied."""
    whole, groups, shares = merged_moments(halves), weights.shape[1], weights[..., None]

    def over_groups(values: Tensor) -> Tensor:
        return (shares * values).sum(1)

    mean = over_groups(whole.means).clamp(whole.least, whole.most)
    deviations, draws = whole.means - mean[:, None], groups * whole.draws
    variance = whole.variances + over_groups(deviations.square())
    shifts = -deviations * shares / (1 - shares).clamp(min=1e-9) * jackknife_factor(groups) ** 0.5
    shifts = shifts if groups > 1 else variance.sqrt()[:, None]
    error = shifts.norm(dim=1)
    ess = (variance / error.square()).where(variance > 0, usual_ess[:, None]).clamp(1, draws)

    sides, abrupt = (mean - whole.least, whole.most - mean), _ABRUPT * variance.sqrt()
    reach = farthest = torch.maximum(*sides)
    # A rare value may have been met too seldom. Where the draws show no tail, as over a gap in the
    # energy, it may lie as far as any that the function is known to have, or else 1 away.
    for side, known in zip(
        sides, (mean - tried.least, tried.most - mean) if tried else (), strict=False
    ):
        reach = reach.maximum(known.where(side <= abrupt, 0))
    unseen = _beyond(UNSEEN * reach.where(reach > 0, 1) / ess, error)
    # Chains that are still on their way give a later half that differs by more than its noise.
    drift = _beyond(over_groups(halves[-1].means - halves[0].means) / 2, 3 * error)

    spread = sum(over_groups((half.means - mean[:, None]).square()) for half in halves)
    between = spread * groups / max(groups * len(halves) - 1, 1) * min(chains, whole.draws)
    within = (variance - between).maximum(variance / 100)
    is_indicator = (whole.least == 0) & (whole.most == 1)  # so no larger value can be hiding
    return Means(
        values=mean,
        shifts=torch.cat([shifts, drift[:, None]], 1),
        unseen=unseen,
        r_hat=(1 + between / within).sqrt().where(variance > 0, 1),
        dominance=(farthest.square() / (variance * draws)).where((variance > 0) & ~is_indicator, 0),
        draws=round(draws),
    )


def _beyond(gap: Tensor, noise: Tensor) -> Tensor:
    return (gap.square() - noise.square()).clamp(min=0).sqrt().copysign(gap)
