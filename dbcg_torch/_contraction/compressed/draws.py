"""Draws backwards through the frontiers of a sweep (Frías-Pérez and others 2023)."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._runtime.overheads import without_collection
from .contraction import Compressed, Swept
from .frontier import TINY, largest, merged
from .gates import Gate
from .sides import Sides

_SPARE, _LEAST_SPARE = 0.05, 16  # proposals beyond those that are wanted
_MOST_PROPOSALS = 50  # for each draw


def accepted(
    compressed: Compressed,
    swept: Swept,
    log_values: Tensor,
    count: int,
    generator: torch.Generator,
    is_late: Callable[[], bool],
) -> tuple[Tensor, Tensor]:
    """States, (variables, models, count), and the models for which enough were accepted.

    This is rejection sampling. The proposals with the largest weights over uniform numbers are
    kept, and they are exact draws once those ratios all exceed the largest weight.
    """
    size = count + int(_SPARE * count) + _LEAST_SPARE
    states, keys, bound = list[Tensor](), log_values[:, :0], log_values[:, 0] - torch.inf
    for _ in range(_MOST_PROPOSALS):
        with without_collection():
            new, log_weights = _proposed(compressed, swept, log_values, size, generator)
        noise = torch.empty_like(log_weights).exponential_(generator=generator)
        keys, best = torch.cat([keys, log_weights + noise], 1).topk(count, 1)
        states = [torch.cat([*states, new], 2).gather(2, best.expand(len(new), -1, -1))]
        bound = bound.maximum(log_weights.amax(1))
        if (enough := (keys[:, -1] >= bound) & (bound > -torch.inf)).all() or is_late():
            break
    return states[0], enough


def _proposed(
    compressed: Compressed, swept: Swept, log_values: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """States, (variables, models, count), and the logs of their importance weights."""
    walk = _Walk(swept, log_values, count, generator)
    log_weights = log_values[:, compressed.plan.constant, None].repeat(1, count)
    for stretch in reversed(compressed.stretches):
        weights, scale = stretch.weights(log_values)
        log_weights += scale[:, None]
        for gate, cells in [*zip(stretch.gates, stretch.by_gate(weights), strict=True)][::-1]:
            log_weights += walk.back_through(gate, cells).log_()
    states = [walk.states[variable] for variable in range(len(walk.states))]
    return torch.stack([*states, log_weights.int()])[:-1], log_weights


class _Walk:
    def __init__(self, swept: Swept, like: Tensor, count: int, generator: torch.Generator) -> None:
        self._ahead, self._changes = copy.copy(swept.frontier), [*swept.changes]
        self._ahead.sites = [*self._ahead.sites]  # the sweep serves further draws
        self._sides, self._generator = Sides(like.new_ones(len(like), 1, count)), generator
        self._nothing = like.new_zeros(len(like), count, dtype=torch.long)
        self._line = [self._nothing]  # the states of the sites
        self.states: dict[int, Tensor] = {}  # (models, count)

    def back_through(self, gate: Gate, cells: Tensor) -> Tensor:
        """Draws the variables that no later gate has. Returns its factor of the weights."""
        (moved, change), first, form = self._changes.pop(), gate.first, gate.layout.form
        known, fresh = gate.step.variables[: form.kept], gate.step.variables[form.kept :]
        options, row = math.prod(form.sizes[form.kept :]), self._nothing
        for variable, size in zip(known, form.sizes, strict=False):
            row = row * size + self.states[variable]
        places = row[:, None] * options + torch.arange(options, device=row.device)[:, None]
        weights = cells.gather(1, places.flatten(1)).view(places.shape)  # (models, options, draws)
        if fresh:
            left, right = self._sides.of(first, change.length, len(self._line), self._extended)
            block = merged(change.sites)
            amplitudes = _through(block, left).mul_(right[:, None]).sum(2).abs_()
            entries = (gate.layout.entries % block.shape[2]).take(places)
            odds = amplitudes.gather(1, entries).mul_(weights).clamp_(min=TINY)
            choice = self._choice(odds)
            weights = (weights / odds).gather(1, choice[:, None]).mul_(odds.sum(1, keepdim=True))
            for variable, size in zip(fresh[:0:-1], form.sizes[::-1], strict=False):
                self.states[variable], choice = (choice % size).int(), choice // size
            self.states[fresh[0]] = choice.int()
        before = [self.states[gate.step.variables[own]] for own in form.before]
        self._line[first : first + change.length] = before or [self._nothing]
        for each in (change, moved):
            self._sides.forget(self._ahead.undo(each), len(self._line))
        return weights[:, 0]

    def _choice(self, odds: Tensor) -> Tensor:
        sums = odds.cumsum(1)
        marks = torch.empty_like(sums[:, -1:]).uniform_(generator=self._generator)
        return (sums[:, :-1] <= marks.mul_(sums[:, -1:])).sum(1)

    def _extended(self, side: Tensor, place: int, leftwards: bool) -> Tensor:
        """A side is (models, bond, draws)."""
        site = self._ahead.sites[place]
        whole = _through(site.transpose(1, 3) if leftwards else site, side)
        states = self._line[place].long()[:, None, None].expand(-1, 1, whole.shape[2], -1)
        side = whole.gather(1, states)[:, 0]
        return side.div_(largest(side, (1,)))


def _through(site: Tensor, side: Tensor) -> Tensor:
    """(models, states, right bond, draws), from a side on its left."""
    return site.flatten(2).mT.bmm(side).unflatten(1, site.shape[2:])
