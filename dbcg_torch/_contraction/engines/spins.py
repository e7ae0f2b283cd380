"""Pairwise tables over binary variables, as couplings and fields on spins of ±1."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import index_on
from ..._planning.stages.sites import Sites
from ..cells import add_columns


class Ising(NamedTuple):
    """The unary tables stay as they are, since they may hold zeros."""

    couplings: Tensor  # (models, links)
    fields: Tensor  # (models, sites)
    constants: Tensor  # (models,), in float64


class IsingReader:
    def __init__(self, sites: Sites, device: torch.device) -> None:
        self._sites, self._owners = sites, index_on(device, sites.owners)
        down, across = sites.strides, sites.neighbour_strides
        self._cells = index_on(
            device, sites.starts + np.stack([0 * down, across, down, down + across])
        )

    def __call__(self, values: Tensor) -> Ising:
        entries = values.gather(1, self._cells.view(1, -1).expand(len(values), -1))
        low_low, low_high, high_low, high_high = entries.chunk(4, 1)
        low, high = low_low + low_high, high_low + high_high
        fields = values.new_zeros(len(values), len(self._sites.variables))
        add_columns(fields, self._owners, (high - low) / 4)
        constants = (high + low).sum(1, dtype=torch.float64) / 8 + values[:, self._sites.constant]
        return Ising((low_low + high_high - low_high - high_low) / 4, fields, constants)
