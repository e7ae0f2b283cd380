"""Calls the compiled CPU engine in `kernel.c`, where the installation has it."""

import ctypes
import functools
import importlib.util
import math
import platform
from collections.abc import Sequence
from ctypes import c_int64, c_uint64, c_void_p

import numpy as np
import torch
from torch import Tensor

from .._planning.network import Network
from .._planning.stage import Stage
from .cells import table_strides

LANES = 8


@functools.cache
def library() -> ctypes.CDLL | None:
    spec = importlib.util.find_spec("._kernel", __package__)
    has_avx2 = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
    if spec is None or (platform.machine() == "x86_64" and not has_avx2):
        return None
    try:
        kernel = ctypes.CDLL(spec.origin)
    except OSError:
        return None
    address, size = c_void_p, c_int64
    kernel.sweep.argtypes = [
        *(address, address, size, address, size, size, address, size, c_uint64, address, size)
    ]
    kernel.score.argtypes = [address, address, address, address, size, address, address]
    kernel.sweep.restype = kernel.score.restype = None
    return kernel


class CompiledSweeper:
    def __init__(self, stages: Sequence[Stage], kernel: ctypes.CDLL) -> None:
        self._kernel = kernel
        self._stages = stages  # keeps alive the arrays that the records point into
        self._records = np.array(
            [
                [a.ctypes.data for a in (s.steps, s.leaves, s.index, s.leaf_cells, s.strides)]
                + [len(s.steps), s.rows, s.cells]
                for s in stages
            ],
            np.uint64,
        )
        self._vectors = sum(s.rows + s.cells for s in stages) + max(s.rows for s in stages)
        self._workspace = torch.empty(0, device="cpu")

    def load(self, values: Tensor) -> None:
        self._values = values.contiguous()

    def run(
        self,
        schedule: Sequence[int],
        states: Tensor,
        generator: torch.Generator | None,
        beliefs: Tensor | None = None,
    ) -> None:
        threads = min(torch.get_num_threads(), math.ceil(states.shape[1] / LANES))
        if beliefs is None:
            # Any division will do that keeps tiles whole and within one model.
            per_model = states.shape[1] // len(self._values)
            groups = len(self._values) * (per_model // LANES if per_model % LANES == 0 else 1)
        else:
            groups = len(beliefs)
        share = len(states) + self._vectors
        if len(self._workspace) != threads * share * LANES:
            self._workspace = self._values.new_zeros(threads * share * LANES)
        seed = (
            0
            if generator is None
            else int(torch.randint(2**62, (), generator=generator, device="cpu"))
        )
        chains, order = _chains(states, self._values, threads), np.array(schedule, np.int32)
        self._kernel.sweep(
            *(chains.ctypes.data, self._records.ctypes.data, len(self._records)),
            *(order.ctypes.data, len(order), groups),
            None if beliefs is None else beliefs.data_ptr(),
            *(generator is not None, seed, self._workspace.data_ptr(), share),
        )


class CompiledScorer:
    def __init__(self, network: Network, kernel: ctypes.CDLL) -> None:
        self._kernel = kernel
        self._tables = len(network.scopes)
        self._arrays = [a.astype(np.int32) for a in (*table_strides(network), network.starts)]

    def __call__(self, values: Tensor, states: Tensor) -> Tensor:
        values = values.contiguous()
        threads = min(torch.get_num_threads(), math.ceil(states.shape[1] / LANES))
        scores = values.new_empty(states.shape[1], dtype=torch.float64)
        workspace = states.new_empty(threads * len(states) * LANES)
        chains = _chains(states, values, threads)
        self._kernel.score(
            chains.ctypes.data,
            *(array.ctypes.data for array in self._arrays),
            *(self._tables, scores.data_ptr(), workspace.data_ptr()),
        )
        return scores


def _chains(states: Tensor, values: Tensor, threads: int) -> np.ndarray:
    """The `Chains` record. C checks nothing, so the layout is checked here."""
    assert states.dtype == torch.int32 and states.is_contiguous() and values.dtype == torch.float32
    fields = [states.data_ptr(), values.data_ptr(), *states.shape, *values.shape, threads]
    return np.array(fields, np.uint64)
