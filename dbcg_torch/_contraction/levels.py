"""Stages on torch: all steps at one depth run as one contraction in log space.

The last axis holds *columns*: chains, or the models of a batch. Where a pass has fewer columns
than the chains that use it, consecutive chains share one.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._arrays import Array, boundaries, index_on, owners, positions, ranges
from .._planning.stages.stage import Stage
from .beam import Beam
from .cells import add_at
from .matrices import Matrices, MatrixShape


class Conditional(NamedTuple):
    """A level's variables given their separators, up to `total`; or their logs, to maximise."""

    weights: Tensor  # (separator cells, cardinality, columns)
    total: Tensor  # (separator cells, columns)


@dataclass(frozen=True, eq=False)
class _Level:
    """Steps of one depth and shape. A bag is one sum of operands."""

    cardinality: int
    shape: int  # which of the stage's matrix shapes it multiplies by, or -1
    runs: Tensor  # the operands' runs of rows, bag after bag
    bags: Tensor  # where each bag starts in `runs`
    messages: Tensor  # (separator cells,): rows to write
    listening_runs: Tensor
    listened_bags: Tensor  # the bag of each of `listening_runs`
    variables: Tensor  # (steps,)
    first_bags: Tensor  # (steps,)
    matrices: Tensor  # (steps,): which of that shape
    given: Tensor  # the separators' variables, step after step
    strides: Tensor
    given_bags: Tensor

    def view(self, rows: Tensor) -> Tensor:
        runs = len(rows) // self.cardinality
        return rows[: runs * self.cardinality].view(runs, -1)

    def sums(self, rows: Tensor) -> Tensor:
        """(bags, cardinality, columns)"""
        runs = self.view(rows)
        if rows.requires_grad:  # embedding_bag has first derivatives only
            bag = torch.bucketize(
                torch.arange(len(self.runs), device=rows.device), self.bags[1:], right=True
            )
            sums = runs.new_zeros(len(self.bags), runs.shape[1]).index_add(0, bag, runs[self.runs])
        else:
            sums = embedding_bag(self.runs, runs, self.bags, mode="sum")
        return sums.view(-1, self.cardinality, rows.shape[1])

    def separator_cells(self, states: Tensor) -> Tensor:
        """(steps, chains), from float32 states."""
        strides = self.strides.float()  # exact, since tables are planned below 2^24 cells
        return embedding_bag(
            self.given, states, self.given_bags, mode="sum", per_sample_weights=strides
        ).long()


class Levels:
    """A stage on a device."""

    def __init__(self, stage: Stage, device: torch.device) -> None:
        self.rows = stage.rows
        self.shapes: list[MatrixShape] = []
        sizes = stage.step_field("cardinality")
        shape, which = np.full(len(sizes), -1), np.zeros(len(sizes), np.int64)
        if len(steps := np.flatnonzero(stage.step_field("matrix") >= 0)):
            starts, flipped = (stage.step_field(name)[steps] for name in ("matrix", "flipped"))
            pairs = np.stack([stage.step_field("separator_cells")[steps], sizes[steps]], 1)
            distinct, shape[steps] = np.unique(pairs, axis=0, return_inverse=True)
            for number, pair in enumerate(distinct.tolist()):
                of_shape = shape[steps] == number
                self.shapes.append(MatrixShape(starts[of_shape], flipped[of_shape], pair, device))
                which[steps[of_shape]] = self.shapes[-1].of_step
        self.levels = _levels(stage, shape, which, device)


class Pass:
    """One forward pass over `rows`, whose leaves are loaded, kept for beliefs and draws."""

    def __init__(self, levels: Levels, rows: Tensor, values: Tensor, maximise: bool) -> None:
        self._levels = levels.levels
        self.matrices = [Matrices(shape, values) for shape in levels.shapes]
        self._kept: list[Any] = []
        for level in self._levels:
            sums = level.sums(rows)
            kept: Any
            if level.shape >= 0:
                messages, kept = self.matrices[level.shape].forward(level.matrices, sums, maximise)
                messages = messages.flatten(0, 1)
            elif maximise:
                messages = sums.amax(1)
                kept = Conditional(sums, messages)
            else:
                peak = sums.detach().amax(1)
                # On CPUs exp() takes a slow path wherever it underflows, and exp2() does not.
                weights = sums.sub_(peak[:, None]).mul_(math.log2(math.e)).exp2_()
                kept = Conditional(weights, weights.sum(1))
                messages = kept.total.log().add_(peak)
            rows.index_copy_(0, level.messages, messages)
            self._kept.append(kept)

    def backward(self, beliefs: Tensor, matrices: bool = False) -> None:
        """Spreads the beliefs of the root rows to all messages and watched leaves, in place."""
        for level, kept in zip(self._levels[::-1], self._kept[::-1], strict=True):
            above = beliefs.index_select(0, level.messages)
            if level.shape >= 0:
                above = above.view(len(level.matrices), -1, beliefs.shape[1])
                joint = self.matrices[level.shape].backward(level.matrices, kept, above, matrices)
            else:
                cells, columns = kept.total.shape
                ratios = above.view(cells, 1, columns, -1) / kept.total[:, None, :, None]
                joint = kept.weights[..., None] * ratios
            shares = joint.reshape(len(joint), -1).index_select(0, level.listened_bags)
            if level.shape >= 0:  # each vector is read once
                level.view(beliefs).index_copy_(0, level.listening_runs, shares)
            else:
                add_at(level.view(beliefs), 0, level.listening_runs, shares)

    def draw(self, states: Tensor, generator: torch.Generator | Beam | None) -> None:
        """Draws into float32 `states`, (variables, chains); or else takes the best, or k best."""
        chains = states.shape[1]
        for level, kept in zip(self._levels[::-1], self._kept[::-1], strict=True):
            if level.shape >= 0:
                given = states.index_select(0, level.given).long()
                weights = self.matrices[level.shape].logits(level.matrices, kept, given).detach()
                weights = weights.softmax(1) if isinstance(generator, torch.Generator) else weights
            else:
                _, size, columns = kept.weights.shape
                weights = kept.weights.detach()[..., None].expand(-1, -1, -1, chains // columns)
                if len(level.given):
                    bags = level.separator_cells(states).add_(level.first_bags[:, None])
                    bags = bags.view(len(bags), 1, columns, -1)
                    weights = weights.gather(0, bags.expand(-1, size, -1, -1))
                weights = weights.reshape(-1, size, chains)
            if isinstance(generator, Beam):
                chosen = generator.choose(weights, states)
            else:
                chosen = choose(weights, generator)
            states.index_copy_(0, level.variables, chosen.float())


def choose(weights: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draws along the middle axis of (variables, states, chains), and never a zero weight.

    Without a generator it takes the largest.
    """
    if generator is None:
        return weights.max(1).indices
    shape = len(weights), weights.shape[2]
    uniform = torch.rand(shape, generator=generator, dtype=weights.dtype, device=weights.device)
    uniform.clamp_(min=torch.finfo(uniform.dtype).eps / 4)  # 0 would draw any first state
    if weights.shape[1] == 2:
        first, second = weights.unbind(1)
        return uniform.mul_(first + second) >= first
    cumulative = weights.cumsum(1)
    return (cumulative[:, :-1] <= uniform.mul_(cumulative[:, -1])[:, None]).sum(1)


def _levels(stage: Stage, shape: Array, which: Array, device: torch.device) -> list[_Level]:
    """Each array is made for all levels at once and then split, since a chain has many."""
    keys = np.stack([shape, stage.step_field("cardinality"), stage.step_field("level")])
    order = np.lexsort(keys)
    cuts = np.flatnonzero(np.diff(keys[:, order], prepend=-2, append=-2).any(0))

    def field(name: str) -> Array:
        return stage.step_field(name)[order]

    def split(array: Array, counts: Array) -> tuple[Tensor, ...]:
        """`counts` has each step's share of the array."""
        return index_on(device, array).split(np.diff(boundaries(counts)[cuts]).tolist())

    def within_level(counts: Array) -> Array:
        """The sum over the earlier steps of the same level."""
        before = boundaries(counts)
        return before[:-1] - np.repeat(before[cuts[:-1]], np.diff(cuts))

    if not len(order):
        return []
    cells, operands, listeners = field("separator_cells"), field("operands"), field("listeners")
    bags, ones = np.where(shape[order] < 0, cells, 1), np.ones_like(cells)
    entries, step, bag = bags * operands, owners(bags), positions(bags)
    runs = stage.index[ranges(field("first_index"), entries)] // np.repeat(
        field("cardinality"), entries
    )
    listening = ranges(boundaries(operands[step])[:-1], listeners[step])
    widths = field("last_stride") - field("first_stride")
    given = stage.strides[ranges(field("first_stride"), widths)]
    columns = [
        field("cardinality")[cuts[:-1]].tolist(),
        shape[order][cuts[:-1]].tolist(),
        split(runs, entries),
        split(within_level(entries)[step] + bag * operands[step], bags),
        split(ranges(field("message"), cells), cells),
        split(runs[listening], bags * listeners),
        split(np.repeat(within_level(bags)[step] + bag, listeners[step]), bags * listeners),
        *(split(array, ones) for array in (field("variable"), within_level(bags), which[order])),
        *(split(array, widths) for array in given.T),
        split(within_level(widths), ones),
    ]
    return [_Level(*fields) for fields in zip(*columns, strict=True)]
