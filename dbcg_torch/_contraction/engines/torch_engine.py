"""The torch engine, for any device. It takes the chains in pieces that bound its memory."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..._arrays import Array, index_on, owners, ranges
from ..._model.network import Network
from ..._planning.stages.stage import Stage
from ..._runtime.scratch import scratch_bytes
from ..cells import Locator, Offsets, add_at
from ..levels import Levels, Pass
from .job import Job, origins

_BYTES_PER_ENTRY = 32  # with its indices and temporaries


def piece_width(rows: int, device: torch.device) -> int:
    """The chains to take at a time: what fits, and on a CPU no more than suits the cache."""
    entries = scratch_bytes() // _BYTES_PER_ENTRY
    return max(16, min(entries, 2**22 if device.type == "cpu" else entries) // max(rows, 1))


class TorchScorer:
    def __init__(self, network: Network, tables: Array, device: torch.device) -> None:
        self._locate = Locator(network, tables, device)

    def __call__(self, values: Tensor, states: Tensor) -> Tensor:
        width = piece_width(self._locate.tables, values.device)
        pieces = zip(
            states.split(width, 1), origins(values, states.shape[1]).split(width), strict=True
        )
        sums = [
            values.take(self._locate(some) + at).sum(0, dtype=torch.float64) for some, at in pieces
        ]
        return torch.cat(sums)


class TorchProgram:
    def __init__(self, stages: Sequence[Stage], device: torch.device) -> None:
        self._stages = [_StageUpdate(stage, device) for stage in stages]
        self._width = piece_width(max((s.rows + s.cells for s in stages), default=0), device)

    def run(self, job: Job, schedule: Sequence[int]) -> None:
        chains = job.states.shape[1]
        at = origins(job.values, chains)
        for columns, groups in _pieces(
            chains, self._width, 1 if job.beliefs is None else chains // len(job.beliefs)
        ):
            piece = replace(
                job,
                states=job.states[:, columns].to(
                    torch.float32, memory_format=torch.contiguous_format
                ),
                beliefs=None if job.beliefs is None else job.beliefs[groups],
                totals=None if job.totals is None else job.totals[columns],
                fields=None if job.fields is None else job.fields[:, columns],
            )
            for number in schedule:
                self._stages[number].run(piece, at[columns])
            if job.chooses:
                job.states[:, columns] = piece.states


def _pieces(chains: int, width: int, group: int) -> Iterator[tuple[slice, slice]]:
    """Runs of chains that are whole groups or lie within one, and those groups."""
    span = max(width // group, 1) * group
    for start in range(0, chains, span):
        end = min(start + span, chains)
        for first in range(start, end, width):
            yield slice(first, min(first + width, end)), slice(start // group, end // group)


class _StageUpdate:
    def __init__(self, stage: Stage, device: torch.device) -> None:
        self._levels = Levels(stage, device)
        first, last = stage.leaf_field("first_stride"), stage.leaf_field("last_stride")
        self._offsets = Offsets(stage.strides, first, last, device)
        sizes = stage.leaf_field("rows")
        leaf, rows = owners(sizes), ranges(stage.leaf_field("row"), sizes)
        slices, watched = stage.leaf_field("slices")[leaf], stage.leaf_field("watched")[leaf] > 0

        def select(mask: Array) -> tuple[Tensor, Tensor, Tensor]:
            cells = index_on(device, stage.leaf_cells[mask, None])
            return index_on(device, rows[mask]), cells, index_on(device, leaf[mask])

        self._tables = select(slices > 0)
        self._fields = select((slices == 0) & (stage.leaf_cells >= 0))
        self._watched_sliced = select(watched & (slices > 1))
        self._watched_whole = select(watched & (slices == 1))
        self._roots = index_on(device, stage.step_field("message")[stage.trees[1:] - 1])

    def run(self, job: Job, model_origins: Tensor) -> None:
        """`job.states` is float32 here."""
        offsets = self._offsets(job.states)
        rows = job.values.new_zeros(self._levels.rows, job.states.shape[1])
        places, cells, leaves = self._tables
        located = offsets.index_select(0, leaves).add_(cells).add_(model_origins)
        rows.index_copy_(0, places, job.values.take(located))
        if job.fields is not None:
            rows.index_copy_(0, self._fields[0], job.fields.index_select(0, self._fields[1][:, 0]))
        forward = Pass(self._levels, rows, job.values, job.maximise)
        if job.totals is not None:
            job.totals.add_(rows.index_select(0, self._roots).sum(0, dtype=torch.float64))
        if job.beliefs is not None:
            forward.backward(rows.zero_().index_fill_(0, self._roots, 1))
            self._report(rows, offsets, job.beliefs)
            if job.fields is not None:
                job.fields.index_copy_(
                    0, self._fields[1][:, 0], rows.index_select(0, self._fields[0])
                )
        if job.chooses:
            forward.draw(job.states, None if job.maximise else job.generator)

    def _report(self, beliefs: Tensor, offsets: Tensor, total: Tensor) -> None:
        chains = offsets.shape[1]
        rows, cells, _ = self._watched_whole
        by_group = beliefs.index_select(0, rows).view(-1, len(total), chains // len(total)).sum(2)
        add_at(total, 1, cells[:, 0], by_group.T.double())
        rows, cells, leaves = self._watched_sliced
        located = offsets.index_select(0, leaves).add_(cells).add_(origins(total, chains))
        add_at(total.view(-1), 0, located.view(-1), beliefs.index_select(0, rows).view(-1).double())


def add_histogram(locate: Locator, states: Tensor, beliefs: Tensor, weight: float = 1.0) -> None:
    """Counts the cells that the chains are in."""
    width = piece_width(locate.tables, states.device)
    for some, at in zip(
        states.split(width, 1), origins(beliefs, states.shape[1]).split(width), strict=True
    ):
        cells = (locate(some) + at).view(-1)
        add_at(beliefs.view(-1), 0, cells, beliefs.new_full((1,), weight).expand(len(cells)))
