"""The one cost model: seconds and bytes for the work that plans describe.

The figures are fixed, not measured at run time, so that plans do not depend on the machine's load.
"""

from dataclasses import dataclass

from .loops import buffers

# Planning runs on one core of the host, whatever the device.
PLAN_SECONDS = 0.01
PLAN_SECONDS_PER_TABLE = 4e-6  # to simplify, order and compile
PLAN_SECONDS_PER_CELL = 6e-8
HISTOGRAM_SECONDS_PER_VARIABLE = 1e-5
TREE_SECONDS_PER_TABLE = 2e-4  # to cost a tree over a wide core
LOOP_SLOWDOWN = 100 if buffers.__file__.endswith(".py") else 1  # where loops are not compiled
ROTATION_SECONDS = 1.2e-7 * LOOP_SLOWDOWN

INDEX_BYTES_PER_CELL = 100  # a stage's index arrays, their making included
LEVEL_BYTES_PER_CELL = 48  # for each model of an exact pass
LANE_BYTES_PER_CELL = 80  # for each thread of the C kernel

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

    @classmethod
    def on_cpu(cls, compiled: bool, threads: int) -> "Costs":
        """Measured on two cores. Work bound by memory gains less from more."""
        speed = threads / 2
        slow = speed**-0.5
        sweep = 6e-10 / speed if compiled else 5e-9 * slow
        kernel = 4e-9 / speed if compiled else None
        return cls(sweep, 3e-8 * slow, kernel, 2.8e-8 * slow, 2e-10 / speed, threads)

    @classmethod
    def on_gpu(cls) -> "Costs":
        return cls(1e-10, 3e-8, None, 2.2e-8, 2e-10, 1)

    def usual_chains(self, cells: int) -> int:
        """The C kernel is at full speed with few chains, and longer chains mix better."""
        return 128 if self.kernel_cell else 256

    def sweep_bytes(self, chains: int) -> float:
        """For each cell of a sweep's tables. Torch takes the chains in pieces, of 16 at least."""
        return LANE_BYTES_PER_CELL * self.threads if self.kernel_cell else 16 * 40

    def levels(self, levels: float, cells: float, terms: float, models: int) -> float:
        """Small steps on torch, of which `terms` cells run as matrix products."""
        work = cells * self.level_cell + terms * self.product
        return levels * _OPERATIONS_PER_LEVEL * _OPERATION_SECONDS + models * work

    def fused(self, cells: float, models: int) -> float:
        """Small steps in the kernel, whose lanes and threads take a model each."""
        assert self.kernel_cell is not None
        return 2e-4 + cells * self.kernel_cell * max(models, 4 * self.threads)

    def small_cell(self, models: int) -> float:
        """Roughly, for one cell of a small step of all models."""
        return (
            self.fused(1, models) - self.fused(0, models)
            if self.kernel_cell
            else self.level_cell * models
        )

    def pair(self, cells: float, terms: float, models: int) -> float:
        work = cells * self.moved_cell + terms * self.product
        return _OPERATIONS_PER_PAIR * _OPERATION_SECONDS + models * work
