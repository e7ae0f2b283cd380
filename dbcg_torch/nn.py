"""Inference as a layer."""

import io
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from ._arrays import Array
from ._contraction.exact import Exact
from ._errors import InputError
from ._model.evidence import Evidence
from ._model.model import Model
from ._planning.simplify import Simplified
from ._queries.exactly import choose_exact
from ._queries.gradient import with_gradient
from ._queries.queries import exact_log_partition
from ._queries.session import Session
from ._sampling.persistent import PersistentChains
from ._settings import Options, Settings

__all__ = ["LogPartition"]

_SWEEPS = 10
_EXACT_SECONDS = 1.0  # `auto` contracts exactly if a call is predicted to take about this or less
_KEPT_PLANS = 4  # so that a short last batch, or a validation set, replans nothing


@dataclass(frozen=True, eq=False)
class _Plan:
    structure: object
    support: Array
    simplified: Simplified
    method: Exact | PersistentChains


class LogPartition(torch.nn.Module):
    """`log_partition` that keeps its plan, and its chains, from call to call.

    Call it with a new `Model` each step. It plans again only for a new structure, batch size,
    pattern of zeros or device. `sweeps` counts for each call. Chains are part of `state_dict()`.
    """

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__()
        given = Settings.parse(options)
        for name in ("time", "tolerance", "checkpoint", "callback", "device"):
            if getattr(given, name) is not None:
                raise InputError(f"LogPartition takes no {name} option")
        self._sweeps = given.sweeps or _SWEEPS
        # Under data-parallel training each rank has its own batch, so ranks never share chains.
        self._settings = replace(
            given, sweeps=self._sweeps, factor_marginals=True, distributed=False
        )
        self._plans: list[_Plan] = []
        self._chains: dict[str, Any] = {}
        self._calls = 0

    def forward(self, model: Model, evidence: Evidence = None) -> Tensor:
        """log Z, shape (*batch). When sampled, its value is a running estimate."""
        session = Session(model, evidence, self._settings)
        problem = session.problem
        with problem.explaining():
            method = self._plan(session).method
            values = problem.values
            if isinstance(method, Exact):
                return problem.export(exact_log_partition(method, values))
            log_z, beliefs, self._chains = method.advance(
                values.detach(), self._chains, self._calls
            )
        self._calls += 1
        return problem.export(with_gradient(values, log_z, beliefs, None))

    def _plan(self, session: Session) -> _Plan:
        problem = session.problem
        structure = (
            problem.model.cardinalities,
            problem.model._scopes,
            problem.models,
            problem.device,
        )
        # Simplification prunes only what no model of the batch allows.
        support = np.asarray(problem.support().any(1))
        for plan in self._plans:
            if plan.structure == structure and np.array_equal(plan.support, support):
                problem.simplified = plan.simplified
                return plan
        exact = choose_exact(session, _EXACT_SECONDS)
        method = exact or PersistentChains(session.task(lambda: None), self._sweeps)
        plan = _Plan(structure, support, problem.simplified, method)
        self._plans = [plan, *self._plans[: _KEPT_PLANS - 1]]
        return plan

    def get_extra_state(self) -> Tensor:
        """Bytes, because much code takes every value of a `state_dict()` for a tensor."""
        buffer = io.BytesIO()
        torch.save({"version": 1, "calls": self._calls, "chains": self._chains}, buffer)
        return torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        buffer = io.BytesIO(state.to("cpu", torch.uint8).numpy().tobytes())
        saved = torch.load(buffer, map_location="cpu", weights_only=True)
        if saved["version"] != 1:
            raise InputError(f"chains of format {saved['version']} need a later release")
        self._calls, self._chains = saved["calls"], saved["chains"]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_plans": []}  # compiled plans hold addresses
