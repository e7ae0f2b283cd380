"""The one cost model: seconds and bytes for the work that plans describe.

The figures are fixed, not measured at run time, so that plans do not depend on the machine's load.
"""

import math
from dataclasses import dataclass, replace

from .loops import buffers

# Planning runs on one core of the host, whatever the device.
PLAN_SECONDS = 0.01
PLAN_SECONDS_PER_TABLE = 4e-6  # to simplify, order and compile
PLAN_SECONDS_PER_CELL = 6e-8
HISTOGRAM_SECONDS_PER_VARIABLE = 1e-5
TREE_SECONDS_PER_TABLE = 2e-4  # to cost a tree over a wide core
CALL_SECONDS = 2e-4  # for the host to hand a job to an engine
LOOP_SLOWDOWN = 100 if buffers.__file__.endswith(".py") else 1  # where loops are not compiled
ROTATION_SECONDS = 1.2e-7 * LOOP_SLOWDOWN

INDEX_BYTES_PER_CELL = 100  # a stage's index arrays, their making included
LEVEL_BYTES_PER_CELL = 48  # for each model of an exact pass
LANE_BYTES_PER_CELL = 80  # for each thread of the C kernel

_WARM_BYTES, _FRESH_BYTE_SECONDS = 1e9, 1.5e-9  # in a virtual machine, where it is dearest
_OPERATION_SECONDS = 8e-6  # for the host to issue one torch operation
_OPERATIONS_PER_LEVEL, _OPERATIONS_PER_PAIR = 20, 38


@dataclass(frozen=True)
class Costs:
    """Seconds on one engine and device. Exact passes go forwards and backwards in float64."""

    sweep_cell: float  # for one cell or row of one chain
    level_cell: float  # for one cell of a small step of one model
    kernel_cell: float | None  # the same in one fused call, where there is one
    moved_cell: float  # for reordering one cell of a large table
    product: float  # for one term of a matrix product
    threads: int
    processors: int = 0  # of a GPU

    @classmethod
    def on_cpu(cls, compiled: bool, threads: int) -> "Costs":
        """Measured on two cores. Work bound by memory gains less from more."""
        speed = threads / 2
        slow = speed**-0.5
        sweep = 6e-10 / speed if compiled else 5e-9 * slow
        kernel = 4e-9 / speed if compiled else None
        return cls(sweep, 3e-8 * slow, kernel, 2.8e-8 * slow, 2e-10 / speed, threads)

    @classmethod
    def on_gpu(cls, processors: int, fast_float64: bool, fused: bool) -> "Costs":
        """From data sheets, not measured: a multiprocessor moves some 8 GB and does some 100 GFLOP
        in a second, and on most cards a 64th of that in float64.
        """
        moved, flop = 1 / (8e9 * processors), (1 if fast_float64 else 32) / (5e10 * processors)
        return cls(
            (24 if fused else 100) * moved,
            200 * moved + 100 * flop,
            None,
            200 * moved,
            6 * flop,
            1,
            processors,
        )

    def maximising(self) -> "Costs":
        """There is no backward pass, and no matrix product to take maxima with."""
        kernel = self.kernel_cell and self.kernel_cell / 2
        return replace(
            self, kernel_cell=kernel, moved_cell=self.moved_cell / 2, product=self.moved_cell / 5
        )

    def usual_chains(self, cells: int) -> int:
        """On a CPU few, since longer chains mix better. On a GPU what fills it, given the `cells`
        of a sweep of all models.
        """
        if not self.processors:
            return 128 if self.kernel_cell else 256
        return 2 ** round(
            math.log2(min(max(2e6 * self.processors / cells, 64), 128 * self.processors))
        )

    def sweep_bytes(self, chains: int) -> float:
        """For each cell of a sweep's tables. The other engines take the chains in pieces."""
        return LANE_BYTES_PER_CELL * self.threads if self.kernel_cell else 40 * min(chains, 16)

    def levels(self, levels: float, cells: float, terms: float, models: int) -> float:
        """Small steps on torch, of which `terms` cells run as matrix products."""
        work = cells * self.level_cell + terms * self.product
        return levels * _OPERATIONS_PER_LEVEL * _OPERATION_SECONDS + models * work

    def fused(self, cells: float, models: int) -> float:
        """Small steps in the kernel, whose lanes and threads take a model each."""
        assert self.kernel_cell is not None
        return CALL_SECONDS + cells * self.kernel_cell * max(models, 4 * self.threads)

    def small_cell(self, models: int) -> float:
        """Roughly, for one cell of a small step of all models."""
        return (
            self.fused(1, models) - self.fused(0, models)
            if self.kernel_cell
            else self.level_cell * models
        )

    def claiming(self, size: float) -> float:
        """For the host to map so many bytes: it pays for each page that it touches first."""
        return 0.0 if self.processors else max(size - _WARM_BYTES, 0) * _FRESH_BYTE_SECONDS

    def pair(self, cells: float, terms: float, models: int) -> float:
        work = cells * self.moved_cell + terms * self.product
        return _OPERATIONS_PER_PAIR * _OPERATION_SECONDS + models * work
