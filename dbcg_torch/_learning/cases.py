"""The data of a fit: its rows with their weights, a piece at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from .._model.evidence import Evidence
from .._model.frames import frame_states, label_of, row_labels
from .._model.model import Model
from .._model.tensors import as_floats, is_frame
from .._runtime.ranks import Ranks
from .._sequences.sequences import Sequences

_PIECE_BYTES = 6e7  # larger pieces leave the cache, and are no quicker
_LOOKED_AT = 2**22  # entries of the evidence at a time
_BYTES_PER_CELL = 32  # its value, its belief, and their copies


@dataclass(frozen=True, eq=False)
class Cases:
    """A network that is not over time has sequences of one step."""

    sequences: Sequences
    weights: Tensor  # (rows,), in float64 on the CPU
    pieces: Sequence[Tensor]  # of the rows that count and that are this rank's, from the longest
    labels: Any

    @classmethod
    def of(cls, model: Model, data: Evidence, weights: Any, ranks: Ranks, memory: float) -> Self:
        sequences = Sequences.of_any(model, _compact(model, data))
        sequences = replace(sequences, evidence=sequences.evidence.detach())
        weights = _checked_weights(weights, sequences.shape)
        counted = (weights > 0) & (sequences.lengths > 0)
        if not counted.any():
            raise InputError("the data has no row with an observation and a positive weight")
        rows = counted.nonzero()[:, 0]
        rows = rows[sequences.lengths[rows].argsort(descending=True, stable=True)]
        rows = rows[ranks.rank :: ranks.size]
        cells = model._cells + sequences.lengths[rows] * int(sequences.sizes.sum())
        numbers = cells.cumsum(0) * _BYTES_PER_CELL // int(min(_PIECE_BYTES, memory / 4) + 1)
        pieces = (
            rows.split(numbers.unique_consecutive(return_counts=True)[1].tolist())
            if len(rows)
            else ()
        )
        return cls(sequences, weights, pieces, row_labels(model, data))

    def label(self, row: int) -> Any:
        return label_of(self.labels, row)

    def hidden_nodes(self) -> list[int]:
        """Those that no row says anything about."""
        sequences, seen = self.sequences, np.zeros(len(self.sequences.sizes), bool)
        for some in sequences.evidence.split(1 + _LOOKED_AT // sequences.evidence[0].numel()):
            flags = (some != -sequences.is_hard).any(0).any(0).cpu().numpy()
            seen |= (
                flags
                if sequences.is_hard
                else np.logical_or.reduceat(flags, sequences.state_starts[:-1])
            )
        return np.flatnonzero(~seen).tolist()


def _compact(model: Model, data: Evidence) -> Evidence:
    """As state indices where it can be, since likelihoods take many times the memory."""
    if is_frame(data):
        return frame_states(model, data)
    is_listed = (
        isinstance(data, Sequence) and data and all(isinstance(row, Mapping) for row in data)
    )
    if not is_listed or any(not isinstance(state, str) for row in data for state in row.values()):  # type: ignore[union-attr]
        return data
    states = np.full((len(data), len(model.cardinalities)), -1)  # type: ignore[arg-type]
    for number, row in enumerate(data):  # type: ignore[arg-type]
        for key, name in row.items():
            variable = model._names.index(key)
            states[number, variable] = model._states_of(variable).index(name)
    return torch.from_numpy(states)


def _checked_weights(given: Any, shape: torch.Size) -> Tensor:
    if given is None:
        return torch.ones(shape.numel(), dtype=torch.float64, device="cpu")
    weights = as_floats(given, "the weights").detach().cpu().double()
    if weights.shape != shape:
        raise InputError(
            f"the weights have shape {tuple(weights.shape)}, and the rows {tuple(shape)}"
        )
    if not (weights.isfinite() & (weights >= 0)).all():
        raise InputError("a weight is negative, infinite or NaN")
    return weights.flatten()
