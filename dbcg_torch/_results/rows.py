"""What names the rows of a batch of answers, in frames and in files."""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._arrays import Array
from .._formats.reports import Labels
from .._model.frames import label_of

if TYPE_CHECKING:
    import pandas


class Rows(NamedTuple):
    """Rows are numbered flat. `batch` names a model, the same at each temperature."""

    shape: torch.Size
    evidence_index: Any
    temperatures: Tensor | None = None  # of the first axis

    def labels(self) -> Labels:
        return [self.label(row) for row in range(self.shape.numel())]

    def label(self, row: int) -> dict[str, Any]:
        (temperature, model), label = divmod(row, self._models.numel()), {}
        if self.temperatures is not None:
            label["temperature"] = float(self.temperatures[temperature])
        if self._models:
            label["batch"] = label_of(self.evidence_index, model)
        return label

    def frame(self, columns: dict[str, Any], rows: Array) -> "pandas.DataFrame":
        """`rows` has the row of the batch that each line is about."""
        import pandas

        frame, (temperature, model) = pandas.DataFrame(columns), divmod(rows, self._models.numel())
        if (index := self.evidence_index) is not None:
            index = index if isinstance(index, pandas.Index) else pandas.Index(index)
            frame.index = index.take(model % len(index))
            frame.insert(0, "batch", frame.index.to_flat_index())
        elif self._models:
            frame.insert(0, "batch", model)
        if self.temperatures is not None:
            frame.insert(0, "temperature", self.temperatures.cpu().double().numpy()[temperature])
        return frame

    @property
    def _models(self) -> torch.Size:
        return self.shape[self.temperatures is not None :]
