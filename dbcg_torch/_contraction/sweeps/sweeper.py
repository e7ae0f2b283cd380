"""Gibbs updates of compiled stages: the engine's program, with torch's matrix products between."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._model.network import Network
from ..._planning.stages.stage import Stage
from ..engines.engine import Engine
from ..engines.job import Job, Scorer
from .dense import Dense

T = TypeVar("T")

_MOST_WAITING = 2**22  # entries of beliefs and codes, before they are multiplied


@dataclass(frozen=True, eq=False)
class Tables:
    """Log values, (models, cells), and the other forms that they have been read into."""

    values: Tensor
    _derived: dict[Hashable, Any] = field(default_factory=dict)

    def tempered(self, inverse_temperature: float, origin: Tensor | None) -> "Tables":
        """`origin` is added untempered to the first cells."""
        values = self.values * inverse_temperature
        if origin is not None:
            values[:, : origin.shape[1]] += origin
        return Tables(values)

    def derived(self, reader: Hashable, read: Callable[[Tensor], T]) -> T:
        if reader not in self._derived:
            self._derived[reader] = read(self.values)
        return self._derived[reader]


class BeliefSums:
    """Sums over updates, (groups, cells). Those of couplings wait, to share one product."""

    def __init__(self, groups: int, cells: int, device: torch.device) -> None:
        self.cells = torch.zeros(groups, cells, dtype=torch.float64, device=device)
        self._waiting: dict[Dense, tuple[list[Tensor], list[Tensor]]] = {}

    def defer(self, dense: Dense, beliefs: Tensor, code: Tensor) -> None:
        free, given = self._waiting.setdefault(dense, ([], []))
        free.append(beliefs)
        given.append(code)
        if len(free) * (beliefs.numel() + code.numel()) > _MOST_WAITING:
            self.total()

    def pooled(self, rows: int) -> Tensor:
        """The total with consecutive groups added, which spares the couplings their groups."""
        if rows < len(self.cells):
            self.cells = self.cells.unflatten(0, (rows, -1)).sum(1)
        return self.total()

    def total(self) -> Tensor:
        while self._waiting:
            dense, (free, given) = self._waiting.popitem()
            dense.add_beliefs(free, given, self.cells)
        return self.cells


class Sweeper:
    """The stages of one pass."""

    def __init__(self, network: Network, stages: Sequence[Stage], engine: Engine) -> None:
        self.stages, self._network, self._engine = stages, network, engine
        self._program = engine.program(stages)
        self._dense = [
            Dense(stage.coupling, network.cardinalities, engine.device) if stage.coupling else None
            for stage in stages
        ]
        self._mirrored = {
            later: earlier
            for earlier, later in pairwise(filter(None, self._dense))
            if later.mirrors(earlier)
        }
        self._scoring: tuple[list[Dense], Scorer] | None = None

    @property
    def has_products(self) -> bool:
        return any(self._dense)

    def run(
        self,
        tables: Tables,
        schedule: Sequence[int],
        states: Tensor,
        generator: torch.Generator | None,
        beliefs: BeliefSums | None = None,
        maximise: bool = False,
    ) -> None:
        """Without a way to choose them, the states stay as they are."""
        job = Job(tables.values, states, generator, maximise, beliefs.cells if beliefs else None)
        for dense, numbers in groupby(schedule, self._dense.__getitem__):
            if dense is None:
                self._program.run(job, list(numbers))
                continue
            for number in numbers:
                code = dense.code(states, tables.values.dtype)
                fields = dense.fields(self._weights(tables, dense), code)
                self._program.run(replace(job, fields=fields[1:]), [number])
                if beliefs and dense.watched:
                    fields[0] = 1
                    beliefs.defer(dense, fields, code)

    def scores(self, tables: Tables, states: Tensor) -> Tensor:
        """Each chain's sum of log values over the whole network, in float64."""
        if self._scoring is None:
            left, products = np.ones(len(self._network.scopes), bool), []
            for dense in self._dense:
                if dense and left[dense.tables].all():
                    left[dense.tables] = False
                    products.append(dense)
            self._scoring = products, self._engine.scorer(self._network, np.flatnonzero(left))
        products, score = self._scoring
        parts = (dense.scores(self._weights(tables, dense), states) for dense in products)
        return sum(parts, score(tables.values, states))

    def _weights(self, tables: Tables, dense: Dense) -> Tensor:
        if dense in self._mirrored:
            return self._weights(tables, self._mirrored[dense]).mT
        return tables.derived(dense, dense.weights)
