"""How chains follow a rise in inverse temperature: by weight, or region by region.

A *region* is a connected set of variables in which two chains differ.

Both ways estimate log Z as they go, and take a reading of each step. That is the one time in a step
at which the host waits for the device.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import LOG_ZERO
from ..._contraction.sweeps.sweeper import Tables
from ..._runtime.randomness import Randomness
from ..chains.population import children, resampled, uneven_groups
from .path import StraightPath
from .readings import MOST_CORRELATION, QUICKLY_MIXING, Reading, Watch, row_variances

_REPAIRS = 8  # exchanges in which regions that break a constraint give way (relational models)


class Carried(NamedTuple):
    """What a selection takes over from the run's earlier rounds."""

    log_weights: Tensor  # (models × groups, chains in each); their mean weight estimates Z
    inverse_temperature: float
    pooled: bool = False  # whether a model's groups select from each other
    rise: float = 0.0


class Selection:
    """Makes chains stand for each new inverse temperature."""

    name: ClassVar[str]  # in checkpoints, and as the origin of an estimate

    def __init__(
        self, path: StraightPath, states: Tensor, carried: Carried, randomness: Randomness
    ) -> None:
        self.log_weights, self.inverse_temperature, pooled, self.rise = carried
        self.path, self._randomness = path, randomness
        self._models, (self._groups, size) = len(path.slope.values), self.log_weights.shape
        self._pool_size = states.shape[1] // self._models if pooled else size
        self.lag = self.log_weights.new_zeros(self._models)  # log Z's gain for chains behind
        self._watch = Watch(path.kernel.network.variables, self._models, states)
        self._energies = self._energies_of(states)
        self.reading = Reading(self.inverse_temperature, float(self._spread()), 0.0)

    def before_sweeps(
        self, states: Tensor, inverse_temperatures: Sequence[float]
    ) -> tuple[Tensor, Sequence[float]]:
        """The chains to sweep, and at which inverse temperatures."""
        raise NotImplementedError

    def after_sweeps(self, states: Tensor, energies: Tensor | None) -> None:
        """`energies` is (sweeps, chains), if the sweeps gave them."""
        raise NotImplementedError

    def turn(self, path: StraightPath, states: Tensor) -> None:
        """Goes on along another path, which starts where the chains are."""
        self.path = path
        self._energies = self._energies_of(states)

    def repair(self, states: Tensor, hardening: Tables) -> None:
        """Mends what it can of the constraints that chains break, without weighing them."""

    def _energies_of(self, states: Tensor) -> Tensor:
        return self.path.energies(states).view(self._groups, -1)

    def _exchange(self, states: Tensor, strength: float) -> None:
        path = self.path
        path.kernel.exchange(states, self._pool_size, path.slope, strength, self._randomness)
        self._energies = self._energies_of(states)

    def _spread(self) -> Tensor:
        return row_variances(self._energies).view(self._models, -1).mean(1).max().sqrt()

    def _read(self, before: Tensor, states: Tensor, *others: Tensor) -> list[float]:
        """Takes the step's reading. `others` come to the host with it."""
        numbers = self._spread(), *self._watch.change(before, states), *others
        found = torch.stack([number.double() for number in numbers]).tolist()
        self.reading = Reading(self.inverse_temperature, *found[:3])
        return found[3:]


class ByWeight(Selection):
    """Population annealing: weighs whole chains, and resamples each group that grows uneven.

    Slow chains of equal weight then swap the regions in which they differ (Houdayer's move), so
    that what one chain has right in one region can meet what another has right elsewhere.
    """

    name = "weights"
    _uneven: Tensor | None = None

    def before_sweeps(
        self, states: Tensor, inverse_temperatures: Sequence[float]
    ) -> tuple[Tensor, Sequence[float]]:
        swaps = self.path.kernel.is_sparse and self.reading.autocorrelation > QUICKLY_MIXING
        if self._uneven is not None:
            parents, self.log_weights = resampled(
                self.log_weights, self._randomness.generator, None if swaps else self._uneven
            )
            states = children(states, parents)
            self._energies = self._energies.take(parents).view_as(self._energies)
            if swaps:
                self._exchange(states, 0.0)
        self._rises = np.diff(inverse_temperatures, prepend=self.inverse_temperature)
        self.inverse_temperature, self._before = inverse_temperatures[-1], self._watch.look(states)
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


class ByRegion(Selection):
    """Lets pairs of chains select on each region where they differ, so that distant parts of a
    model are not weighed as one. log Z is the integral of the mean energy.
    """

    name = "regions"

    def before_sweeps(
        self, states: Tensor, inverse_temperatures: Sequence[float]
    ) -> tuple[Tensor, Sequence[float]]:
        rise = inverse_temperatures[-1] - self.inverse_temperature
        self._integrate(rise)
        if self.path.kernel.is_sparse:
            self._exchange(states, rise)
        self.inverse_temperature, self._before = inverse_temperatures[-1], self._watch.look(states)
        return states, [self.inverse_temperature] * len(inverse_temperatures)

    def after_sweeps(self, states: Tensor, energies: Tensor | None) -> None:
        before = self._energies
        self._energies = (
            self._energies_of(states) if energies is None else energies[-1].view_as(before)
        )
        self._add_lag(self._energies - before)
        self._read(self._before, states)

    def turn(self, path: StraightPath, states: Tensor) -> None:
        self._integrate(0.0)
        super().turn(path, states)

    def repair(self, states: Tensor, hardening: Tables) -> None:
        for _ in range(_REPAIRS):
            self.path.kernel.exchange(states, self._pool_size, hardening, 1.0, self._randomness)

    def _integrate(self, rise: float) -> None:
        """The trapezoid rule, corrected by the mean energy's slope, which is the variance."""
        gain = self._energies.mean(1, keepdim=True) * (rise + self.rise) / 2
        curvature = row_variances(self._energies) * (rise**2 - self.rise**2) / 12
        self.log_weights, self.rise = self.log_weights + gain + curvature, rise

    def _add_lag(self, gain: Tensor) -> None:
        """Chains whose energy still rises in a step are behind. If a step leaves a share r of the
        gap, r / (1 - r) times its gain is left, and the integral lacks that (large glasses).
        """
        change, spread = (
            row_variances(energies).view(self._models, -1).mean(1, keepdim=True)
            for energies in (gain, self._energies)
        )
        kept = (1 - change / (2 * spread + 1e-30)).clamp(0, MOST_CORRELATION)
        lag = self.rise * gain.mean(1).view(self._models, -1) * kept / (1 - kept)
        self.log_weights, self.lag = self.log_weights + lag.view(-1, 1), self.lag + lag.mean(1)


SELECTIONS = {kind.name: kind for kind in (ByWeight, ByRegion)}
