"""Population annealing: chains that stay properly weighted while their target changes.

Chains form equal groups, and each is resampled within itself alone, so that the groups stay
independent and their spread gives honest errors. Log weights are (groups, chains in each).
"""

import math

import torch
from torch import Tensor

from ..._runtime.randomness import resample

_RESAMPLE_BELOW = 0.6  # effective share of a population; at every step it loses modes (glasses)


def log_mean_weight(log_weights: Tensor) -> Tensor:
    return log_weights.logsumexp(1) - math.log(log_weights.shape[1])


def uneven_groups(log_weights: Tensor) -> Tensor:
    """(groups, 1) flags: those whose effective size has become too small."""
    squares = log_weights.softmax(1).square().sum(1, keepdim=True)
    return squares * log_weights.shape[1] * _RESAMPLE_BELOW > 1


def resampled(
    log_weights: Tensor, generator: torch.Generator, groups: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Each chain's parent, and the weights after that. Only flagged `groups` change, or all."""
    count, size = log_weights.shape
    themselves = torch.arange(count * size, device=log_weights.device).view(count, size)
    parents = resample(log_weights.softmax(1), size, generator) + themselves[:, :1]
    means = log_mean_weight(log_weights)[:, None].expand(-1, size)
    if groups is None:
        return parents.flatten(), means.contiguous()
    return parents.where(groups, themselves).flatten(), means.where(groups, log_weights)


def children(states: Tensor, parents: Tensor) -> Tensor:
    return states.gather(1, parents.expand_as(states))


def of_models(states: Tensor, flags: Tensor) -> Tensor:
    """The flagged models' chains, of (variables, models × chains) states."""
    return states.unflatten(1, (len(flags), -1))[:, flags].flatten(1)
