"""Permuting the variables of a large table, which takes more time than multiplying it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._planning.exact.tree import Scope

# Kernels take 25 axes on CUDA and 16 on ROCm: these, the models, and a row.
_MOST_AXES = 14 if torch.version.hip else 23
_LARGE, _SHORT_RUN, _ROW = 2**15, 16, 512  # cells


def reorder(values: Tensor, scope: Scope, target: Scope, sizes: Sequence[int]) -> Tensor:
    """(models, cells) laid out by `scope`, as laid out by `target`."""
    if scope == target:
        return values
    if values.requires_grad:
        return _Reorder.apply(values, scope, target, sizes)
    # Variables that stay adjacent move as one axis.
    place = {variable: number for number, variable in enumerate(scope)}
    runs: list[list[int]] = []
    for variable in target:
        if runs and place[runs[-1][-1]] + 1 == place[variable]:
            runs[-1].append(variable)
        else:
            runs.append([variable])
    if len(runs) > _MOST_AXES:
        ready = [v for run in runs[: _MOST_AXES // 2 - 1] for v in run]
        halfway = (*ready, *(v for v in scope if v not in ready))
        if halfway != scope:
            return reorder(reorder(values, scope, halfway, sizes), halfway, target, sizes)

    values = values.contiguous()
    models, cells = values.shape
    shape = [math.prod(sizes[v] for v in run) for run in runs]
    strides = [math.prod(sizes[v] for v in scope[place[run[-1]] + 1 :]) for run in runs]
    if cells < _LARGE or shape[-1] >= _SHORT_RUN or values.device.type != "cpu":
        return values.as_strided((models, *shape), (cells, *strides)).reshape(models, cells)
    # A strided copy crawls when its inner axes are short, so those become one gathered row.
    row = np.zeros(1, np.int64)
    while shape and len(row) * shape[-1] <= _ROW * _SHORT_RUN and len(row) < _ROW:
        row = (np.arange(shape.pop())[:, None] * strides.pop() + row).flatten()
    windows = values.as_strided((models, *shape, int(row[-1]) + 1), (cells, *strides, 1))
    return windows.gather(-1, torch.from_numpy(row).expand(models, *shape, -1)).view(models, cells)


class _Reorder(torch.autograd.Function):
    """Autograd's own rule for overlapping windows would take memory quadratic in the table."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, scope: Scope, target: Scope, sizes: Any) -> Tensor:
        ctx.inverse = target, scope, sizes
        return reorder(values.detach(), scope, target, sizes)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return reorder(gradient, *ctx.inverse), None, None, None
