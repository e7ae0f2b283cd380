"""The gates of a sweep as matrices. They are made a stretch at a time, to bound their memory."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import index_on, integers
from ..._planning.compressed.steps import Form, Step, Steps
from ..cells import add_columns
from .frontier import TINY

_STRETCH_ENTRIES = 2**15  # of one model's matrices


class Layout(NamedTuple):
    """A `Form`, on a device."""

    form: Form
    before: tuple[int, ...]  # states of each site
    after: tuple[int, ...]
    entries: Tensor  # (cells,): of the matrix, which is (joint states after, joint states before)
    offsets: Tensor  # (tables, cells): within each table

    @classmethod
    def of(cls, form: Form, device: torch.device) -> "Layout":
        entries = form.entries(form.after + form.before)
        offsets = integers([form.entries(scope) for scope in form.scopes]).reshape(-1, len(entries))
        shapes = form.shape(form.before), form.shape(form.after)
        return cls(form, *shapes, index_on(device, entries), index_on(device, offsets))

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.after), math.prod(self.before)


class Gate(NamedTuple):
    step: Step
    layout: Layout
    earlier: int  # the first site of the step before
    later: int

    @property
    def first(self) -> int:
        return self.step.first


class _Group(NamedTuple):
    layout: Layout
    members: list[int]  # of the stretch
    starts: Tensor  # (members, tables, 1)

    @property
    def cells(self) -> Tensor:
        """Of the network, (members, tables, cells of the gate)."""
        return self.starts + self.layout.offsets


class Stretch:
    """Consecutive gates."""

    def __init__(self, gates: list[Gate], device: torch.device) -> None:
        self.gates, self._groups = gates, []
        by_form: dict[int, list[int]] = {}
        for number, gate in enumerate(gates):
            by_form.setdefault(gate.step.form, []).append(number)
        for members in by_form.values():
            starts = integers([gates[number].step.starts for number in members])[..., None]
            self._groups.append(_Group(gates[members[0]].layout, members, index_on(device, starts)))

    def weights(self, log_values: Tensor) -> tuple[list[Tensor], Tensor]:
        """(gates, models, cells) for each form, and the log of the scale that they leave out."""
        weights, scale = [], log_values.new_zeros(len(log_values))
        for group in self._groups:
            logs = log_values[:, group.cells].sum(2)
            peaks = logs.amax(2, keepdim=True)
            weights.append((logs - peaks).exp_().transpose(0, 1))
            scale += peaks.sum((1, 2))
        return weights, scale

    def by_gate(self, by_group: list[Tensor]) -> list[Tensor]:
        found: dict[int, Tensor] = {}
        for group, stacked in zip(self._groups, by_group, strict=True):
            found.update(zip(group.members, stacked.unbind(), strict=True))
        return [found[number] for number in range(len(self.gates))]

    def matrices(self, weights: list[Tensor]) -> list[Tensor]:
        """(models, 1, joint states after, joint states before) for each gate."""
        matrices = []
        for (layout, *_), cells in zip(self._groups, weights, strict=True):
            flat = cells.new_zeros(cells.shape[:2].numel(), math.prod(layout.shape))
            add_columns(flat, layout.entries, cells.flatten(0, 1))
            matrices.append(flat.view(*cells.shape[:2], 1, *layout.shape))
        return self.by_gate(matrices)

    def add_beliefs(
        self, beliefs: Tensor, weights: list[Tensor], surroundings: Sequence[Tensor]
    ) -> Tensor:
        """From what the rest of the network gives each entry of each gate's matrix.

        Returns the sum of those products, (gates, models).
        """
        totals = beliefs.new_empty(len(self.gates), len(beliefs))
        for group, cells in zip(self._groups, weights, strict=True):
            around = torch.stack([surroundings[number] for number in group.members]).flatten(2)
            products = around[..., group.layout.entries] * cells
            totals[index_on(totals.device, integers(group.members))] = total = products.sum(2)
            # Cuts can leave negative entries, or none at all.
            shares = (products * total.sign()[..., None]).clamp_(min=0) + TINY * cells
            shares = (shares / shares.sum(2, keepdim=True)).transpose(0, 1)
            places = group.cells
            add_columns(
                beliefs, places.flatten(), shares[:, :, None].expand(-1, *places.shape).flatten(1)
            )
        return totals


def stretches(plan: Steps, device: torch.device) -> Iterator[Stretch]:
    layouts = [Layout.of(form, device) for form in plan.forms]
    firsts = [0, *(step.first for step in plan.steps), 0]
    gates = [
        Gate(step, layouts[step.form], *near)
        for step, *near in zip(plan.steps, firsts, firsts[2:], strict=False)
    ]
    sizes = integers([math.prod(gate.layout.shape) for gate in gates])
    cuts = np.flatnonzero(np.diff(sizes.cumsum() // _STRETCH_ENTRIES, prepend=-1)).tolist()
    for first, last in zip(cuts, [*cuts[1:], len(gates)], strict=False):
        yield Stretch(gates[first:last], device)
