"""Steps that multiply a vector by a table of two variables, as along a chain or a tree.

A table that many steps share is read once, and its belief is one product over all of them.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, index_on
from .cells import add_at

_SAFE = math.exp(-640)  # terms below e^-708 are lost, and do not matter beside a sum of this size


class MatrixShape:
    """The distinct matrices of one shape: `cells` is (matrices, kept states, summed states)."""

    def __init__(
        self, starts: Array, flipped: Array, shape: tuple[int, int], device: torch.device
    ) -> None:
        """Takes each step's table, and whether the summed variable is its slower one."""
        distinct, self.of_step = np.unique(2 * starts + flipped, return_inverse=True)
        kept, summed = np.ogrid[: shape[0], : shape[1]]
        layouts = np.stack([kept * shape[1] + summed, summed * shape[0] + kept])
        self.cells = index_on(device, distinct[:, None, None] // 2 + layouts[distinct % 2])
        self.shared = 8 * len(distinct) <= len(starts)


class Product(NamedTuple):
    """What a level keeps of its forward pass. The last two are None if it ran in log space."""

    sums: Tensor  # (steps, summed states, models)
    vectors: Tensor | None
    results: Tensor | None  # (steps, kept states, models)


class Matrices:
    """One shape's matrices for one pass. Their last axis has one entry if the models agree."""

    def __init__(self, shape: MatrixShape, values: Tensor) -> None:
        self._shape, self._models = shape, len(values)
        logs = values.gather(1, shape.cells.view(1, -1).expand(len(values), -1))
        if not values.requires_grad and torch.equal(logs[1:], logs[:-1]):
            logs = logs[:1]
        self._logs = logs.T.reshape(*shape.cells.shape, -1)
        self._peaks = self._logs.detach().amax(2)
        self._scaled = (self._logs - self._peaks[:, :, None]).exp()
        self._outer: list[tuple[Tensor, Tensor, Tensor]] = []
        self._joint: Tensor | None = None

    def forward(self, which: Tensor, sums: Tensor, maximise: bool) -> tuple[Tensor, Product]:
        """The messages, (steps, kept states, models)."""
        if maximise:
            logs = self._logs.index_select(0, which)
            return (logs + sums[:, None]).amax(2), Product(sums, None, None)
        peak = sums.detach().amax(1, keepdim=True)
        vectors = (sums - peak).exp_()
        results = _times(self._scaled.index_select(0, which), vectors)
        if float(results.detach().min()) < _SAFE:
            return self._terms(which, sums).logsumexp(2), Product(sums, None, None)
        messages = results.log().add_(peak).add_(self._peaks.index_select(0, which))
        return messages, Product(sums, vectors, results)

    def backward(self, which: Tensor, product: Product, above: Tensor, tables: bool) -> Tensor:
        """The beliefs of the summed variables from those of the kept ones."""
        sums, vectors, results = product
        if vectors is None or results is None:
            joint = self._terms(which, sums).softmax(2) * above[:, :, None]
            if tables:
                if self._joint is None:
                    self._joint = joint.new_zeros(len(self._logs), *joint.shape[1:])
                add_at(self._joint, 0, which, joint)
            return joint.sum(1)
        ratios = above / results
        if tables:
            self._outer.append((which, ratios, vectors))
        return vectors * _times(self._scaled.index_select(0, which).transpose(1, 2), ratios)

    def add_beliefs(self, total: Tensor) -> None:
        """Adds the tables' beliefs from all calls of `backward` to (cells, models)."""
        beliefs = total.new_zeros(*self._shape.cells.shape, self._models)
        if self._outer:
            which, ratios, vectors = map(torch.cat, zip(*self._outer, strict=True))
            if self._shape.shared:
                own = [which == number for number in range(len(beliefs))]
                sums = [ratios[at].permute(2, 1, 0) @ vectors[at].permute(2, 0, 1) for at in own]
                beliefs = torch.stack(sums).permute(0, 2, 3, 1)
            else:
                add_at(beliefs, 0, which, ratios[:, :, None] * vectors[:, None])
            beliefs = beliefs * self._scaled
        if self._joint is not None:
            beliefs = beliefs + self._joint
        add_at(total, 0, self._shape.cells.flatten(), beliefs.reshape(-1, self._models))
        self._outer, self._joint = [], None

    def logits(self, which: Tensor, product: Product, kept: Tensor) -> Tensor:
        """Of the summed variables, (steps, states, chains), given the others, (steps, chains)."""
        count = kept.shape[1]
        model = torch.arange(count, device=kept.device) // (count // self._models)
        logs = self._logs[which[:, None], kept, :, model % self._logs.shape[3]]
        return logs.mT + product.sums.index_select(2, model)

    def _terms(self, which: Tensor, sums: Tensor) -> Tensor:
        return self._logs.index_select(0, which) + sums[:, None]


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    if matrices.shape[3] == 1:
        return torch.bmm(matrices[..., 0], vectors)
    return (matrices * vectors[:, None]).sum(2)
