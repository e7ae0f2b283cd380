"""Calls the swaps of the compiled CPU engine."""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array, Ragged
from ..._model.network import Network
from ..._planning.stages.swaps import are_links, plan_swaps
from .c_engine import call, record, table_fields
from .job import Job


class CompiledSwapper:
    def __init__(self, network: Network) -> None:
        self._tables = table_fields(network, np.arange(len(network.scopes)))
        tables_of, totals_of, *names = plan_swaps(network)
        most = 2 * int(tables_of.lengths.max())
        is_link = are_links(network)[tables_of.values]
        links, scopes = tables_of.where(is_link), network.scopes
        neighbours = Ragged(scopes.sums(scopes.values)[links.values] - links.owners, links.bounds)
        lists = [tables_of.where(~is_link), totals_of, links, neighbours]
        lists += [] if network.labels is None else names
        self._lists = [a.astype(np.int32) for each in lists for a in (each.bounds, each.values)]
        self._active, self._sizes = (
            array.astype(np.int32) for array in (network.variables, network.cardinalities)
        )
        nulls = [None] * (12 - len(self._lists))
        self._record = record(*self._tables, *self._lists, *nulls, self._sizes, most)

    def __call__(
        self, values: Tensor, states: Tensor, pairs: Array, generator: torch.Generator
    ) -> None:
        job, pairs = Job(values, states, generator), np.ascontiguousarray(pairs, np.int64)
        call("swap", job, self._active, self._record, pairs, len(pairs))
