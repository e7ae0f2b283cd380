"""Population annealing: chains that stay properly weighted while their target changes.

Chains form equal groups, and each is resampled within itself alone, so that the groups stay
independent and their spread gives honest errors. Log weights are (groups, chains in each).
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, LOG_ZERO, index_on
from ..._contraction.cells import below_peaks, expand_runs, positive_range
from ..._contraction.sweeps.sweeper import Tables
from ..._runtime.randomness import Randomness, resample
from .moves import Moves

_PENALTY = 16.0  # nats from a table's smallest positive entry down to a softened zero
_WATCHED = 32  # chains, enough to hold one in a rare mode
_RESAMPLE_BELOW = 0.6  # effective share of a population


def log_mean_weight(log_weights: Tensor) -> Tensor:
    return log_weights.logsumexp(1) - math.log(log_weights.shape[1])


def reweight(
    states: Tensor,
    log_weights: Tensor,
    change: Tensor,
    generator: torch.Generator,
    always: bool = False,
) -> tuple[Tensor, Tensor]:
    """Adds `change` to the log weights, and resamples the groups in which they are uneven."""
    log_weights = (log_weights + change.view_as(log_weights)).clamp(min=LOG_ZERO)
    groups, size = log_weights.shape
    weights = log_weights.softmax(1)
    uneven = (weights.square().sum(1, keepdim=True) * size * _RESAMPLE_BELOW > 1) | always
    if not uneven.any():
        return states, log_weights
    themselves = torch.arange(groups * size, device=states.device).view(groups, size)
    parents = (resample(weights, size, generator) + themselves[:, :1]).where(uneven, themselves)
    log_weights = log_mean_weight(log_weights)[:, None].where(uneven, log_weights)
    return states.gather(1, parents.view(1, -1).expand_as(states)), log_weights


class TemperedModel:
    """The straight path from independent variables to the model of `moves`, with its zeros
    softened. It starts from flat tables, or from the log values of `unary` tables.

    Entries that lie further than `depth` below their table's peak are softened as zeros are.
    """

    def __init__(
        self, moves: Moves, unary: Tensor | None = None, depth: float = -IMPOSSIBLE
    ) -> None:
        self.moves, values, constant = moves, moves.tables.values, moves.network.constant
        self._origin, self._target = torch.zeros_like(values), values
        sizes = moves.network.stored_sizes
        if moves.has_zeros or depth < -IMPOSSIBLE:
            kept = values.where(below_peaks(values, sizes) > -depth, LOG_ZERO)
            floor = expand_runs(positive_range(kept, sizes)[0] - _PENALTY, sizes)
            self._target = values.maximum(floor)
        if unary is not None:  # these hold the zeros of the unary tables all the way
            self._origin[:, :constant], self._target[:, :constant] = (
                unary,
                values[:, :constant].clone(),
            )
        self.slope = Tables(self._target - self._origin)

    def flat_weights(self, groups: int, size: int) -> Tensor:
        network = self.moves.network
        log_z = float(np.log(network.cardinalities[network.variables]).sum())
        return self.moves.log_offset.new_full((groups, size), log_z)

    def energies(self, states: Tensor) -> Tensor:
        """How fast each chain's log weight grows along the path."""
        return self.moves.scores(states, self.slope)

    def sweep(
        self, states: Tensor, inverse_temperature: float, number: int, randomness: Randomness
    ) -> None:
        tables = Tables(torch.add(self._origin, self.slope.values, alpha=inverse_temperature))
        self.moves.sweep(states, range(number, number + 1), randomness, tables=tables)

    def hardening(self) -> Tables:
        """What restores the zeros."""
        return Tables(self.moves.tables.values - self._target)

    def harden(
        self, states: Tensor, log_weights: Tensor, randomness: Randomness
    ) -> tuple[Tensor, Tensor]:
        """Ends every chain that breaks a constraint, and leaves the weights equal in each group."""
        change = self.moves.scores(states, self.hardening())
        return reweight(states, log_weights, change, randomness.generator, always=True)


def sweep_and_measure(
    tempered: TemperedModel,
    states: Tensor,
    chains: int,
    inverse_temperature: float,
    number: int,
    randomness: Randomness,
) -> tuple[float, float]:
    """Sweeps once. Returns how much less a few of the first model's `chains` changed than they
    differ from each other, from 0 to 1, and the share of their variables that changed.
    """
    sampled = index_on(states.device, tempered.moves.network.variables)
    watched = states[:, : chains : max(1, chains // _WATCHED)]
    before = watched.index_select(0, sampled)
    tempered.sweep(states, inverse_temperature, number, randomness)
    after = watched.index_select(0, sampled)
    moved, apart = torch.stack([after != before, after != after.roll(1, 1)]).sum((1, 2)).tolist()
    return max(0.0, 1 - moved / max(apart, 1)), moved / max(after.numel(), 1)
