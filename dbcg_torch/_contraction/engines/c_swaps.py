"""Calls the swaps of the compiled CPU engine."""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array
from ..._model.network import Network
from ..._planning.stages.swaps import plan_swaps
from .c_engine import call, record, table_arrays
from .job import Job


class CompiledSwapper:
    def __init__(self, network: Network) -> None:
        self._tables = table_arrays(network, np.arange(len(network.scopes)))
        lists = plan_swaps(network)[: 2 if network.labels is None else 4]
        self._lists = [a.astype(np.int32) for each in lists for a in (each.bounds, each.values)]
        self._active, self._sizes = (
            array.astype(np.int32) for array in (network.variables, network.cardinalities)
        )
        nulls = [None] * (8 - len(self._lists))
        self._record = record(*self._tables, len(network.scopes), *self._lists, *nulls, self._sizes)

    def __call__(
        self, values: Tensor, states: Tensor, pairs: Array, generator: torch.Generator
    ) -> None:
        job, pairs = Job(values, states, generator), np.ascontiguousarray(pairs, np.int64)
        call("swap", job, self._active, self._record, pairs, len(pairs))
