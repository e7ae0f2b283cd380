"""Gibbs updates of compiled stages, on the torch engine."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._arrays import index_on, owners, ranges
from .._planning.network import Network
from .._planning.stage import Stage
from .cells import Locator, Offsets
from .levels import Conditional, Levels


class Sweeper(Protocol):
    """What both engines offer.

    `states` is int32, (variables, chains), with each model's chains consecutive. Log values are
    (models, cells). `beliefs` is float64, (groups, cells), for equal groups of consecutive chains.
    """

    def load(self, values: Tensor) -> None:
        """Sets the log values that later updates use."""

    def run(
        self,
        schedule: Sequence[int],
        states: Tensor,
        generator: torch.Generator | None,
        beliefs: Tensor | None = None,
    ) -> None:
        """Updates the scheduled stages in turn, adding their conditional beliefs to `beliefs`.

        Without a generator the states stay as they are.
        """


class Scorer(Protocol):
    def __call__(self, values: Tensor, states: Tensor) -> Tensor:
        """Each chain's sum of log values, in float64."""


class TorchScorer:
    def __init__(self, network: Network, device: torch.device) -> None:
        self._locate = Locator(network, device)

    def __call__(self, values: Tensor, states: Tensor) -> Tensor:
        cells = self._locate(states) + _origins(values, states.shape[1])
        return values.take(cells).sum(0, dtype=torch.float64)


class TorchSweeper:
    def __init__(self, stages: Sequence[Stage], device: torch.device) -> None:
        self._stages = [_StageUpdate(stage, device) for stage in stages]

    def load(self, values: Tensor) -> None:
        self._values = values
        for stage in self._stages:
            stage.load(values)

    def run(
        self,
        schedule: Sequence[int],
        states: Tensor,
        generator: torch.Generator | None,
        beliefs: Tensor | None = None,
    ) -> None:
        floats = states.float()
        for number in schedule:
            stage = self._stages[number]
            conditionals, offsets = stage.forward(self._values, floats)
            if beliefs is not None:
                stage.add_beliefs(conditionals, offsets, beliefs)
            if generator is not None:
                stage.levels.draw(floats, conditionals, generator)
        states.copy_(floats)


class _StageUpdate:
    def __init__(self, stage: Stage, device: torch.device) -> None:
        self.levels = Levels(stage, device)
        first, last = stage.leaf_field("first_stride"), stage.leaf_field("last_stride")
        self._offsets = Offsets(stage.strides, first, last, device)
        sizes = stage.leaf_field("rows")
        leaf, rows = owners(sizes), ranges(stage.leaf_field("row"), sizes)
        sliced = (last > first)[leaf]
        watched = stage.leaf_field("watched")[leaf] > 0

        def select(mask: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
            cells = index_on(device, stage.leaf_cells[mask, None])
            return index_on(device, rows[mask]), cells, index_on(device, leaf[mask])

        self._sliced = select(sliced)
        self._watched_sliced = select(watched & sliced)
        self._watched_whole = select(watched & ~sliced)
        self._roots = index_on(device, np.array([row for _, row in stage.roots]))
        # Rows that are the same for all chains of a model, and that a per-chain step reads.
        shared = np.zeros(stage.rows, bool)
        shared[rows[~sliced]] = True
        fixed = stage.step_field("per_chain") == 0
        cells = stage.step_field("separator_cells")
        shared[ranges(stage.step_field("message")[fixed], cells[fixed])] = True
        entries = (cells * stage.step_field("operands"))[~fixed]
        runs = stage.index[ranges(stage.step_field("first_index")[~fixed], entries)]
        lengths = np.zeros(stage.rows, np.int64)
        lengths[runs] = np.repeat(stage.step_field("cardinality")[~fixed], entries)
        read = ranges(np.arange(stage.rows), lengths)
        self._shared_rows = index_on(device, read[shared[read]])
        self._rows: Tensor | None = None

    def load(self, values: Tensor) -> None:
        """Contracts, once, the subtrees that do not depend on the chains."""
        rows = self.levels.load(values.T)
        self._shared = self.levels.forward(rows, self.levels.shared_levels)
        self._shared_values = rows.index_select(0, self._shared_rows)
        self._rows = None

    def forward(self, values: Tensor, states: Tensor) -> tuple[list[Conditional], Tensor]:
        chains = states.shape[1]
        if self._rows is None or self._rows.shape[1] != chains:
            shared = self._shared_values.repeat_interleave(chains // len(values), dim=1)
            self._rows = values.new_empty(self.levels.rows, chains)
            self._rows.index_copy_(0, self._shared_rows, shared)
        offsets = self._offsets(states)
        rows, cells, leaves = self._sliced
        located = offsets.index_select(0, leaves).add_(cells)
        if len(values) > 1:
            located += _origins(values, chains)
        self._rows.index_copy_(0, rows, values.take(located))
        own = self.levels.forward(self._rows, self.levels.chain_levels, roots=False)
        return self._shared + own, offsets

    def add_beliefs(self, conditionals: list[Conditional], offsets: Tensor, total: Tensor) -> None:
        chains = offsets.shape[1]
        beliefs = self._shared_values.new_zeros(self.levels.rows, chains)
        self.levels.backward(beliefs.index_fill_(0, self._roots, 1), conditionals)
        rows, cells, _ = self._watched_whole
        by_group = beliefs.index_select(0, rows).view(-1, len(total), chains // len(total)).sum(2)
        total.index_add_(1, cells[:, 0], by_group.T.double())
        rows, cells, leaves = self._watched_sliced
        located = offsets.index_select(0, leaves).add_(cells).add_(_origins(total, chains))
        total.view(-1).index_add_(0, located.view(-1), beliefs[rows].view(-1).double())


def add_histogram(locate: Locator, states: Tensor, beliefs: Tensor) -> None:
    """Counts the cells that the chains are in."""
    cells = (locate(states) + _origins(beliefs, states.shape[1])).view(-1)
    beliefs.view(-1).index_add_(0, cells, beliefs.new_ones(len(cells)))


def _origins(rows: Tensor, chains: int) -> Tensor:
    """Where in flattened `rows` each chain's own row starts."""
    return torch.arange(chains, device=rows.device) // (chains // len(rows)) * rows.shape[1]
