"""The sum of the cells that joint states pick from some tables."""

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, index_on

_CACHED_CELLS = 2**17  # that are picked at a time on a CPU


def summed_cells(
    part: Tensor, states: Tensor, reader: tuple[Array, Array, Array], dtype: torch.dtype
) -> Tensor:
    """`part` is (*batch, cells) and `states` (..., variables). Their leading axes broadcast."""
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
        flat.index_select(0, each.flatten()).view(each.shape).sum(0, dtype=dtype) for each in cells
    ]
    return torch.cat(sums).view(shape)
