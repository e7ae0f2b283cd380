"""Ways to multiply large tables: fast within a range, always right, and with max for sum."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._arrays import LOG_ZERO, Array
from ..cells import DIFFERENTIABLE_RANGE, expand_runs, positive_range

_RANGE = 690.0  # float64 holds e^-708 to e^709


class OutOfRange(Exception):
    """A product could lose entries in linear space."""


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers with the models first. Linear ones are worth `values * exp(shift)`.

    The logs of their positive entries provably lie in [low, high], so no entry is ever lost.
    """

    values: Tensor
    shift: Tensor  # (models,)
    low: float = 0.0
    high: float = 0.0

    def holding(self, values: Tensor) -> "Table":
        return replace(self, values=values)


class Linear:
    """Matrix products in float64."""

    def leaves(self, log_values: Tensor, sizes: Array) -> list[Table]:
        """Splits (models, cells) log values into tables."""
        low, high = positive_range(log_values.detach(), sizes)
        shift = (low + high) / 2
        spreads = (high - shift).amax(0).tolist() if sizes.max() > 1 else [0.0] * len(sizes)
        if max(spreads) > _range_for(log_values):
            raise OutOfRange
        parts = (log_values - expand_runs(shift, sizes)).exp().split(sizes.tolist(), 1)
        return [Table(v, s, -r, r) for v, s, r in zip(parts, shift.T, spreads, strict=True)]

    def product(self, a: Table, b: Table, batch_last: bool) -> Table:
        """(models, batch, i, k) times (models, batch, k, j)."""
        terms = a.values.shape[3]
        a, b = self._in_range(a, b, terms)
        if batch_last:
            x, y = a.values.permute(3, 0, 2, 1)[:, :, :, None], b.values.permute(2, 0, 3, 1)
            values = x[0] * y[0, :, None]
            for term in range(1, terms):
                values.addcmul_(x[term], y[term, :, None])
            values = values.permute(0, 3, 1, 2)
        else:
            values = a.values * b.values if terms == 1 else a.values @ b.values
        return Table(values, a.shift + b.shift, a.low + b.low, a.high + b.high + math.log(terms))

    def normalised(self, a: Table, b: Table) -> Tensor:
        """The elementwise product, scaled to sum to 1 along the last axis where it can."""
        a, b = self._in_range(a, b, a.values.shape[-1])
        weights = a.values * b.values
        total = weights.sum(-1, keepdim=True)
        return weights / total.where(total > 0, 1)

    def log(self, table: Table) -> Tensor:
        values = table.values.flatten()
        return (values.where(values > 0, 1).log() + table.shift).where(values > 0, LOG_ZERO)

    def one(self, like: Table) -> Table:
        return Table(torch.ones_like(like.values), torch.zeros_like(like.shift))

    def _in_range(self, a: Table, b: Table, terms: int) -> tuple[Table, Table]:
        def fits(a: Table, b: Table) -> bool:
            bound = _range_for(a.values, b.values)
            return a.low + b.low > -bound and a.high + b.high + math.log(terms) < bound

        # The bounds grow looser with every product; measuring tightens them.
        if not fits(a, b):
            a, b = _centred(a), _centred(b)
        if not fits(a, b):
            raise OutOfRange
        return a, b


def _range_for(*tensors: Tensor) -> float:
    return DIFFERENTIABLE_RANGE if any(tensor.requires_grad for tensor in tensors) else _RANGE


def _centred(table: Table) -> Table:
    plain = table.values.detach()
    axes = tuple(range(1, plain.dim()))
    high = plain.amax(axes).log()
    low = plain.where(plain > 0, math.inf).amin(axes).log()
    centre = ((high + low) / 2).nan_to_num(0.0)  # NaN where a table is all zeros
    spread = float((high - centre).clamp(min=0).max())
    scale = (-centre).exp().view(-1, *[1] * len(axes))
    return Table(table.values * scale, table.shift + centre, -spread, spread)


class Logarithmic:
    """Log-sum-exp. Several times slower, with no limit on range."""

    _over_terms: Any = staticmethod(torch.logsumexp)
    _add: Any = staticmethod(torch.logaddexp)

    def leaves(self, log_values: Tensor, sizes: Array) -> list[Table]:
        unused = log_values.new_zeros(len(log_values))
        return [Table(part, unused) for part in log_values.split(sizes.tolist(), 1)]

    def product(self, a: Table, b: Table, batch_last: bool) -> Table:
        x, y = a.values[..., None], b.values[:, :, None]
        terms = max(1, 2**20 // (x[:, :, :, 0].numel() * y.shape[4]))  # bounds the temporary
        total = None
        for some_x, some_y in zip(x.split(terms, 3), y.split(terms, 3), strict=True):
            sums = some_x + some_y
            part = self._over_terms(sums, 3) if some_x.shape[3] > 1 else sums[:, :, :, 0]
            total = part if total is None else self._add(total, part)
        assert total is not None
        return a.holding(total)

    def normalised(self, a: Table, b: Table) -> Tensor:
        return (a.values + b.values).softmax(-1)

    def log(self, table: Table) -> Tensor:
        return table.values.flatten().clamp(min=LOG_ZERO)

    def one(self, like: Table) -> Table:
        return like.holding(torch.zeros_like(like.values))


class Tropical(Logarithmic):
    _over_terms, _add = staticmethod(torch.amax), staticmethod(torch.maximum)

    def normalised(self, a: Table, b: Table) -> Tensor:
        return a.values + b.values
