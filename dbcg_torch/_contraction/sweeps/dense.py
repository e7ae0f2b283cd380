"""A coupling as one matrix product of states with weights.

Each side is coded as a constant 1 followed by an indicator for every state but the first, so that
binary variables take one entry and not two.
"""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array, index_on, owners, positions
from ..._planning.stages.coupling import Coupling
from ..cells import add_at, add_columns


class _Side:
    def __init__(self, variables: Array, cardinalities: Array, device: torch.device) -> None:
        sizes = cardinalities[variables]
        self.order = np.argsort(
            positions(sizes) > 0, kind="stable"
        )  # first states, then the others
        self._count, self._binary = len(variables), bool((sizes == 2).all())
        self._owner = index_on(device, owners(sizes - 1))
        self._variable = index_on(device, np.repeat(variables, sizes - 1))
        self._state = index_on(device, 1 + positions(sizes - 1)[:, None]).int()

    def indicators(self, states: Tensor) -> Tensor:
        rows = states.index_select(0, self._variable)
        return rows if self._binary else rows == self._state

    def contrast(self, table: Tensor, axis: int) -> Tensor:
        """Log values by state, to weights on the code."""
        first, rest = table.tensor_split([self._count], axis)
        base = first if self._binary else first.index_select(axis, self._owner)
        return torch.cat([first.sum(axis, keepdim=True), rest - base], axis)

    def joint(self, moments: Tensor, axis: int) -> Tensor:
        """Means of the code, to probabilities by state."""
        total, rest = moments.tensor_split([1], axis)
        if self._binary:
            return torch.cat([total - rest, rest], axis)
        first = total.repeat_interleave(self._count, axis)
        return torch.cat([add_at(first, axis, self._owner, -rest), rest], axis)


class Dense:
    """A coupling on a device."""

    def __init__(self, coupling: Coupling, cardinalities: Array, device: torch.device) -> None:
        self.tables = coupling.tables
        self._free = _Side(coupling.free, cardinalities, device)
        self._given = _Side(coupling.given, cardinalities, device)
        places = np.ix_(self._free.order, self._given.order)
        cells, watched = coupling.cells[places], coupling.watched[places].ravel()
        self._layout, self._cells = cells, index_on(device, cells.clip(min=0))
        self._present = None if (cells >= 0).all() else index_on(device, cells >= 0).bool()
        self.watched = bool(watched.any())
        self._reported = None if watched.all() else index_on(device, np.flatnonzero(watched))

    def mirrors(self, other: "Dense") -> bool:
        """Whether its weights are the other's transposed, as for the two layers of an RBM."""
        return self._layout.shape == other._layout.T.shape and bool(
            (self._layout == other._layout.T).all()
        )

    def weights(self, values: Tensor) -> Tensor:
        """(models, free code, given code)"""
        tables = values.gather(1, self._cells.view(1, -1).expand(len(values), -1))
        tables = tables.view(-1, *self._cells.shape)
        tables = tables if self._present is None else tables.where(self._present, 0)
        return self._given.contrast(self._free.contrast(tables, 1), 2)

    def code(self, states: Tensor, dtype: torch.dtype) -> Tensor:
        """Of the given variables, (code, chains)."""
        return _with_constant(self._given.indicators(states), dtype)

    def fields(self, weights: Tensor, code: Tensor) -> Tensor:
        """(free code, chains). Row 0 is what they add whatever the free variables' states."""
        product = _product(weights, _grouped(code, len(weights)))
        return product.transpose(0, 1).reshape(-1, code.shape[1]).contiguous()

    def scores(self, weights: Tensor, states: Tensor) -> Tensor:
        fields = self.fields(weights, self.code(states, weights.dtype))
        free = _with_constant(self._free.indicators(states), weights.dtype)
        return fields.mul_(free).sum(0, dtype=torch.float64)

    def add_beliefs(self, beliefs: list[Tensor], codes: list[Tensor], total: Tensor) -> None:
        """From some updates' beliefs of the free code, and their codes, to (groups, cells)."""
        free, given = (
            torch.cat([_grouped(t, len(total)) for t in side], 2) for side in (beliefs, codes)
        )
        moments = _product(free, given.mT)
        joint = self._given.joint(self._free.joint(moments, 1), 2).clamp_(min=0).flatten(1)
        cells = self._cells.view(-1)
        if self._reported is not None:
            joint, cells = joint.index_select(1, self._reported), cells[self._reported]
        add_columns(total, cells, joint.double())


def _product(left: Tensor, right: Tensor) -> Tensor:
    """A user's choice of TF32 or bfloat16 for products would bias the chains."""
    if left.dtype == torch.float32 and _is_precision_reduced(left.device):
        return torch.bmm(left.double(), right.double()).float()
    return torch.bmm(left, right)


def _is_precision_reduced(device: torch.device) -> bool:
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    try:
        return backend.matmul.fp32_precision not in ("ieee", "none")
    except AttributeError:  # before torch 2.9
        return torch.get_float32_matmul_precision() != "highest"


def _with_constant(indicators: Tensor, dtype: torch.dtype) -> Tensor:
    code = indicators.new_ones(1 + len(indicators), indicators.shape[1], dtype=dtype)
    code[1:] = indicators
    return code


def _grouped(columns: Tensor, groups: int) -> Tensor:
    """(rows, chains) as (groups, rows, chains in each)."""
    return columns.view(len(columns), groups, -1).transpose(0, 1)
