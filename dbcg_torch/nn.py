"""Inference as a layer."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, Unpack

import torch
from torch import Tensor

from ._errors import ConvergenceWarning, InputError, warn
from ._model.evidence import Evidence
from ._model.model import Model
from ._pickling.stored import Stored
from ._runtime.transforms import eager
from ._sampling.training.log_z import TOLERANCE
from ._settings import Options, Settings
from ._solving.autograd import differentiably
from ._solving.beliefs import BeliefQuery
from ._solving.methods.sampling.persistent import Memory, follow
from ._solving.problems.problem import parts_of
from ._storage.layer_state import as_bytes, from_bytes

__all__ = ["LogPartition"]

_SWEEPS = 10


class LogPartition(Stored, torch.nn.Module):
    """`log_partition` that keeps its chains from call to call. Give it a new `Model` each step.

    `sweeps` counts for each call, and the chains are part of `state_dict()`. After a call, `method`
    names what ran, `exact` says whether that was exact, and `error` bounds the value's error.
    """

    method: str | None = None
    exact: bool | None = None
    error: float | None = None  # in nats, for the worst model of the batch

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__()
        given = Settings.parse(options)
        for name in ("time", "tolerance", "checkpoint", "callback", "device"):
            if getattr(given, name) is not None:
                raise InputError(f"LogPartition takes no {name} option")
        if given.impossible == "mark":
            raise InputError("LogPartition cannot mark impossible rows; dbcg.log_partition can")
        # Under data-parallel training each rank has its own batch, so ranks never share chains.
        self._settings = replace(given, sweeps=given.sweeps or _SWEEPS, distributed=False)
        self._memory, self._warned = Memory(), False

    @eager
    def forward(self, model: Model, evidence: Evidence = None) -> Tensor:
        """log Z, shape (*batch), in float32 at least."""
        parts = parts_of(model, evidence)
        call = _Call(model, parts, self._settings, self._memory)
        log_z = differentiably(call, parts)[0]
        self.method, self.exact, self.error = call.method, call.method == "exact", call.error
        if call.error > TOLERANCE and not self._warned:
            self._warned = True
            warn(
                f"the layer's sampled log Z may be off by {call.error:.2g} nats, so a loss with "
                "it is rough; the gradient does not depend on it. More sweeps or chains help, and "
                "the layer's `error` has each call's figure",
                ConvergenceWarning,
            )
        return log_z

    def get_extra_state(self) -> Tensor:
        return as_bytes(self._memory.plain())

    def set_extra_state(self, state: Tensor) -> None:
        self._memory.load(from_bytes(state))

    def _plain(self) -> dict[str, Any]:
        module = {k: v for k, v in vars(self).items() if k not in ("_settings", "_memory")}
        options = {field.name: getattr(self._settings, field.name) for field in fields(Settings)}
        options["partition"] = options["partition"] and tuple(options["partition"])
        return {"module": module, "options": options, "state": self._memory.plain()}

    def _restore(self, plain: dict[str, Any]) -> None:
        torch.nn.Module.__setstate__(self, {"_warned": False} | plain["module"])
        self._settings, self._memory = Settings.parse(plain["options"]), Memory()
        self._memory.load(plain["state"])


class _Call(BeliefQuery):
    def __init__(
        self, model: Model, parts: Sequence[Tensor], settings: Settings, memory: Memory
    ) -> None:
        super().__init__(model, parts, settings, marginals=False)
        self._memory, self.method, self.error = memory, "exact", 0.0
        self._whole_scopes = True  # later tables may vary along axes that these ignore

    def __call__(self, parts: Sequence[Tensor]) -> tuple[Tensor, ...]:
        problem = self.problem(parts)
        with problem.working():
            solver, simplifier = self._memory.route(problem)
            if solver and (found := self.exactly(problem, solver)):
                return found
            log_z, error, beliefs = follow(problem, simplifier, self._memory)
            self.method = "annealed" if self.settings.method == "auto" else self.settings.method
            self.error = float(error.max())
            return self.exported(problem, [log_z, *self.by_part(simplifier, beliefs)])
