"""What a step of annealing shows of its chains."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array, index_on

QUICKLY_MIXING = 0.3  # below this autocorrelation, sweeps alone keep chains near equilibrium
MOST_CORRELATION = 0.9  # that is extrapolated from
_WATCHED = 32  # chains of each model: enough to hold one in a rare mode
_MOST_WATCHED = 2**17  # states in all; past it only some variables are watched


class Reading(NamedTuple):
    """What one step showed. Of a batch, each number is that of the model where it is highest."""

    inverse_temperature: float
    spread: float  # the standard deviation of the energy
    autocorrelation: float  # how much less the chains changed than they differ from each other
    moved: float = 0.0  # the share of their variables that changed


def slowest(readings: Sequence[Reading]) -> float:
    """The highest autocorrelation, but for a few readings that may be noise."""
    return float(np.quantile([reading.autocorrelation for reading in readings] or [1.0], 0.95))


class Watch:
    """A few chains of each model, of (variables, models × chains) states."""

    def __init__(self, variables: Array, models: int, states: Tensor) -> None:
        chains, self._models = states.shape[1] // models, models
        watched = np.arange(0, chains, max(1, chains // _WATCHED))
        columns = (chains * np.arange(models)[:, None] + watched).ravel()
        count = max(_MOST_WATCHED // len(columns), _WATCHED)
        if len(variables) > count:
            variables = np.sort(np.random.default_rng(0).choice(variables, count, replace=False))
        self._places = index_on(states.device, variables[:, None] * states.shape[1] + columns)

    def look(self, states: Tensor) -> Tensor:
        return states.take(self._places).unflatten(1, (self._models, -1))

    def change(self, before: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """The autocorrelation since a `look`, and the share of the variables that moved."""
        after = self.look(states)
        moved = (after != before).sum(0, dtype=torch.float32)
        apart = (after != after.roll(1, 2)).sum(0, dtype=torch.float32).mean(1)
        # The slowest model counts, so each gets the benefit of two standard errors.
        most = moved.mean(1) + 2 * (row_variances(moved)[:, 0] / moved.shape[1]).sqrt()
        ratio = (most / apart).where(apart > 0, 1).min().clamp(max=1)
        return 1 - ratio, moved.mean(1).max() / max(len(after), 1)


def row_variances(values: Tensor) -> Tensor:
    return values.var(1, correction=int(values.shape[1] > 1), keepdim=True)
