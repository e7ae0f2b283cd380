"""A batch of sequences on a network over time."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, boundaries
from .._model.evidence import Evidence, checked_rows, log_likelihoods
from .._model.log_likelihood import LogLikelihood
from .._model.model import Model
from .._model.steps import step_width
from .._model.tensors import broadcast
from .._runtime.transforms import is_transformed
from .._settings import Settings
from .tables import Table


@dataclass(frozen=True, eq=False)
class Sequences:
    """The batch is flattened to *rows*, in the evidence and in the tables that have one."""

    sizes: Array  # the states of each node
    tables: list[Table]
    evidence: Tensor  # states, (rows, steps, nodes), or log likelihoods, (rows, steps, states)
    lengths: Tensor  # (rows,), on the CPU
    shape: torch.Size

    @classmethod
    def of(cls, model: Model, evidence: Evidence, settings: Settings) -> Self | None:
        """If the evidence is of a kind that `evidence_over_time` gives, and has some data.

        Options that concern one run on the whole model leave it as it is.
        """
        is_timed = isinstance(evidence, LogLikelihood) and evidence._lengths is not None
        if not isinstance(model, Model) or not (
            is_timed or isinstance(evidence, Tensor | np.ndarray)
        ):
            return None
        whole = settings.temperatures, settings.checkpoint, settings.callback, settings.partition
        if any(each is not None for each in (*whole, settings.start)) or not step_width(model):
            return None
        if isinstance(evidence, Tensor) and is_transformed(evidence):  # its lengths cannot be read
            return None
        sequences = cls.of_any(model, evidence)
        return sequences if sequences.lengths.any() else None

    @classmethod
    def of_any(cls, model: Model, evidence: Evidence) -> Self:
        """Each ends at the last step that it says something about, unless it knows its length."""
        model._check_unchanged()
        width = step_width(model) or len(model.cardinalities)
        sizes, steps = (
            model._structure.network.cardinalities[:width],
            len(model.cardinalities) // width,
        )
        is_hard = isinstance(evidence, Tensor | np.ndarray)
        values = checked_rows(model, evidence) if is_hard else log_likelihoods(model, evidence)  # type: ignore[arg-type]
        shape = broadcast(values.shape[:-1], model.batch_shape, "the evidence")
        values = values.expand(*shape, -1).reshape(shape.numel(), steps, -1)
        if isinstance(evidence, LogLikelihood) and evidence._lengths is not None:
            lengths = evidence._lengths.expand(shape).flatten()
        else:
            is_seen = (values != -is_hard).any(2)
            lengths = (is_seen * torch.arange(1, steps + 1, device=values.device)).amax(1)
        tables = [_flattened(table, shape) for table in Table.all_of(model)]
        return cls(sizes, tables, values, lengths.cpu(), shape)

    @property
    def steps(self) -> int:
        return self.evidence.shape[1]

    @property
    def score_dtype(self) -> torch.dtype:
        dtypes = (table.values.dtype for table in self.tables)
        return functools.reduce(torch.promote_types, dtypes, torch.float32)

    @property
    def is_hard(self) -> bool:
        return not self.evidence.is_floating_point()

    @functools.cached_property
    def state_starts(self) -> Array:
        """Within a step."""
        return boundaries(self.sizes)

    @property
    def observed_states(self) -> Tensor:
        """(rows, states of all steps): flags those that the evidence speaks of."""
        if not self.is_hard:
            return self.evidence.flatten(1) != 0
        seen = (self.evidence >= 0).split(1, 2)
        spread = (each.expand(-1, -1, size) for each, size in zip(seen, self.sizes, strict=True))
        return torch.cat([*spread], 2).flatten(1)

    def of_rows(self, rows: Tensor, steps: int) -> "Sequences":
        """With only their first steps."""
        last, rows = steps * len(self.sizes), rows.to(self.evidence.device)
        tables = (
            each.where(each.owners < last) if steps < self.steps else each for each in self.tables
        )
        return replace(
            self,
            tables=[table.of_rows(rows) for table in tables if len(table.owners)],
            evidence=self.evidence[:, :steps].index_select(0, rows),
            lengths=self.lengths[rows.cpu()],
            shape=rows.shape,
        )

    def in_float64(self) -> "Sequences":
        """Its tables, beside the evidence."""
        device = self.evidence.device
        moved = {id(each.values): each.values.to(device).double() for each in self.tables}
        return replace(
            self, tables=[each._replace(values=moved[id(each.values)]) for each in self.tables]
        )

    def shaped(self, values: Tensor) -> Tensor:
        return values.reshape((*self.shape, *values.shape[1:]))


def _flattened(table: Table, shape: torch.Size) -> Table:
    if not table.batch_shape:
        return table
    own = table.values.shape[len(table.batch_shape) :]
    return table._replace(values=table.values.expand(*shape, *own).reshape(-1, *own))
