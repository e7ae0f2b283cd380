"""Paths from independent variables, at inverse temperature 0, to the model, at 1."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, LOG_ZERO
from ..._contraction.cells import below_peaks, expand_runs, positive_range
from ..._contraction.sweeps.sweeper import Tables
from ..._runtime.randomness import Randomness
from ..chains.moves import Moves
from ..chains.population import children, resampled

_PENALTY = 16.0  # nats from a table's smallest positive entry down to a softened zero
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


class TemperedModel:
    """The straight path to the model of `moves`, with its zeros softened.

    It starts from flat tables, or from the log values of `unary` tables. Entries that lie further
    than `depth` below their table's peak are softened as zeros are. A chain's *energy* is how fast
    its log weight grows along the path, so higher is better.
    """

    def __init__(
        self, moves: Moves, unary: Tensor | None = None, depth: float = -IMPOSSIBLE
    ) -> None:
        self.moves, values, constant = moves, moves.tables.values, moves.network.constant
        self._unary, self._target, sizes = unary, values, moves.network.stored_sizes
        if moves.has_zeros or depth < -IMPOSSIBLE:
            kept = values.where(below_peaks(values, sizes) > -depth, LOG_ZERO)
            floor = expand_runs(positive_range(kept, sizes)[0] - _PENALTY, sizes)
            self._target = values.maximum(floor)
        slope = self._target
        if unary is not None:  # it holds the zeros of the unary tables all the way
            self._target = torch.cat([values[:, :constant], self._target[:, constant:]], 1)
            slope = torch.cat([values[:, :constant] - unary, self._target[:, constant:]], 1)
        self.slope = moves.tables if slope is values else Tables(slope)

    def flat_weights(self, groups: int, size: int) -> Tensor:
        network = self.moves.network
        log_z = float(np.log(network.cardinalities[network.variables]).sum())
        return self.moves.log_offset.new_full((groups, size), log_z)

    def energies(self, states: Tensor) -> Tensor:
        return self.moves.scores(states, self.slope)

    def sweep(
        self,
        states: Tensor,
        inverse_temperatures: Sequence[float],
        number: int,
        randomness: Randomness,
    ) -> Tensor | None:
        moves = self.moves
        if moves.sites:
            return moves.sites.run(
                self.slope,
                states,
                inverse_temperatures,
                randomness,
                turns_clusters=moves.turns_clusters,
                origin=self._unary,
            )
        for sweep, inverse_temperature in enumerate(inverse_temperatures, number):
            values = self.slope.values * inverse_temperature
            if self._unary is not None:
                values[:, : moves.network.constant] += self._unary
            moves.sweep(states, range(sweep, sweep + 1), randomness, tables=Tables(values))
        return None

    def hardening(self) -> Tables:
        """What restores the zeros."""
        return Tables(self.moves.tables.values - self._target)


class ClippedModel:
    """A path on which tables over several variables reach ever further below their peaks.

    Weak tables are complete before strong ones freeze the chains, so even chains without weights
    freeze near the right shares of the modes.
    """

    def __init__(self, moves: Moves) -> None:
        self._moves, self._constant = moves, moves.network.constant
        self._below = below_peaks(moves.tables.values, moves.network.stored_sizes)
        self._depth = min(-float(self._below[:, self._constant :].min()), _DEEPEST)
        self.is_complete = self._depth < _DEEPEST  # whether it ends at the model itself

    def sweep(
        self,
        states: Tensor,
        inverse_temperatures: Sequence[float],
        number: int,
        randomness: Randomness,
    ) -> None:
        for sweep, share in enumerate(inverse_temperatures, number):
            tables = Tables(self._clipped(share))
            self._moves.sweep(states, range(sweep, sweep + 1), randomness, tables=tables)

    def hardening(self) -> Tables:
        """What the end of the path lacks."""
        return Tables(self._below - self._clipped(1.0))

    def _clipped(self, share: float) -> Tensor:
        values = self._below.clamp(min=-self._depth * share)
        values[:, : self._constant] = self._below[:, : self._constant]
        return values


def hardened(
    moves: Moves, hardening: Tables, states: Tensor, log_weights: Tensor, randomness: Randomness
) -> tuple[Tensor, Tensor]:
    """Ends every chain that breaks a constraint, and leaves the weights equal in each group."""
    change = moves.scores(states, hardening).view_as(log_weights)
    parents, log_weights = resampled(
        (log_weights + change).clamp(min=LOG_ZERO), randomness.generator
    )
    return children(states, parents), log_weights
