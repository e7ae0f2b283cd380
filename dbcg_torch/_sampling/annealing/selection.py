"""How chains follow a rise in inverse temperature: by weight, or cluster by cluster.

Both ways estimate log Z as they go, and take a reading of each step. That is the one time in a step
at which the host waits for the device.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import LOG_ZERO, index_on
from ..._runtime.randomness import Randomness
from ..chains.population import children, resampled, uneven_groups
from .path import StraightPath

_WATCHED = 32  # chains of each model: enough to hold one in a rare mode
_MOST_WATCHED = 2**17  # states in all; past it only some variables are watched
QUICKLY_MIXING = 0.3  # below this autocorrelation, sweeps alone keep chains near equilibrium
_MOST_CORRELATION = 0.9


class Reading(NamedTuple):
    """What one step showed. Of a batch, each number is that of the model where it is highest."""

    inverse_temperature: float
    spread: float  # the standard deviation of the energy
    autocorrelation: float  # how much less the chains changed than they differ from each other
    moved: float = 0.0  # the share of their variables that changed


class _Measured:
    """`log_weights` is (models × groups, chains in each). Their mean weight estimates Z."""

    def __init__(
        self,
        path: StraightPath,
        states: Tensor,
        log_weights: Tensor,
        inverse_temperature: float,
        randomness: Randomness,
    ) -> None:
        self.log_weights, self.inverse_temperature = log_weights, inverse_temperature
        self.path, self._randomness = path, randomness
        self._models, self._groups = len(path.slope.values), len(log_weights)
        self.lag = log_weights.new_zeros(self._models)  # what log Z has gained for chains behind
        chains, variables = states.shape[1] // self._models, path.kernel.network.variables
        watched = np.arange(0, chains, max(1, chains // _WATCHED))
        columns = (chains * np.arange(self._models)[:, None] + watched).ravel()
        count = max(_MOST_WATCHED // len(columns), _WATCHED)
        if len(variables) > count:
            variables = np.sort(np.random.default_rng(0).choice(variables, count, replace=False))
        self._watched = index_on(states.device, variables[:, None] * states.shape[1] + columns)
        self._energies = self._energies_of(states)
        self.reading = Reading(inverse_temperature, float(self._spread()), 0.0)

    def turn(self, path: StraightPath, states: Tensor) -> None:
        """Goes on along another path, which starts where the chains are."""
        self.path = path
        self._energies = self._energies_of(states)

    def _energies_of(self, states: Tensor) -> Tensor:
        return self.path.energies(states).view(self._groups, -1)

    def _look(self, states: Tensor) -> Tensor:
        return states.take(self._watched).unflatten(1, (self._models, -1))

    def _spread(self) -> Tensor:
        return _variance(self._energies).view(self._models, -1).mean(1).max().sqrt()

    def _read(self, before: Tensor, states: Tensor, *others: Tensor) -> list[float]:
        """Takes the step's reading. `others` come to the host with it."""
        after = self._look(states)
        moved = (after != before).sum(0, dtype=torch.float32)
        apart = (after != after.roll(1, 2)).sum(0, dtype=torch.float32).mean(1)
        # The slowest model counts, so each gets the benefit of two standard errors.
        most = moved.mean(1) + 2 * (_variance(moved)[:, 0] / moved.shape[1]).sqrt()
        ratio = (most / apart).where(apart > 0, 1).min().clamp(max=1)
        numbers = self._spread(), 1 - ratio, moved.mean(1).max() / max(len(after), 1)
        found = torch.stack([number.double() for number in (*numbers, *others)]).tolist()
        self.reading = Reading(self.inverse_temperature, *found[:3])
        return found[3:]


class ByWeight(_Measured):
    """Population annealing: weighs whole chains, and resamples each group that grows uneven.

    Slow chains of equal weight then swap the clusters in which they differ (Houdayer's move), so
    that what one chain has right in one region can meet what another has right elsewhere.
    """

    _uneven: Tensor | None = None

    def before_sweeps(
        self, states: Tensor, inverse_temperatures: Sequence[float]
    ) -> tuple[Tensor, Sequence[float]]:
        kernel, size = self.path.kernel, self.log_weights.shape[1]
        swaps = kernel.is_sparse and self.reading.autocorrelation > QUICKLY_MIXING
        if self._uneven is not None:
            parents, self.log_weights = resampled(
                self.log_weights, self._randomness.generator, None if swaps else self._uneven
            )
            states = children(states, parents)
            self._energies = self._energies.take(parents).view_as(self._energies)
            if swaps:
                kernel.exchange(states, size, self.path.slope, 0.0, self._randomness)
                self._energies = self._energies_of(states)
        self._rises = np.diff(inverse_temperatures, prepend=self.inverse_temperature)
        self.inverse_temperature, self._before = inverse_temperatures[-1], self._look(states)
        return states, inverse_temperatures

    def after_sweeps(self, states: Tensor, energies: Tensor | None) -> None:
        change = self._energies * self._rises[0]
        if energies is None:
            assert len(self._rises) == 1
            self._energies = self._energies_of(states)
        else:
            rises = torch.from_numpy(self._rises[1:]).to(energies.device, non_blocking=True)
            change += (rises @ energies[:-1]).view_as(change)
            self._energies = energies[-1].view_as(change)
        self.log_weights = (self.log_weights + change).clamp(min=LOG_ZERO)
        uneven = uneven_groups(self.log_weights)
        self._uneven = uneven if self._read(self._before, states, uneven.any())[0] else None


class ByRegion(_Measured):
    """Lets pairs of chains select on each cluster where they differ, so that distant parts of a
    model are not weighed as one. log Z is the integral of the mean energy.
    """

    def __init__(
        self,
        path: StraightPath,
        states: Tensor,
        log_weights: Tensor,
        inverse_temperature: float,
        randomness: Randomness,
        pool_size: int,
        last_rise: float = 0.0,
        earlier: Sequence[Reading] = (),
    ) -> None:
        super().__init__(path, states, log_weights, inverse_temperature, randomness)
        self.rise, self._pool_size = last_rise, pool_size
        self._exchanges = any(reading.autocorrelation > QUICKLY_MIXING for reading in earlier)

    def before_sweeps(
        self, states: Tensor, inverse_temperatures: Sequence[float]
    ) -> tuple[Tensor, Sequence[float]]:
        rise, path = inverse_temperatures[-1] - self.inverse_temperature, self.path
        self._integrate(rise)
        if self._exchanges and path.kernel.is_sparse:
            path.kernel.exchange(states, self._pool_size, path.slope, rise, self._randomness)
            self._energies = self._energies_of(states)
        self.inverse_temperature, self._before = inverse_temperatures[-1], self._look(states)
        return states, [self.inverse_temperature] * len(inverse_temperatures)

    def after_sweeps(self, states: Tensor, energies: Tensor | None) -> None:
        before = self._energies
        self._energies = (
            self._energies_of(states) if energies is None else energies[-1].view_as(before)
        )
        self._add_lag(self._energies - before)
        self._read(self._before, states)
        # Once begun it goes on, since one noisy reading would freeze the weight of a rare mode.
        self._exchanges |= self.reading.autocorrelation > QUICKLY_MIXING

    def turn(self, path: StraightPath, states: Tensor) -> None:
        self._integrate(0.0)
        super().turn(path, states)

    def _integrate(self, rise: float) -> None:
        """The trapezoid rule, corrected by the mean energy's slope, which is the variance."""
        gain = self._energies.mean(1, keepdim=True) * (rise + self.rise) / 2
        curvature = _variance(self._energies) * (rise**2 - self.rise**2) / 12
        self.log_weights, self.rise = self.log_weights + gain + curvature, rise

    def _energies_of(self, states: Tensor) -> Tensor:
        """Unless the sweeps give all the energies, a few chains give the mean."""
        size = states.shape[1] // self._groups
        count = size if self.path.kernel.sites else max(16, size // 8, 64 // self._groups)
        some = states.view(len(states), self._groups, size)[:, :, :count]
        return super()._energies_of(some.flatten(1).contiguous())

    def _add_lag(self, gain: Tensor) -> None:
        """Chains whose energy still rises in a step are behind. If a step leaves a share r of the
        gap, r / (1 - r) times its gain is left, and the integral of the energy lacks that.
        """
        change, spread = (
            _variance(energies).view(self._models, -1).mean(1, keepdim=True)
            for energies in (gain, self._energies)
        )
        kept = (1 - change / (2 * spread + 1e-30)).clamp(0, _MOST_CORRELATION)
        lag = self.rise * gain.mean(1).view(self._models, -1) * kept / (1 - kept)
        self.log_weights, self.lag = self.log_weights + lag.view(-1, 1), self.lag + lag.mean(1)


def _variance(energies: Tensor) -> Tensor:
    return energies.var(1, correction=int(energies.shape[1] > 1), keepdim=True)
