"""The weight of one phase, and a population that has it in the right share.

The *pinned path* starts from independent variables with the phase's marginals, whose Z is 1, and
leads to the model without crossing a barrier.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._arrays import IMPOSSIBLE, LOG_ZERO, Array
from ..._runtime.randomness import Randomness, resample
from ..annealing.loop import anneal, last
from ..annealing.path import TemperedModel, hardened
from ..annealing.selection import ByWeight, Carried
from ..chains.population import log_mean_weight, of_models
from ..moves.move import Move
from .phase import Phase, chosen, scores_of
from .reference import MASK
from .relabelling import relabelled

MOST_PHASES = 4  # that are weighed, beside their relabellings
NEGLIGIBLE = 0.01  # of Z
_APART = 0.9  # the chains' share of the likelihood among their relabellings


class Weighted(NamedTuple):
    """Chains whose mean weight in each group estimates Z, or its part in the phases they cover."""

    states: Tensor  # (variables, models × groups × chains in each)
    log_weights: Tensor  # (models, groups, chains in each)

    def of_models(self, flags: Tensor) -> "Weighted":
        return Weighted(of_models(self.states, flags), self.log_weights[flags])

    def with_models(self, flags: Tensor, others: "Weighted") -> "Weighted":
        """With those in place of the flagged models' chains."""
        states = self.states.unflatten(1, (len(flags), -1)).clone()
        states[:, flags] = others.states.view(len(states), -1, states.shape[2])
        return Weighted(states.flatten(1), self.log_weights.index_put((flags,), others.log_weights))

    @property
    def log_z(self) -> Tensor:
        """(models, groups)"""
        return log_mean_weight(self.log_weights.flatten(0, 1)).view(len(self.log_weights), -1)

    @property
    def pooled(self) -> Tensor:
        """log Z over all groups, (models,)."""
        return log_mean_weight(self.log_z)

    @property
    def spread(self) -> Tensor:
        """Of one group's log Z, (models,). A group without weight counts as far below the rest."""
        return self.log_z.maximum(self.pooled[:, None] - MASK).std(1, correction=0)

    @property
    def error(self) -> Tensor:
        return self.spread / self.log_weights.shape[1] ** 0.5

    @property
    def cautious_log_weights(self) -> Tensor:
        """Of each chain's part in Z: less two standard errors, and no group above the median."""
        median = self.log_z.sort(1).values[:, self.log_z.shape[1] // 2, None]
        discounts = (self.log_z - median).clamp(min=0) + 2 * self.error[:, None]
        return self.log_weights - discounts[..., None] - math.log(self.log_weights.shape[2])


def weighed(
    phase: Phase, shape: tuple[int, int], positions: Iterable[Array], randomness: Randomness
) -> tuple[Weighted, Phase]:
    """So many groups of so many chains after the pinned path, and the phase as they outline it."""
    kernel, log_q, (groups, size) = phase.kernel, phase.log_q, shape
    path = TemperedModel(Move(), kernel, unary=log_q, depth=MASK)
    log_weights = kernel.log_offset.new_zeros(len(log_q) * groups, size)
    like = phase.members.new_empty(len(phase.members), log_weights.numel())
    states = phase.reference.draw(log_q, like, randomness.generator)
    selection = ByWeight(path, states, Carried(log_weights, 0.0), randomness)
    schedule = (each.tolist() for each in positions)
    states = last(anneal(path, states, schedule, randomness, selection))
    states, log_weights = hardened(
        kernel, path.hardening(), states, selection.log_weights, randomness
    )
    found = Weighted(states, log_weights.view(-1, groups, size))
    return found, replace(phase, members=states, is_whole=True)


def with_relabellings(found: Weighted, phase: Phase, size: int, randomness: Randomness) -> Weighted:
    """Groups of that size, which also cover the phase under other labels.

    Each chain stands for its relabellings, as far as it is likelier than they under the pins.
    """
    (rows, groups, count), gains = found.log_weights.shape, phase.gains(found.states)
    own = phase.likelihoods(found.states).log_softmax(2)[..., :1]
    is_apart = own.exp().mean(1, keepdim=True) > _APART  # otherwise the chains cover them already
    alone = pad(torch.zeros_like(own), (0, gains.shape[2] - 1), value=LOG_ZERO)
    logs = found.log_weights.view(rows, -1, 1) + (gains + own).where(is_apart, alone)
    logs = logs.view(rows * groups, count, -1).transpose(1, 2).flatten(1) - math.log(count)
    places = resample(logs.softmax(1), size, randomness.generator)
    states, relabellings = chosen(found.states, places % count), places.flatten() // count
    states = relabelled(phase.kernel.network, states, relabellings)
    return Weighted(states, logs.logsumexp(1).view(rows, groups, 1).repeat(1, 1, size))


def joined(
    known: Weighted, found: Weighted, phase: Phase, models: Tensor, randomness: Randomness
) -> Weighted:
    """In the flagged models, `found` stands for the phase's states in some range of scores.

    `known` keeps all others, so no state counts twice. A population falls short where it does not
    reach, but is hardly ever far too high. So the range is that with the largest cautious sum.
    """
    (rows, groups, size), both = known.log_weights.shape, (known, found)

    def side_by_side(values: Iterable[Tensor]) -> Tensor:
        return torch.cat([each.view(rows, groups, -1) for each in values], 2)

    apart = [scores_of(phase.kernel, each.states) for each in both]
    held = side_by_side(map(phase.holds, (known.states, found.states), apart))
    scores, held = side_by_side(apart), held & models[:, None, None]
    logs = side_by_side(each.log_weights - math.log(each.log_weights.shape[2]) for each in both)
    is_found = torch.arange(logs.shape[2], device=logs.device) >= size
    weights = side_by_side(each.cautious_log_weights for each in both)
    weights = weights.flatten(1).softmax(1).view_as(logs) * held
    is_inside = held & _is_inside(scores, weights.where(is_found, -weights))
    kept = logs.where(is_inside == is_found, LOG_ZERO)
    is_empty = kept.amax(2, keepdim=True) < IMPOSSIBLE  # then the group stays as it was
    kept = kept.where(~is_empty, logs.where(~is_found, -torch.inf))
    parents = resample(kept.flatten(0, 1).softmax(1), size, randomness.generator)
    states = torch.cat([each.states.unflatten(1, (rows * groups, -1)) for each in both], 2)
    log_weights = kept.logsumexp(2, keepdim=True).repeat(1, 1, size)
    return Weighted(chosen(states.flatten(1), parents), log_weights)


def _is_inside(scores: Tensor, gains: Tensor) -> Tensor:
    """Each half of the groups chooses the range for the other, lest it follow noise."""
    is_odd = (torch.arange(scores.shape[1], device=scores.device) % 2 == 1)[:, None]
    by_even = _in_best_range(scores, gains * ~is_odd)
    return (
        by_even.where(is_odd, _in_best_range(scores, gains * is_odd))
        if len(is_odd) > 1
        else by_even
    )


def _in_best_range(scores: Tensor, gains: Tensor) -> Tensor:
    """Flags each model's widest range of scores over which the gains add up to most."""
    falling, order = scores.flatten(1).sort(dim=1, descending=True, stable=True)
    bounds = pad(falling, (1, 0), value=torch.inf)
    # Whole numbers, since a GPU adds a long run of floats in no fixed order.
    totals = pad((gains.flatten(1).gather(1, order) * 2.0**50).long().cumsum(1), (1, 0))
    is_end = pad(bounds[:, 1:] < bounds[:, :-1], (0, 1), value=True)  # of equal scores
    lows = (totals * is_end).cummin(1).values
    rises = (totals - lows) * is_end
    is_best = (rises == rises.amax(1, keepdim=True)) & (rises > 0)
    least, last = bounds.where(is_best, torch.inf).min(1, keepdim=True)
    above = bounds.where(lows == lows.gather(1, last), -torch.inf).amax(1, keepdim=True)
    return (scores >= least[..., None]) & (scores < above[..., None])
