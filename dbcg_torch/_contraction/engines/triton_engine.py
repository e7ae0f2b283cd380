"""The Triton engine: one launch for each stage, however deep its trees are."""

import os
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array, boundaries, positions
from ..._model.network import Network
from ..._planning.stages.sites import Sites
from ..._planning.stages.stage import LEAF_FIELDS, Stage
from ..._planning.stages.swaps import plan_swaps
from ..._runtime.scratch import scratch_bytes
from ..cells import table_strides
from . import triton_kernels, triton_site_kernels, triton_swap_kernel
from .job import Job, SiteJob
from .torch_sites import TorchSites

TILE = 64  # chains, with a thread for each
# Left to itself, NVIDIA's assembler spills a few registers to fit more warps.
OPTIONS = {"hip": {"num_warps": 1}, "cuda": {"num_warps": 2, "maxnreg": 128}}
_OPTIONS = OPTIONS["hip" if torch.version.hip else "cuda"]
_MOST_SPACE = 2**28  # numbers, which keeps their offsets small
_TABLES_AT_ONCE = 128
_CHUNK = 32  # sites that one program updates
_EXACT_UPDATES = 2**12  # into one sum of beliefs, up to which it is exact


def _tile() -> int:
    """The interpreter pays for each program, and next to nothing for each lane."""
    return 4096 if os.environ.get("TRITON_INTERPRET") == "1" else TILE


class TritonProgram:
    def __init__(self, stages: Sequence[Stage], device: torch.device) -> None:
        self._stages, self._device = stages, device
        self._arrays = [[_on(device, array) for array in _arrays(stage)] for stage in stages]
        self._size = max((stage.rows + stage.cells for stage in stages), default=1)

    def run(self, job: Job, schedule: Sequence[int]) -> None:
        chains, values, tile = job.states.shape[1], job.values, _tile()
        room = min(scratch_bytes() // values.itemsize, _MOST_SPACE)  # or several launches
        width = min(chains, max(TILE, room // self._size // TILE * TILE))
        space = values.new_empty(self._size * width)
        nothing = values.new_empty(1, 1, dtype=torch.float64)
        seeds = nothing.view(torch.int64)
        if job.generator is not None:  # it stays on the device, so the host never waits
            seeds = torch.randint(2**62, (1,), generator=job.generator, device=self._device)
        sums = nothing if job.beliefs is None else job.beliefs
        group = chains // len(sums)
        buffers = (
            *(job.states, values, space if job.fields is None else job.fields),
            *(sums, nothing if job.totals is None else job.totals, seeds, space),
        )
        shapes = chains // len(values), values.shape[1], group, sums.shape[1]
        capacity = _capacity(group)
        flags = job.beliefs is not None, job.totals is not None, job.chooses, job.maximise
        with _launching_on(self._device):
            for number, scheduled in enumerate(schedule):
                stage = self._stages[scheduled]
                for first in range(0, chains, width):
                    taken = min(width, chains - first)
                    triton_kernels.update[((len(stage.trees) - 1) * -(-taken // tile),)](
                        *(
                            *self._arrays[scheduled],
                            *buffers,
                            stage.rows,
                            chains,
                            first,
                            taken,
                            *shapes,
                        ),
                        *(capacity, number, *map(int, flags), tile),
                        **_OPTIONS,
                    )


class TritonScorer:
    def __init__(self, network: Network, tables: Array, device: torch.device) -> None:
        self._arrays = [
            _on(device, a) for a in (*table_strides(network, tables), network.starts[tables])
        ]
        self._tables = len(tables)

    def __call__(self, values: Tensor, states: Tensor) -> Tensor:
        chains, tile, runs = states.shape[1], _tile(), self._tables // _TABLES_AT_ONCE + 1
        sums = values.new_empty(runs, chains, dtype=torch.float64)
        with _launching_on(values.device):
            triton_kernels.score[(runs * -(-chains // tile),)](
                *(*self._arrays, states, values, sums, self._tables, _TABLES_AT_ONCE, chains),
                *(chains // len(values), values.shape[1], tile),
                **_OPTIONS,
            )
        return sums.sum(0)


class TritonLabeller:
    def __init__(self, edges: Array, count: int, device: torch.device) -> None:
        self._edges, self._counts = _on(device, edges), (edges.shape[1], count)

    def __call__(self, bonds: Tensor) -> Tensor:
        chains, tile = bonds.shape[1], _tile()
        labels = torch.arange(self._counts[1], device=bonds.device)[:, None].repeat(1, chains)
        flags = bonds.contiguous().view(torch.int8)
        with _launching_on(bonds.device):
            triton_site_kernels.label[(-(-chains // tile),)](
                self._edges, flags, labels, *self._counts, chains, tile, **_OPTIONS
            )
        return labels


class TritonSwapper:
    def __init__(self, network: Network, device: torch.device) -> None:
        tables = *table_strides(network, np.arange(len(network.scopes))), network.starts
        lists = (
            np.append(each.bounds + len(each) + 1, each.values) for each in plan_swaps(network)
        )
        self._arrays = [_on(device, array) for array in (*tables, *lists)]

    def __call__(
        self, values: Tensor, states: Tensor, pairs: Array, generator: torch.Generator
    ) -> None:
        chains, tile, device = states.shape[1], _tile(), states.device
        seeds = torch.randint(2**62, (1,), generator=generator, device=device)
        with _launching_on(device):
            triton_swap_kernel.swap[(-(-chains // tile),)](
                *(*self._arrays, _on(device, pairs), states, values, seeds),
                *(len(pairs), chains, chains // len(values), values.shape[1], tile),
                **_OPTIONS,
            )


class TritonSites(TorchSites):
    """A launch for each run of sites, in chunks. Short runs follow each other in one chunk."""

    _labeller = TritonLabeller

    def __init__(self, sites: Sites, device: torch.device) -> None:
        super().__init__(sites, device)
        is_long = np.diff(sites.runs) > _CHUNK
        waves = sites.runs[np.append(is_long, True) | np.insert(is_long, 0, True)]
        lengths = np.diff(waves)
        counts = np.where(np.isin(waves[:-1], sites.runs[:-1][is_long]), -(-lengths // _CHUNK), 1)
        chunks = np.append(np.repeat(waves[:-1], counts) + _CHUNK * positions(counts), waves[-1])
        self._waves = boundaries(counts).tolist()
        links = sites.variables[sites.neighbours], sites.starts, sites.strides
        arrays = (
            np.stack([sites.variables, sites.cardinalities, sites.unary], 1),
            np.stack([*links, sites.neighbour_strides], 1),
            sites.cuts,
            chunks,
        )
        self._arrays = [_on(device, array) for array in arrays]

    def sweep(self, prepared: None, job: SiteJob) -> None:
        values, chains, tile, unary = job.values, job.states.shape[1], _tile(), self._sites.constant
        origin = values.new_zeros(len(values), unary) if job.origin is None else job.origin
        totals = values.new_empty(self._waves[-1], chains, dtype=torch.float64)
        sums = totals[:1] if job.beliefs is None else job.beliefs
        seeds = torch.randint(2**62, (1,), generator=job.generator, device=self._device)
        temperings = torch.tensor(job.inverse_temperatures, dtype=values.dtype, device="cpu")
        buffers = (
            *(job.states, values, origin.contiguous(), sums, totals, seeds),
            temperings.to(self._device, non_blocking=True),
        )
        group = chains // len(sums)
        shapes = chains, chains // len(values), values.shape[1], unary, group, sums.shape[1]
        capacity, flags = _capacity(group), (int(job.beliefs is not None), int(job.eager))
        with _launching_on(self._device):
            for number in range(len(temperings)):
                for first, last in pairwise(self._waves):
                    triton_site_kernels.update_sites[((last - first) * -(-chains // tile),)](
                        *(*self._arrays, *buffers, first, *shapes, capacity, number, *flags, tile),
                        **_OPTIONS,
                    )
                if job.scores is not None:
                    torch.sum(totals, 0, out=job.scores[number])
        if job.scores is not None:
            job.scores.view(len(temperings), len(values), -1).add_(values[:, unary, None])


def _capacity(group: int) -> int:
    """What a sum of beliefs may reach and still be exact."""
    return _EXACT_UPDATES << (group - 1).bit_length()


def _launching_on(device: torch.device) -> torch.cuda.device:
    return torch.cuda.device(device if device.type == "cuda" else -1)


def _arrays(stage: Stage) -> tuple[Array, ...]:
    """A watched leaf says how many leaves share its cells, as a power of two. Each tree has its
    first step and its first row.
    """
    leaves, firsts = stage.leaves.copy(), stage.leaf_cells[stage.leaf_field("cell")]
    _, shared, uses = np.unique(firsts, return_inverse=True, return_counts=True)
    leaves[:, LEAF_FIELDS.index("watched")] *= 1 << np.ceil(np.log2(uses[shared])).astype(np.int32)
    rows = np.append(stage.step_field("first_row"), stage.rows)[stage.trees]
    return (
        stage.steps,
        leaves,
        stage.index,
        stage.leaf_cells,
        stage.strides,
        np.stack([stage.trees, rows], 1),
    )


def _on(device: torch.device, array: Array) -> Tensor:
    """Never empty, so that it has an address."""
    return torch.from_numpy(np.append(array, 0).astype(np.int32)).to(device)
