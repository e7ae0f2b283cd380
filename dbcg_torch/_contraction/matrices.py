"""Steps that multiply a vector by a table of two variables, as along a chain or a tree.

A table that many steps share is read once, and its belief is one product over all of them.
"""

import functools
import math
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE, Array, index_on
from .cells import DIFFERENTIABLE_RANGE, add_at, add_columns

_SAFE = 640.0  # terms below e^-708 are lost, and do not matter beside a sum of e^-640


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
        self.tables = [divmod(key, 2) for key in distinct.tolist()]
        self.span = slice(int(starts.min()), int(starts.max()) + shape[0] * shape[1])
        self.shared = 8 * len(distinct) <= len(starts)


class Product(NamedTuple):
    """What a level keeps of its forward pass. Without results, the vectors are logs."""

    vectors: Tensor  # (steps, summed states, models)
    results: Tensor | None  # (steps, kept states, models)


class Matrices:
    """One shape's matrices for one pass. Their last axis has one entry if the models agree."""

    def __init__(self, shape: MatrixShape, values: Tensor) -> None:
        self._shape, self._models = shape, len(values)
        entries = values[:, shape.span]
        alike = not values.requires_grad and torch.equal(entries[1:], entries[:-1])
        logs = (values[:1] if alike else values).index_select(1, shape.cells.flatten())
        self._logs = logs.T.reshape(*shape.cells.shape, -1)
        self._peaks = self._logs.detach().amax(2)
        self._scaled = (self._logs - self._peaks[:, :, None]).exp()
        self._last: tuple[Tensor, Tensor] | None = None
        self._outer: list[tuple[Tensor, Tensor, Tensor]] = []
        self._joint: Tensor | None = None

    def forward(self, which: Tensor, sums: Tensor, maximise: bool) -> tuple[Tensor, Product]:
        """The messages, (steps, kept states, models)."""
        if maximise:
            logs = self._logs.index_select(0, which)
            return (logs + sums[:, None]).amax(2), Product(sums, None)
        peak = sums.detach().amax(1, keepdim=True)
        vectors = (sums - peak).exp_()
        results = _times(self._chosen(which), vectors)
        least = math.exp(-DIFFERENTIABLE_RANGE if results.requires_grad else -_SAFE)
        if float(results.detach().min()) < least:
            return self._terms(which, sums).logsumexp(2), Product(sums, None)
        messages = results.log().add_(peak).add_(self._peaks.index_select(0, which))
        return messages, Product(vectors, results)

    def backward(self, which: Tensor, product: Product, above: Tensor, tables: bool) -> Tensor:
        """The beliefs of the summed variables from those of the kept ones."""
        vectors, results = product
        if results is None:
            joint = self._terms(which, vectors).softmax(2) * above[:, :, None]
            if tables:
                if self._joint is None:
                    self._joint = joint.new_zeros(len(self._logs), *joint.shape[1:])
                add_at(self._joint, 0, which, joint)
            steps, size, models = vectors.shape
            places = (
                self._columns[which]
                + size * torch.arange(steps, device=which.device)[:, None, None]
            )
            shares = add_at(
                joint.new_zeros(steps * size, models), 0, places.flatten(), joint.flatten(0, 2)
            )
            return shares.view_as(vectors)
        ratios = above / results
        if tables:
            self._outer.append((which, ratios, vectors))
        return vectors * _times(self._chosen(which).transpose(1, 2), ratios)

    def add_beliefs(self, total: Tensor) -> None:
        """Adds the tables' beliefs from all calls of `backward` to (models, cells)."""
        cells = self._shape.cells.flatten()
        if self._outer:
            which, ratios, vectors = zip(*self._outer, strict=True)
            if self._shape.shared:
                numbers = torch.cat(which).tolist()
                for number in set(numbers):
                    left, right = (_by_model(side, numbers, number) for side in (ratios, vectors))
                    scaled = self._scaled[number].permute(2, 0, 1)
                    (start, flipped) = self._shape.tables[number]
                    if flipped:
                        left, right, scaled = right, left, scaled.mT
                    table = total.narrow(1, start, scaled[0].numel()).unflatten(1, scaled.shape[1:])
                    table.addcmul_(torch.bmm(left.mT, right), scaled.contiguous())
            else:
                outer = torch.cat(ratios)[:, :, None] * torch.cat(vectors)[:, None]
                beliefs = add_at(
                    outer.new_zeros(len(self._logs), *outer.shape[1:]), 0, torch.cat(which), outer
                )
                add_columns(total, cells, (beliefs * self._scaled).flatten(0, 2).T)
        if self._joint is not None:
            cells = self._shape.cells.gather(2, self._columns).flatten()
            add_columns(total, cells, self._joint.flatten(0, 2).T)
        self._outer, self._joint = [], None

    def logits(self, which: Tensor, product: Product, kept: Tensor) -> Tensor:
        """Of the summed variables, (steps, states, chains), given the others, (steps, chains)."""
        count = kept.shape[1]
        model = torch.arange(count, device=kept.device) // (count // self._models)
        logs = self._logs[which[:, None], kept, :, model % self._logs.shape[3]]
        sums = product.vectors if product.results is None else product.vectors.log()
        return logs.mT + sums.index_select(2, model)

    def _chosen(self, which: Tensor) -> Tensor:
        """Along a chain, level after level takes the same matrices."""
        if self._last is None or not torch.equal(self._last[0], which):
            self._last = which, self._scaled.index_select(0, which)
        return self._last[1]

    def _terms(self, which: Tensor, sums: Tensor) -> Tensor:
        """(steps, kept states, `_columns`, models)"""
        steps = torch.arange(len(which), device=which.device)[:, None, None]
        return self._entries.index_select(0, which) + sums[steps, self._columns[which]]

    @functools.cached_property
    def _columns(self) -> Tensor:
        """As few for each row as hold all that is not zero, which makes a count's steps quick."""
        is_possible = (self._logs > IMPOSSIBLE).any(3)
        order = is_possible.int().argsort(dim=2, descending=True, stable=True)
        return order[..., : max(1, int(is_possible.sum(2).max()))].contiguous()

    @functools.cached_property
    def _entries(self) -> Tensor:
        return self._logs.take_along_dim(self._columns[..., None], 2)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    if matrices.shape[3] == 1:
        return torch.bmm(matrices[..., 0], vectors)
    return (matrices * vectors[:, None]).sum(2)


def _by_model(levels: Sequence[Tensor], numbers: list[int], number: int) -> Tensor:
    """The steps that take one matrix, each (states, models), as (models, steps, states)."""
    steps = [step for step, matrix in zip(chain(*levels), numbers, strict=True) if matrix == number]
    return torch.cat(steps).T.contiguous().view(-1, len(steps), len(steps[0]))
