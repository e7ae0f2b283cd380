"""The sum of the cells that joint states pick from some tables."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, index_on

_CACHED_CELLS = 2**17  # that are picked at a time on a CPU


@dataclass(frozen=True)
class Groups:
    """The graphs that have a score each, or else the whole model."""

    graphs: Array | None  # of each variable
    dtype: torch.dtype

    @property
    def count(self) -> int:
        return 1 if self.graphs is None else int(self.graphs.max()) + 1

    def sums(self, terms: Tensor, variables: Array) -> Tensor:
        """Along the first axis, of tables over (arity, tables) variables."""
        if self.graphs is None:
            return terms.sum(0, keepdim=True, dtype=self.dtype)
        owners = index_on(terms.device, self.graphs[variables[0]])
        zeros = terms.new_zeros(self.count, *terms.shape[1:], dtype=self.dtype)
        return zeros.index_put((owners,), terms.to(self.dtype), accumulate=True)


def summed_cells(
    part: Tensor, states: Tensor, reader: tuple[Array, Array, Array], groups: Groups
) -> Tensor:
    """`part` is (*batch, cells) and `states` (..., variables). Their leading axes broadcast, and
    the result has the groups after them.
    """
    device, shape = states.device, np.broadcast_shapes(part.shape[:-1], states.shape[:-1])
    index = torch.int32 if part.numel() < 2**31 else torch.int64
    starts, variables, strides = (index_on(device, each).to(index) for each in reader)
    origins = torch.arange(0, part.numel(), part.shape[-1], dtype=index, device=device)
    origins, flat = origins.view(part.shape[:-1]).expand(shape).flatten(), part.flatten()
    # With the variables first, each is read as one run of memory.
    columns = states.expand(*shape, -1).reshape(-1, states.shape[-1]).T.to(index)
    size = _CACHED_CELLS // len(starts) + 16 if device.type == "cpu" else len(origins)
    cells = []
    for some, own in zip(columns.split(size, 1), origins.split(size), strict=True):
        some, places = some.contiguous(), starts[:, None] + own
        for members, stride in zip(variables, strides, strict=True):
            places = torch.addcmul(places, some.index_select(0, members), stride[:, None])
        cells.append(places)
    if flat.requires_grad:  # each pick would otherwise get a whole gradient of its own
        cells = [torch.cat(cells, 1)]
    sums = [
        groups.sums(flat.index_select(0, each.flatten()).view(each.shape), reader[1])
        for each in cells
    ]
    return torch.cat(sums, 1).T.reshape(*shape, groups.count)
