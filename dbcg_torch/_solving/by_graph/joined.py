"""The query on the joined model, and what its answer says of each graph."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array, index_on
from ..._model.evidence import Evidence
from ..._model.model import Model
from ..._model.tensors import float64_device
from ..._runtime.transforms import is_tracked
from ..._settings import Settings
from ..methods.answer import BeliefsAnswer
from ..methods.graphs import by_graph, cell_graphs, mean_terms
from ..preparing import prepare
from ..problems.prepared import Prepared
from ..problems.questions import LogZ


@dataclass(frozen=True, eq=False)
class Joined:
    prepared: Prepared
    graphs: Array  # of each variable, the hidden ones too

    @classmethod
    def of(
        cls, model: Model, evidence: Evidence, given: Any, settings: Settings, kind: type[LogZ]
    ) -> Self:
        prepared = prepare(model, evidence, settings, kind, takes_totals=False, shares_tables=False)
        graphs = model._graphs(given)
        return cls(prepared, np.append(graphs, graphs[prepared.decomposition.stand_ins]))

    @property
    def count(self) -> int:
        return int(self.graphs.max()) + 1

    @property
    def needs(self) -> dict[str, Any]:
        """Of the question. A graph's mean score takes the beliefs of all its tables."""
        wanted = (True,) * len(self.prepared.parts)
        return {"wanted": wanted, "all_tables": True, "whole_scopes": True, "graphs": self.graphs}

    def mean_scores(self, answer: BeliefsAnswer) -> Tensor:
        """(*batch, graphs), in float64."""
        shape, device, sums = answer.value.shape, float64_device(answer.value.device), []
        for part, beliefs, cells in zip(
            self.prepared.parts, answer.beliefs, self._cells, strict=True
        ):
            terms = mean_terms(part.detach().to(device), beliefs.detach().to(device)).reshape(
                shape.numel(), -1
            )
            sums.append(by_graph(terms, cells, self.count))
        return torch.stack(sums).sum(0).view(*shape, -1)

    def with_gradient(self, values: Tensor, answer: BeliefsAnswer) -> Tensor:
        """The (*batch, graphs) values, each tied to its own graph's tables."""
        values = values.detach().to(answer.value.dtype).to(answer.value.device)
        for part, beliefs, cells in zip(
            self.prepared.parts, answer.beliefs, self._cells, strict=True
        ):
            if is_tracked(part):
                values = _Tied.apply(values, part, beliefs, index_on(values.device, cells))
        return values

    @functools.cached_property
    def _cells(self) -> list[Array]:
        """The graph of each cell, by part."""
        structure = self.prepared.decomposition.tables._structure
        return np.split(cell_graphs(structure.network, self.graphs), structure.part_starts[1:-1])


class _Tied(torch.autograd.Function):
    """The beliefs keep their own derivatives, which makes the higher ones right."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, part: Tensor, beliefs: Tensor, graphs: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], _: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        part, beliefs, graphs = ctx.saved_tensors
        own = (beliefs * gradient.index_select(-1, graphs)).sum_to_size(part.shape)
        return gradient, own.to(part.device).to(part.dtype), None, None
