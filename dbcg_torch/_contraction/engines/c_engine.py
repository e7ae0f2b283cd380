"""Calls the compiled CPU engine in `c/`, where the installation has it."""

import ctypes
import functools
import importlib.util
import platform
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array
from ..._model.network import Network
from ..._planning.stages.stage import Stage
from ..cells import table_strides
from .job import Job


class Kernel(NamedTuple):
    library: ctypes.CDLL | None
    cause: str = ""  # why there is none


@functools.cache
def kernel() -> Kernel:
    spec = importlib.util.find_spec("._kernel", __package__)
    if spec is None and sys.platform == "win32":
        return Kernel(None, "it cannot be built on Windows; WSL has it")
    if spec is None:
        return Kernel(None, "it was not built; install the package again with GCC or Clang present")
    has_avx2 = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
    if platform.machine() == "x86_64" and not has_avx2:
        return Kernel(None, "this processor lacks AVX2")
    try:
        return Kernel(ctypes.CDLL(spec.origin))
    except OSError as error:
        return Kernel(None, f"it does not load ({error})")


def library() -> ctypes.CDLL | None:
    return kernel().library


class CompiledProgram:
    def __init__(self, stages: Sequence[Stage]) -> None:
        self._stages = stages  # keeps alive the arrays that the records point into
        named = [
            variables for s in stages for variables in (s.step_field("variable"), s.strides[:, 0])
        ]
        self._active = _each_once(np.concatenate([np.zeros(0, np.int64), *named]))
        self._records = record(
            *(
                field
                for s in stages
                for field in (
                    *(s.steps, s.leaves, s.index, s.leaf_cells, s.strides),
                    *(len(s.steps), _largest_tree(s), _largest_matrix(s)),
                )
            )
        )

    def run(self, job: Job, schedule: Sequence[int]) -> None:
        active = self._active[: len(job.states)]  # an exact pass has no states
        call("sweep", job, active, self._records, np.array(schedule, np.int32), len(schedule))


class CompiledScorer:
    def __init__(self, network: Network, tables: Array) -> None:
        self._tables = table_fields(network, tables)
        self._record = record(*self._tables)
        self._active = _each_once(self._tables[0][:, 0])

    def __call__(self, values: Tensor, states: Tensor) -> Tensor:
        totals = values.new_zeros(states.shape[1], dtype=torch.float64)
        call("score", Job(values, states, totals=totals), self._active, self._record)
        return totals


class CompiledExchanger:
    def __init__(self, network: Network) -> None:
        tables, near = np.arange(len(network.scopes)), network.neighbours
        self._tables = table_fields(network, tables)
        self._graph = [array.astype(np.int32) for array in (near.bounds, near.values)]
        self._record = record(*self._tables, *self._graph)
        self._active = network.variables.astype(np.int32)

    def __call__(
        self,
        values: Tensor,
        states: Tensor,
        pairs: Tensor,
        strength: float,
        generator: torch.Generator,
    ) -> None:
        job = Job(values, states, generator)
        call(
            "exchange",
            job,
            self._active,
            self._record,
            pairs.contiguous(),
            len(pairs),
            np.array([strength], float),
        )


def table_fields(network: Network, tables: Array) -> list[Any]:
    """Those of C's `Tables`."""
    arrays = *table_strides(network, tables), network.starts[tables], network.sizes[tables]
    return [*(array.astype(np.int32) for array in arrays), len(tables), network.size]


def _each_once(variables: Array) -> Array:
    return np.flatnonzero(np.bincount(variables)).astype(np.int32)


def _largest_tree(stage: Stage) -> int:
    before = (stage.step_field("first_row") + stage.step_field("first_cell"))[stage.trees[:-1]]
    return int(np.diff(before, append=stage.rows + stage.cells).max(initial=0))


def _largest_matrix(stage: Stage) -> int:
    cells = stage.step_field("cardinality") * stage.step_field("separator_cells")
    return int(cells[stage.step_field("matrix") >= 0].max(initial=0))


def call(name: str, job: Job, active: Array, *arguments: Any, in_groups: bool = True) -> None:
    """C checks nothing, so the layout is checked here. `in_groups` says that the function is slow
    on a tile that spans groups.
    """
    tensors = job.states, job.values, job.fields, job.beliefs, job.totals
    dtypes = torch.int32, job.values.dtype, job.values.dtype, torch.float64, torch.float64
    for tensor, dtype in zip(tensors, dtypes, strict=True):
        assert tensor is None or (
            tensor.dtype == dtype and tensor.is_contiguous() and tensor.is_cpu
        )
    groups = (1, 0) if job.beliefs is None else job.beliefs.shape
    chains = job.states.shape[1]
    assert chains % len(job.values) == chains % groups[0] == 0
    threads = min(torch.get_num_threads(), -(-chains * job.values.itemsize // 32))
    seed = 0
    if job.generator is not None:
        seed = int(torch.randint(2**62, (), generator=job.generator, device="cpu"))
    shapes = *job.states.shape, *job.values.shape, *groups
    by_root = job.totals is not None and job.totals.dim() == 2
    packed = record(
        *tensors, active, len(active), *shapes, threads, job.chooses, job.maximise, by_root, seed
    )
    name = f"{name}{8 * job.values.itemsize}"
    # Sixteen lanes pay where each tile has one model and one group, and there are tiles to share.
    run = chains // max(len(job.values), groups[0] if in_groups else 1)
    whole = chains >= (64 if in_groups else 32) and run % 16 == 0
    function = (whole and _wide(name)) or getattr(library(), name)
    if function(*(ctypes.c_uint64(_word(argument)) for argument in (packed, *arguments))):
        raise MemoryError("the kernel could not get the memory for its rows")


@functools.cache
def _wide(name: str) -> Any:
    usable = torch.backends.cpu.get_cpu_capability() == "AVX512"
    return usable and getattr(library(), f"{name}_wide", None)


def record(*fields: Any) -> Array:
    """A C struct of pointers and 64-bit integers."""
    return np.array([*map(_word, fields)], np.uint64)


def _word(field: Any) -> int:
    if isinstance(field, int) or field is None:
        return field or 0
    return field.ctypes.data if isinstance(field, np.ndarray) else field.data_ptr()
