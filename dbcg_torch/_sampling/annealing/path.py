"""Paths from independent variables, at inverse temperature 0, to the model, at 1."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, LOG_ZERO, index_on
from ..._contraction.cells import below_peaks
from ..._contraction.sweeps.sweeper import Tables
from ..._runtime.randomness import Randomness
from ..chains.kernel import Kernel, Sweeps
from ..chains.population import children, resampled
from ..moves.move import Move
from .penalty import first_penalty, softened

_DEEPEST = 24.0  # nats below its peak, to which a clipped table is lowered; weights do the rest


class Path(Protocol):
    def sweep(
        self,
        states: Tensor,
        inverse_temperatures: Sequence[float],
        number: int,
        randomness: Randomness,
    ) -> Tensor | None:
        """Once at each, from sweep `number` on. Returns the energies after each, if free."""


class StraightPath:
    """Its tables are `origin` plus the inverse temperature times `slope`.

    `origin` may hold the first cells alone. A chain's *energy* is how fast its log weight grows
    along the path, so higher is better.
    """

    def __init__(
        self, move: Move, kernel: Kernel, slope: Tables, origin: Tensor | None = None
    ) -> None:
        self.move, self.kernel, self.slope, self._origin = move, kernel, slope, origin

    def energies(self, states: Tensor) -> Tensor:
        return self.kernel.scores(states, self.slope)

    def sweep(
        self,
        states: Tensor,
        inverse_temperatures: Sequence[float],
        number: int,
        randomness: Randomness,
    ) -> Tensor | None:
        kernel, origin, energies = self.kernel, self._origin, []
        if kernel.sites and (origin is None or origin.shape[1] == kernel.network.constant):
            numbers = range(number, number + len(inverse_temperatures))
            sweeps = Sweeps(numbers, None, self.slope, False, inverse_temperatures, origin)
            return self.move.sweep(kernel, states, sweeps, randomness)
        for sweep, inverse_temperature in enumerate(inverse_temperatures, number):
            tables = self.slope.tempered(inverse_temperature, origin)
            self.move.sweep(
                kernel, states, Sweeps(range(sweep, sweep + 1), None, tables), randomness
            )
            if kernel.sites:  # its steps have several sweeps, and are weighed after each
                energies.append(self.energies(states))
        return torch.stack(energies) if energies else None


class TemperedModel(StraightPath):
    """The straight path to the model of `moves`, with its zeros softened.

    It starts from flat tables, or from the log values of `unary` tables. Entries that lie further
    than `depth` below their table's peak are softened as zeros are.
    """

    def __init__(
        self,
        move: Move,
        kernel: Kernel,
        penalty: float | None = None,
        unary: Tensor | None = None,
        depth: float = -IMPOSSIBLE,
    ) -> None:
        values, network = kernel.tables.values, kernel.network
        self.end, self.penalty = values, penalty or 0.0
        if kernel.has_zeros or depth < -IMPOSSIBLE:
            self.penalty = penalty or first_penalty(kernel, depth)
            self.end = softened(kernel, self.penalty, depth)
        slope, self.is_complete = self.end, self.end is values  # whether it ends at the model
        if unary is not None:  # it holds the zeros of the free variables' tables all the way
            self.end = values.where(index_on(values.device, network.free_cells).bool(), self.end)
            slope = self.end - torch.nn.functional.pad(unary, (0, network.size - network.constant))
        super().__init__(move, kernel, kernel.tables if slope is values else Tables(slope), unary)

    def flat_weights(self, groups: int, size: int) -> Tensor:
        network = self.kernel.network
        log_z = float(np.log(network.cardinalities[network.free]).sum())
        return self.kernel.log_offset.new_full((groups, size), log_z)

    def hardening(self) -> Tables:
        """What restores the zeros."""
        return Tables(self.kernel.tables.values - self.end)


class ClippedModel:
    """A path on which tables over several variables reach ever further below their peaks.

    Weak tables are complete before strong ones freeze the chains, so even chains without weights
    freeze near the right shares of the modes.
    """

    def __init__(self, kernel: Kernel) -> None:
        self._kernel, self._constant = kernel, kernel.network.constant
        self._below = below_peaks(kernel.tables.values, kernel.network.stored_sizes)
        self._depth = min(-float(self._below[:, self._constant :].min()), _DEEPEST)
        self.is_complete = self._depth < _DEEPEST and not kernel.has_zeros

    def sweep(
        self,
        states: Tensor,
        inverse_temperatures: Sequence[float],
        number: int,
        randomness: Randomness,
    ) -> None:
        for sweep, share in enumerate(inverse_temperatures, number):
            tables = Tables(self._clipped(share))
            self._kernel.sweep(states, Sweeps(range(sweep, sweep + 1), None, tables), randomness)

    def hardening(self) -> Tables:
        """What the end of the path lacks."""
        return Tables(self._below - self._clipped(1.0))

    def _clipped(self, share: float) -> Tensor:
        values = self._below.clamp(min=-self._depth * share)
        values[:, : self._constant] = self._below[:, : self._constant]
        return values


def hardened(
    kernel: Kernel, hardening: Tables, states: Tensor, log_weights: Tensor, randomness: Randomness
) -> tuple[Tensor, Tensor]:
    """Ends every chain that breaks a constraint, and leaves the weights equal in each group."""
    change = kernel.scores(states, hardening).view_as(log_weights)
    parents, log_weights = resampled(
        (log_weights + change).clamp(min=LOG_ZERO), randomness.generator
    )
    return children(states, parents), log_weights
