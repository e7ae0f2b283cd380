"""Chooses the engine that runs compiled stages on a device."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from .._arrays import Array
from .._model.network import Network
from .._planning.costs import Costs
from .._planning.stage import Stage
from . import compiled
from .clusters import TorchExchanger
from .job import Exchanger, Program, Scorer
from .portable import TorchProgram, TorchScorer

_USUAL_THREADS = 2


@dataclass(frozen=True)
class Engine:
    name: str
    device: torch.device

    @classmethod
    def choose(cls, device: torch.device) -> "Engine":
        wanted = os.environ.get("DBCG_ENGINE") != "torch"
        usable = wanted and device.type == "cpu" and compiled.library() is not None
        return cls("compiled" if usable else "torch", device)

    def program(self, stages: Sequence[Stage]) -> Program:
        if self.name == "compiled":
            return compiled.CompiledProgram(stages)
        return TorchProgram(stages, self.device)

    def scorer(self, network: Network, tables: Array) -> Scorer:
        if self.name == "compiled":
            return compiled.CompiledScorer(network, tables)
        return TorchScorer(network, tables, self.device)

    def exchanger(self, network: Network) -> Exchanger:
        if self.name == "compiled":
            return compiled.CompiledExchanger(network)
        return TorchExchanger(network, self.device)

    def costs(self, repeatable: bool) -> Costs:
        """A `repeatable` run must get the same plan however many threads it has."""
        if self.device.type != "cpu":
            return Costs.on_gpu()
        threads = _USUAL_THREADS if repeatable else torch.get_num_threads()
        return Costs.on_cpu(self.name == "compiled", threads)
