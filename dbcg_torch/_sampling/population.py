"""Population annealing: chains that stay properly weighted while their target changes."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE, LOG_ZERO
from .._contraction.cells import expand_runs, positive_range
from .._planning.network import Network
from .moves import Moves, Randomness

_PENALTY = 16.0  # nats from a table's smallest positive entry down to a softened zero
_RESAMPLE_BELOW = 0.6  # effective share of a population


def softened(network: Network, values: Tensor) -> Tensor:
    """(models, cells) log values with no zeros, so that a flat start reaches all of them."""
    floor = positive_range(values.T, network.sizes)[0] - _PENALTY
    return values.where(values > IMPOSSIBLE, expand_runs(floor, network.sizes).T).contiguous()


@dataclass(eq=False)
class Populations:
    """Equal groups of consecutive chains. Each is resampled within itself alone, so that the
    groups stay independent and their spread gives honest errors.
    """

    log_weights: Tensor  # (groups, chains in each); their mean weight estimates Z

    @classmethod
    def flat(cls, network: Network, groups: int, size: int, device: torch.device) -> "Populations":
        log_z = sum(math.log(network.cardinalities[v]) for v in network.variables)
        return cls(torch.full((groups, size), log_z, dtype=torch.float64, device=device))

    @property
    def log_z(self) -> Tensor:
        return self.log_weights.logsumexp(1) - math.log(self.log_weights.shape[1])

    @property
    def alive(self) -> Tensor:
        return self.log_z > IMPOSSIBLE

    def reweight(
        self, change: Tensor, states: Tensor, generator: torch.Generator, always: bool = False
    ) -> Tensor:
        """Adds `change` to the log weights, resamples where they are uneven, returns the states."""
        self.log_weights = (self.log_weights + change.view_as(self.log_weights)).clamp(min=LOG_ZERO)
        groups, size = self.log_weights.shape
        weights = self.log_weights.softmax(1)
        uneven = (weights.square().sum(1, keepdim=True) * size * _RESAMPLE_BELOW > 1) | always
        if not uneven.any():
            return states
        # Systematic resampling: one offset a population, which adds the least noise.
        own = torch.arange(size, device=states.device)
        offset = torch.rand(groups, 1, generator=generator, dtype=torch.float64, device=own.device)
        cumulative = weights.cumsum(1)
        marks = (own + offset) / size * cumulative[:, -1:]
        parents = torch.searchsorted(cumulative, marks, right=True).clamp(max=size - 1)
        parents = parents.where(uneven, own)
        self.log_weights = self.log_z[:, None].where(uneven, self.log_weights)
        first = size * torch.arange(groups, device=own.device)[:, None]
        return states.gather(1, (parents + first).view(1, -1).expand_as(states))


class Bridge:
    """The straight path between two sets of (models, cells) log values without zeros."""

    def __init__(self, moves: Moves, origin: Tensor | None = None) -> None:
        """It leads from `origin`, or else from flat tables, to the softened model of `moves`."""
        self._moves = moves
        self._score = moves.engine.scorer(moves.network)
        self.target = softened(moves.network, moves.values)
        self._origin = torch.zeros_like(self.target) if origin is None else origin
        self.slope = self.target - self._origin

    def energies(self, states: Tensor) -> Tensor:
        """How fast each chain's log weight grows along the path."""
        return self._score(self.slope, states)

    def step(
        self,
        populations: Populations,
        states: Tensor,
        temperatures: tuple[float, float],
        number: int,
        randomness: Randomness,
    ) -> Tensor:
        """Reweights from the first inverse temperature to the second, and sweeps there."""
        before, after = temperatures
        change = self.energies(states) * (after - before)
        states = populations.reweight(change, states, randomness.generator)
        values = torch.add(self._origin, self.slope, alpha=after)
        self._moves.sweep(states, range(number, number + 1), randomness, values=values)
        return states

    def harden(self, populations: Populations, states: Tensor, randomness: Randomness) -> Tensor:
        """Restores the zeros, which ends every chain that breaks a constraint."""
        change = self._score(self._moves.values - self.target, states)
        return populations.reweight(change, states, randomness.generator, always=True)
