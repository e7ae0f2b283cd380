"""The messages from one bundle of tables to its variables.

Tensors are (models, ..., tables), so that the last axis is long whatever the shapes. `totals` is
(models, states): each variable's unary table plus all the log messages that it gets.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..._arrays import index_on
from ..._planning.factor_graph import Bundle
from ..cells import add_columns


class Wiring:
    """A bundle on a device."""

    def __init__(self, bundle: Bundle, device: torch.device) -> None:
        self.shape, self.place = bundle.shape, bundle.place
        self.states = [index_on(device, states) for states in bundle.states]
        self.cells = index_on(device, np.arange(math.prod(self.shape))[:, None] + bundle.starts)
        cells, is_shared = math.prod(self.shape), len(bundle.starts) == 1
        each = 2 * sum(self.shape) + (2 * math.sqrt(cells) if is_shared else cells)
        self.room = each * bundle.states[0].shape[1]  # the numbers that one model needs, roughly
        self.is_hidden = None
        if bundle.place:
            self.is_hidden = index_on(device, np.stack(bundle.is_hidden)[:, None]).bool()
        self.is_odd = None  # for each cell, if the tables might be parities
        if len(self.shape) > 2 and set(self.shape) == {2}:
            self.is_odd = index_on(device, np.indices(self.shape).sum(0).reshape(-1, 1) % 2).bool()
            self.off, self.on = torch.stack(self.states, 1).flatten(1)

    def steps(self, damping: float, like: Tensor) -> Tensor:
        """How far each message moves, (axes, 1, tables or 1). Those along a path are not damped."""
        step = like.new_full((len(self.shape), 1, 1), 1 - damping)
        return step if self.is_hidden is None else step.where(~self.is_hidden, 1)


class Sender(Protocol):
    tensors: list[Tensor]  # two that describe its tables, which models may share, and its messages

    def send(self, totals: Tensor, damping: float) -> None:
        """Replaces its messages, in `totals` too."""

    def log_z(self, totals: Tensor, beliefs: Tensor | None) -> Tensor:
        """Its terms of Bethe's log Z. Adds its tables' beliefs to (models, cells) `beliefs`."""


def sender(wiring: Wiring, values: Tensor, maximise: bool, has_beliefs: bool) -> Sender:
    """`values` is (models, cells) of the network."""
    logs = values.index_select(1, wiring.cells.flatten()).unflatten(1, wiring.cells.shape)
    logs = logs[:1] if torch.equal(logs[1:], logs[:-1]) else logs
    if wiring.is_odd is not None and not maximise and not has_beliefs:
        even, odd = logs[:, :1], logs[:, 1:2]
        if torch.equal(logs, odd.where(wiring.is_odd, even)):
            return Parities(wiring, even, odd, len(values))
    return Tables(wiring, logs, len(values), maximise)


class Tables:
    """Any tables, in linear space. A shared one multiplies the messages as a matrix."""

    def __init__(self, wiring: Wiring, logs: Tensor, models: int, maximise: bool) -> None:
        self._wiring, self._maximise, peaks = wiring, maximise, logs.amax(1, keepdim=True)
        messages = [logs.new_zeros(models, *states.shape) for states in wiring.states]
        self.tensors = [(logs - peaks).exp_(), peaks[:, 0], *messages]
        self._least = torch.finfo(logs.dtype).tiny ** 0.8  # so that a message can be subtracted

    def send(self, totals: Tensor, damping: float) -> None:
        tables, _, *messages = self.tensors
        cavities = [_exp(cavity) for cavity in self._log_cavities(totals)]
        steps = self._wiring.steps(damping, totals)
        for states, message, sums, step in zip(
            self._wiring.states, messages, self._outgoing(tables, cavities), steps, strict=True
        ):
            change = sums.clamp_(min=self._least).log_().sub_(message).mul_(step)
            message += change
            add_columns(totals, states.flatten(), change.flatten(1))

    def log_z(self, totals: Tensor, beliefs: Tensor | None) -> Tensor:
        (tables, peaks, *messages), logs = self.tensors, self._log_cavities(totals)
        edges = sum(
            (cavity + each).logsumexp(1) for cavity, each in zip(logs, messages, strict=True)
        )
        first, *others = map(_exp, logs)
        sums = (first * self._contracted(tables, others, last=True)).sum(1).clamp_(min=self._least)
        if beliefs is not None:
            outer = _outer([first / sums[:, None], *others[:-1]])
            is_shared = tables.shape[2] == 1
            joint = outer @ others[-1].mT if is_shared else _outer([outer, others[-1]])
            shares = tables * joint.view(len(joint), tables.shape[1], -1)
            add_columns(beliefs, self._wiring.cells.flatten(), shares.flatten(1))
        return (sums.log() + peaks - edges).sum(1, dtype=torch.float64)

    def _log_cavities(self, totals: Tensor) -> list[Tensor]:
        """What each variable believes without the table's own message."""
        cavities = []
        for states, message in zip(self._wiring.states, self.tensors[2:], strict=True):
            cavity = _read(totals, states.flatten()).view_as(message).sub_(message)
            cavities.append(cavity.sub_(cavity.amax(1, keepdim=True)))
        return cavities

    def _outgoing(self, tables: Tensor, cavities: Sequence[Tensor]) -> list[Tensor]:
        """For each axis, the sum over all others. Halving makes that as dear as two of them."""
        if len(cavities) == 1:
            return [tables]
        head, tail = cavities[: len(cavities) // 2], cavities[len(cavities) // 2 :]
        return [
            *self._outgoing(self._contracted(tables, tail, last=True), head),
            *self._outgoing(self._contracted(tables, head, last=False), tail),
        ]

    def _contracted(self, tables: Tensor, cavities: Sequence[Tensor], last: bool) -> Tensor:
        """(models, cells, tables), without its last or its first axes."""
        weights = _outer(cavities)
        sizes = (-1, weights.shape[1]) if last else (weights.shape[1], -1)
        matrices = (
            tables.unflatten(1, sizes) if last else tables.unflatten(1, sizes).transpose(1, 2)
        )
        if tables.shape[2] == 1 and not self._maximise:
            return matrices[..., 0].expand(len(weights), -1, -1) @ weights
        total = matrices[:, :, 0] * weights[:, None, 0]
        for column, weight in zip(matrices.unbind(2)[1:], weights.split(1, 1)[1:], strict=True):
            if self._maximise:
                torch.maximum(total, column * weight, out=total)
            else:
                total.addcmul_(column, weight)
        return total


class Parities:
    """Tables of binary variables that depend on the parity of their sum, by the tanh rule.

    A message is one log ratio, which is added to the second state.
    """

    def __init__(self, wiring: Wiring, even: Tensor, odd: Tensor, models: int) -> None:
        self._wiring, self._certain = wiring, 1 - torch.finfo(even.dtype).eps
        ratios = even.new_zeros(models, len(wiring.shape), wiring.states[0].shape[1])
        self.tensors = [((even - odd) / 2).tanh(), even.logaddexp(odd)[:, 0], ratios]

    def send(self, totals: Tensor, damping: float) -> None:
        strengths, _, ratios = self.tensors
        means = self._log_cavities(totals).mul_(-0.5).tanh_()
        means += 1e-15  # so that each can be divided out again
        others = torch.div(means.prod(1, keepdim=True) * strengths, means, out=means)
        others.nan_to_num_().clamp_(-self._certain, self._certain)
        change = (1 - others).div_(others.add_(1)).log_().sub_(ratios)
        change *= self._wiring.steps(damping, totals)[:, 0]
        ratios += change
        add_columns(totals, self._wiring.on, change.flatten(1))

    def log_z(self, totals: Tensor, beliefs: Tensor | None) -> Tensor:
        (strengths, sums, ratios), cavities = self.tensors, self._log_cavities(totals)
        agreement = (strengths[:, 0] * (cavities / -2).tanh().prod(1)).clamp(min=-self._certain)
        logsigmoid = torch.nn.functional.logsigmoid
        edges = logsigmoid(-cavities).logaddexp(logsigmoid(cavities) + ratios).sum(1)
        return (sums + agreement.log1p() - math.log(2) - edges).sum(1, dtype=torch.float64)

    def _log_cavities(self, totals: Tensor) -> Tensor:
        ratios = _read(totals, self._wiring.on).sub_(_read(totals, self._wiring.off))
        return ratios.view_as(self.tensors[2]).sub_(self.tensors[2])


def _read(totals: Tensor, states: Tensor) -> Tensor:
    return totals.gather(1, states.expand(len(totals), -1))


def _exp(logs: Tensor) -> Tensor:
    """In place. On CPUs exp() takes a slow path wherever it underflows, and exp2() does not."""
    return logs.mul_(math.log2(math.e)).exp2_()


def _outer(vectors: Sequence[Tensor]) -> Tensor:
    product = vectors[0]
    for vector in vectors[1:]:
        product = (product[:, :, None] * vector[:, None]).flatten(1, 2)
    return product
