"""Chooses between the two engines, and knows what each costs."""

import ctypes
import os
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from .._planning.network import Network
from .._planning.stage import Stage
from . import compiled
from .sweeper import Scorer, Sweeper, TorchScorer, TorchSweeper


@dataclass(frozen=True)
class Engine:
    device: torch.device
    dtype: torch.dtype
    kernel: ctypes.CDLL | None

    @classmethod
    def choose(cls, device: torch.device, dtype: torch.dtype) -> "Engine":
        wanted = os.environ.get("DBCG_ENGINE") != "torch"
        usable = wanted and device.type == "cpu" and dtype == torch.float32
        return cls(device, dtype, compiled.library() if usable else None)

    def sweeper(self, stages: Sequence[Stage]) -> Sweeper:
        if self.kernel and stages:
            return compiled.CompiledSweeper(stages, self.kernel)
        return TorchSweeper(stages, self.device)

    def scorer(self, network: Network) -> Scorer:
        if self.kernel:
            return compiled.CompiledScorer(network, self.kernel)
        return TorchScorer(network, self.device)

    def bytes_per_cell(self, chains: int) -> int:
        """Memory for each cell of a sweep's tables, the index arrays and their making included."""
        if self.kernel:
            return 150 + 4 * 4 * compiled.LANES * torch.get_num_threads()
        return 200 + 6 * self.dtype.itemsize * chains

    @property
    def seconds_per_cell(self) -> float:
        """For one chain. A fixed figure, so that plans do not depend on the machine's load."""
        return 1e-9 if self.kernel else 5e-9 if self.device.type == "cpu" else 1e-10
