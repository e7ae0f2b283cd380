"""The option `temperatures`, as one more batch axis.

Users see that axis first, in their own order. A problem's rows have it last, from hot to cold, so
that each model's temperatures are consecutive rows, which one annealing run passes in turn.
"""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, Array, index_on
from ..._runtime.transforms import as_array
from .prepared import Prepared


def tempered(prepared: Prepared, temperatures: Tensor | None) -> Prepared:
    """The tables divided by each temperature. The evidence, which is the first part, is not."""
    if temperatures is None:
        return prepared
    (evidence, *tables), impossible = prepared.parts, prepared.impossible
    divisors = temperatures.view(-1, *[1] * evidence.dim())

    def divided(part: Tensor) -> Tensor:
        zero = part < IMPOSSIBLE  # it would make a temperature's gradient NaN
        return (part.masked_fill(zero, 0) / divisors.to(part)).masked_fill(zero, -torch.inf)

    return prepared._replace(
        parts=[evidence[None], *map(divided, tables)],
        impossible=None
        if impossible is None
        else impossible.expand(len(divisors), *impossible.shape),
    )


@dataclass(frozen=True, eq=False)
class Batch:
    """The batch axes that the user sees, and the rows of a problem that they are flattened to."""

    shape: torch.Size
    stops: Array = field(default_factory=lambda: np.ones(1))  # of a model's rows, rising to 1
    _axis: int | None = None  # of the temperatures; `torch.vmap` puts others before it
    _hot_first: Array | None = None

    @classmethod
    def of(cls, shape: tuple[int, ...], axes: int, temperatures: Tensor | None) -> "Batch":
        """The last so many `axes` are those that were prepared."""
        if temperatures is None:
            return cls(torch.Size(shape))
        given = as_array(temperatures.detach().cpu().double())
        order = np.argsort(-given, kind="stable")
        return cls(torch.Size(shape), given.min() / given[order], len(shape) - axes, order)

    @property
    def rows_per_model(self) -> int:
        return len(self.stops)

    @property
    def models(self) -> torch.Size:
        """The axes without the temperatures'."""
        return torch.Size(size for axis, size in enumerate(self.shape) if axis != self._axis)

    def of_rows(self, count: int) -> "Batch":
        """Some whole models, as plain rows."""
        return Batch(torch.Size([count]), self.stops)

    def of_models(self, count: int) -> "Batch":
        """So many along one axis, at the same temperatures."""
        if self._axis is None:
            return self.of_rows(count)
        return Batch(torch.Size([len(self.stops), count]), self.stops, 0, self._hot_first)

    def flat(self, part: Tensor) -> Tensor:
        """(*shape, cells) as (rows, cells), or (1, cells) if all rows share it."""
        if part.shape[:-1].numel() > 1:
            part = part.expand(*self.shape, -1)
            if self._axis is not None and self._hot_first is not None:
                order = index_on(part.device, self._hot_first)
                part = part.movedim(self._axis, -2).index_select(-2, order)
        return part.reshape(-1, part.shape[-1])

    def shaped(self, values: Tensor) -> Tensor:
        """(rows, ...) as (*shape, ...)."""
        if self._axis is None or self._hot_first is None:
            return values.reshape((*self.shape, *values.shape[1:]))
        last, places = len(self.shape) - 1, index_on(values.device, np.argsort(self._hot_first))
        values = values.reshape((*self.models, len(places), *values.shape[1:]))
        return values.movedim(last, self._axis).index_select(self._axis, places)
