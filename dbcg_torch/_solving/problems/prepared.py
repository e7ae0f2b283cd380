"""The tables that a problem is posed on."""

from typing import Any, NamedTuple

from torch import Tensor

from ..._model.decomposition import Decomposition


class Prepared(NamedTuple):
    decomposition: Decomposition
    parts: list[Tensor]  # the log values of its tables, (*batch, cells), the evidence first
    impossible: Tensor | None  # the rows of the answer to mark, if that is asked for
    labels: Any  # what names the rows of the evidence, if anything does
