"""Chooses the engine that runs compiled stages on a device."""

import functools
import importlib
import importlib.util
import os
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType

import torch

from ..._arrays import Array
from ..._errors import InputError, warn
from ..._model.network import Network
from ..._planning.costs import Costs
from ..._planning.stages.sites import Sites
from ..._planning.stages.stage import Stage
from . import c_engine
from .c_sites import CompiledSites
from .c_swaps import CompiledSwapper
from .job import Exchanger, Program, Scorer, SiteProgram, Swapper
from .selfcheck import disagreement, sites_disagreement, swaps_disagreement
from .torch_engine import TorchProgram, TorchScorer
from .torch_regions import TorchExchanger, TorchLabeller
from .torch_sites import TorchSites
from .torch_swaps import TorchSwapper

ENGINES = ("compiled", "torch", "triton")

_USUAL_THREADS = 2
_USUAL_PROCESSORS = 32  # of an accelerator that does not say
_FAST_FLOAT64 = ("6.0", "7.0", "8.0", "9.0", "10.0", "gfx908", "gfx90a", "gfx942", "gfx950")


@dataclass(frozen=True)
class Engine:
    name: str
    device: torch.device

    @classmethod
    def choose(cls, device: torch.device) -> "Engine":
        """The one that `DBCG_ENGINE` names, or the fastest; torch if that does not work here."""
        wanted = os.environ.get("DBCG_ENGINE")
        if wanted and wanted not in ENGINES:
            raise InputError(f"DBCG_ENGINE must be one of {', '.join(ENGINES)}, not {wanted!r}")
        by_default = not wanted and device.type == "cuda" and importlib.util.find_spec("triton")
        if wanted == "triton" or by_default:
            return cls("triton" if _triton(device) else "torch", device)
        usable = wanted != "torch" and device.type == "cpu" and c_engine.library() is not None
        return cls("compiled" if usable else "torch", device)

    def warn_if_slow(self) -> None:
        """Once, and only those who did not ask for the torch engine."""
        asked = os.environ.get("DBCG_ENGINE") == "torch"
        if self == Engine("torch", torch.device("cpu")) and not asked and not c_engine.library():
            _warn_of_no_kernel()

    def program(self, stages: Sequence[Stage]) -> Program:
        if self.name == "compiled":
            return c_engine.CompiledProgram(stages)
        return (self._gpu().TritonProgram if self.name == "triton" else TorchProgram)(
            stages, self.device
        )

    def scorer(self, network: Network, tables: Array) -> Scorer:
        if self.name == "compiled":
            return c_engine.CompiledScorer(network, tables)
        return (self._gpu().TritonScorer if self.name == "triton" else TorchScorer)(
            network, tables, self.device
        )

    def sites(self, plan: Sites) -> SiteProgram:
        if self.name == "compiled":
            return CompiledSites(plan)
        return (self._gpu().TritonSites if self.name == "triton" else TorchSites)(plan, self.device)

    def swapper(self, network: Network) -> Swapper:
        if self.name == "compiled":
            return CompiledSwapper(network)
        swapper = self._gpu().TritonSwapper if self.name == "triton" else TorchSwapper
        return swapper(network, self.device)

    def exchanger(self, network: Network) -> Exchanger:
        if self.name == "compiled":
            return c_engine.CompiledExchanger(network)
        labeller = self._gpu().TritonLabeller if self.name == "triton" else TorchLabeller
        return TorchExchanger(network, self.device, labeller)

    def wait(self) -> None:
        """Until the device has done what is queued."""
        if self.device.type != "cpu":
            torch.get_device_module(self.device).synchronize(self.device)

    def costs(self, repeatable: bool) -> Costs:
        """A `repeatable` run must get the same plan however many threads it has."""
        if self.device.type == "cpu":
            threads = _USUAL_THREADS if repeatable else torch.get_num_threads()
            return Costs.on_cpu(self.name == "compiled", threads)
        if self.device.type != "cuda":
            return Costs.on_gpu(_USUAL_PROCESSORS, fast_float64=False, fused=False)
        card = torch.cuda.get_device_properties(self.device)
        kind = (
            card.gcnArchName.partition(":")[0]
            if torch.version.hip
            else f"{card.major}.{card.minor}"
        )
        return Costs.on_gpu(
            card.multi_processor_count, kind in _FAST_FLOAT64, self.name == "triton"
        )

    @staticmethod
    def _gpu() -> ModuleType:
        """Imported late, since Triton is optional and slow to import."""
        return importlib.import_module(".triton_engine", __package__)


@functools.cache
def _warn_of_no_kernel() -> None:
    warn(f"sampling is many times slower without the C kernel, and {c_engine.kernel().cause}")


@functools.cache
def _triton(device: torch.device) -> bool:
    """Whether the Triton engine works on this device. If not, one warning says why."""
    try:
        gpu = Engine._gpu()
        causes = (
            disagreement(gpu.TritonProgram, gpu.TritonScorer, device, dtype)
            for dtype in (torch.float32, torch.float64)
        )
        cause = next(filter(None, causes), None)
        cause = cause or sites_disagreement(gpu.TritonSites, gpu.TritonLabeller, device)
        cause = cause or swaps_disagreement(gpu.TritonSwapper, device)
    except Exception as error:  # importing, compiling and launching each fail in their own ways
        cause = f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[-1][:200]}"
    if cause:
        warn(f"the Triton engine does not work on {device} ({cause}), so the torch engine runs")
    return cause is None
