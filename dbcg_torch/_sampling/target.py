"""What a sampler samples."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from .._arrays import Array
from .._contraction.engines.engine import Engine
from .._contraction.engines.job import Scorer
from .._model.network import Network
from .chains.descendants import Descendants


@dataclass(frozen=True, eq=False)
class Target:
    descendants: Descendants
    engine: Engine
    all_tables: bool  # whether beliefs are wanted beyond the unary tables
    maximises: bool
    stops: Array  # the inverse temperature of each model's rows; see `annealing/stops.py`

    @property
    def network(self) -> Network:
        """What the chains sample."""
        return self.descendants.descent.ancestors

    @property
    def whole(self) -> Network:
        """What is estimated."""
        return self.descendants.descent.whole

    @property
    def values(self) -> Tensor:
        """Of `network`, (models, cells)."""
        return self.descendants.ancestors_values

    @property
    def models(self) -> int:
        return len(self.values)

    def with_values(self, values: Tensor) -> Self:
        """Of `whole`, for the same or other models."""
        return replace(self, descendants=Descendants(self.descendants.descent, values, self.engine))

    def scores(self, states: Tensor, values: Tensor | None = None) -> Tensor:
        """Of whole states of `network`, under its own values or others."""
        return self._scorer(self.values if values is None else values, states)

    @functools.cached_property
    def _scorer(self) -> Scorer:
        return self.engine.scorer(self.network, np.arange(len(self.network.scopes)))
