"""The torch engine: all steps at one depth of a stage run as one contraction in log space.

The last axis holds *columns*: chains, or the models of a batch. Where a level has fewer columns
than the chains that use it, consecutive chains share one.
"""

import math
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._arrays import Array, boundaries, index_on, owners, ranges
from .._planning.stage import Stage
from .cells import Offsets


class Conditional(NamedTuple):
    """A level's variables given their separators, up to `total`."""

    weights: Tensor  # (separator cells, cardinality, columns)
    total: Tensor  # (separator cells, columns)


@dataclass(frozen=True, eq=False)
class _Level:
    """Steps of one depth and cardinality."""

    cardinality: int
    per_chain: bool
    roots_only: bool
    runs: Tensor  # the operands' runs of rows, bag after bag
    bags: Tensor  # (separator cells,): where each bag starts in `runs`
    messages: Tensor  # (separator cells,): rows to write
    listening_runs: Tensor
    listened_bags: Tensor  # the bag of each of `listening_runs`
    variables: Tensor  # (steps,)
    first_bags: Tensor  # (steps, 1)
    separators: Offsets

    def view(self, rows: Tensor) -> Tensor:
        runs = len(rows) // self.cardinality
        return rows[: runs * self.cardinality].view(runs, -1)


class Levels:
    """A stage on a device."""

    def __init__(self, stage: Stage, device: torch.device) -> None:
        self.rows = stage.rows
        fields = [stage.step_field(name) for name in ("per_chain", "level", "cardinality")]
        keys = list(zip(*(field.tolist() for field in fields), strict=True))
        in_order = sorted(range(len(keys)), key=keys.__getitem__)
        self.levels = [
            _level(stage, np.array(list(steps)), device)
            for _, steps in groupby(in_order, keys.__getitem__)
        ]
        self.shared_levels = [level for level in self.levels if not level.per_chain]
        self.chain_levels = self.levels[len(self.shared_levels) :]
        self.leaf_rows = index_on(device, ranges(stage.leaf_field("row"), stage.leaf_field("rows")))
        self.leaf_cells = index_on(device, stage.leaf_cells)

    def load(self, values: Tensor) -> Tensor:
        """Rows for (cells, columns) log values, with every given variable at state 0."""
        rows = values.new_zeros(self.rows, values.shape[1])
        return rows.index_copy_(0, self.leaf_rows, values.index_select(0, self.leaf_cells))

    @staticmethod
    def forward(rows: Tensor, levels: list[_Level], roots: bool = True) -> list[Conditional]:
        """Writes the messages into `rows`; those of the roots only if asked."""
        conditionals = []
        for level in levels:
            sums = embedding_bag(level.runs, level.view(rows), level.bags, mode="sum")
            sums = sums.view(-1, level.cardinality, rows.shape[1])
            peak = sums.detach().amax(1)
            # On CPUs exp() takes a slow path wherever it underflows, and exp2() does not.
            weights = sums.sub_(peak[:, None]).mul_(math.log2(math.e)).exp2_()
            total = weights.sum(1)
            if roots or not level.roots_only:
                rows.index_copy_(0, level.messages, total.log().add_(peak))
            conditionals.append(Conditional(weights, total))
        return conditionals

    def backward(self, beliefs: Tensor, conditionals: list[Conditional]) -> None:
        """Spreads the beliefs of the root rows to all messages and watched leaves, in place."""
        for level, (weights, total) in zip(self.levels[::-1], conditionals[::-1], strict=True):
            cells, columns = total.shape
            above = beliefs.index_select(0, level.messages).view(cells, 1, columns, -1)
            joint = weights[..., None] * (above / total[:, None, :, None])
            shares = joint.view(cells, -1).index_select(0, level.listened_bags)
            level.view(beliefs).index_add_(0, level.listening_runs, shares)

    def draw(
        self, states: Tensor, conditionals: list[Conditional], generator: torch.Generator
    ) -> None:
        """Draws the stage's variables into float32 `states`, (variables, chains), last first."""
        chains = states.shape[1]
        for level, (weights, _) in zip(self.levels[::-1], conditionals[::-1], strict=True):
            _, size, columns = weights.shape
            weights = weights.detach()[..., None].expand(-1, -1, -1, chains // columns)
            if not level.separators.empty:
                bags = level.separators(states).add_(level.first_bags)
                weights = weights.gather(
                    0, bags.view(len(bags), 1, columns, -1).expand(-1, size, -1, -1)
                )
            drawn = categorical(weights.reshape(-1, size, chains), generator)
            states.index_copy_(0, level.variables, drawn.float())


def categorical(weights: Tensor, generator: torch.Generator) -> Tensor:
    """Draws along the middle axis of (variables, states, chains). Never draws a zero weight."""
    shape = len(weights), weights.shape[2]
    uniform = torch.rand(shape, generator=generator, dtype=weights.dtype, device=weights.device)
    if weights.shape[1] == 2:
        first, second = weights.unbind(1)
        return uniform.mul_(first + second) >= first
    cumulative = weights.cumsum(1)
    return (cumulative[:, :-1] <= uniform.mul_(cumulative[:, -1])[:, None]).sum(1)


def _level(stage: Stage, steps: Array, device: torch.device) -> _Level:
    field = replace(stage, steps=stage.steps[steps]).step_field
    cardinality = int(field("cardinality")[0])
    cells = field("separator_cells")
    runs = stage.index[ranges(field("first_index"), cells * field("operands"))] // cardinality
    bags = boundaries(np.repeat(field("operands"), cells))[:-1]
    listeners = np.repeat(field("listeners"), cells)
    return _Level(
        cardinality=cardinality,
        per_chain=bool(field("per_chain")[0]),
        roots_only=bool(field("root").all()),
        runs=index_on(device, runs),
        bags=index_on(device, bags),
        messages=index_on(device, ranges(field("message"), cells)),
        listening_runs=index_on(device, runs[ranges(bags, listeners)]),
        listened_bags=index_on(device, owners(listeners)),
        variables=index_on(device, field("variable")),
        first_bags=index_on(device, boundaries(cells)[:-1, None]),
        separators=Offsets(stage.strides, field("first_stride"), field("last_stride"), device),
    )
