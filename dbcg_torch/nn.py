"""Inference as layers."""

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
from ._settings import Settings
from ._solving.autograd import solve_differentiably
from ._solving.by_graph.joined import Joined
from ._solving.by_graph.values import own_values, sampled_values
from ._solving.methods.answer import BeliefsAnswer
from ._solving.methods.table import able
from ._solving.options import LayerOptions, checked_for, checked_start, parse
from ._solving.preparing import prepare
from ._solving.problems.prepared import Prepared
from ._solving.problems.questions import LayerCall, LogZ
from ._storage.layer_state import LayerState, as_bytes, from_bytes
from ._tagging.crf import CRF

__all__ = ["CRF", "LogPartition"]

_SWEEPS = 10


class LogPartition(Stored, torch.nn.Module):
    """`log_partition` for training: it keeps its plans and chains from call to call.

    Give it a new `Model` each step. It is exact if a call takes under about a second. Otherwise
    its chains give the gradient, and are part of `state_dict()`.

    Args:
        estimate: Whether chains also estimate log Z. If not, a call is quicker: its gradient is the
            same, its value is the chains' mean score, and its `error` is infinite.
        **options: `method`, `sweeps` (10, for each call), `chains` (64), `alpha`, `beta`, `gamma`,
            `bond`, `partition`, `estimator`, `scan`, `seed`, `generator` and `memory`, as for
            `marginals`.

    Attributes:
        method: What ran in the last call.
        exact: Whether that was exact.
        error: A cautious estimate of the last value's error in nats, for the batch's worst model.
            Belief propagation has none.

    Example:
        >>> scores, layer = torch.zeros(4, 2, requires_grad=True), dbcg.nn.LogPartition()
        >>> model = dbcg.Model([2], [dbcg.Factor([0], scores)])  # a batch of four
        >>> loss = layer(model) - model.log_score(torch.tensor([1]))
        >>> loss.sum().backward()
        >>> scores.grad[0], layer.exact
        (tensor([ 0.5000, -0.5000]), True)
    """

    method: str | None = None
    exact: bool | None = None
    error: float | None = None

    _estimates = True

    def __init__(self, *, estimate: bool = True, **options: Unpack[LayerOptions]) -> None:
        super().__init__()
        given = parse(options)
        for name in (
            "time",
            "tolerance",
            "temperatures",
            "checkpoint",
            "callback",
            "device",
            "start",
        ):
            if getattr(given, name) is not None:
                raise InputError(f"LogPartition takes no {name} option")
        if given.impossible == "mark":
            raise InputError("LogPartition cannot mark impossible rows; dbcg.log_partition can")
        checked_for(given, LayerCall, "LogPartition")
        # Under data-parallel training each rank has its own batch, so ranks never share chains.
        self._settings = replace(given, sweeps=given.sweeps or _SWEEPS, distributed=False)
        self._state, self._warned, self._estimates = LayerState(), False, bool(estimate)

    @property
    def states(self) -> Tensor | None:
        """Those of its chains, (chains, *batch, variables), or None if it has run none.

        Example:
            >>> layer = dbcg.nn.LogPartition(method="gibbs", estimate=False)
            >>> copies = dbcg.Model([2, 2], [dbcg.Factor((0, 1), torch.eye(2).log())])
            >>> _ = layer(copies, start=torch.tensor([[1, 1], [0, 0]]))
            >>> layer.states.tolist()
            [[1, 1], [0, 0]]
        """
        return self._state.shown

    @eager
    def forward(
        self,
        model: Model,
        evidence: Evidence = None,
        *,
        graphs: Any = None,
        start: Tensor | None = None,
    ) -> Tensor:
        """log Z, of shape (*batch), in float32 at least.

        Args:
            model: The model, or a batch of them.
            evidence: As for `marginals`.
            graphs: As for `log_partition`.
            start: States for the chains to begin at, (chains, *batch, variables), as in contrastive
                divergence. The call then samples, even if it could contract, and later calls go on
                from there.
        """
        settings = self._settings if start is None else self._started(start)
        if start is None and self._state.started_chains:
            settings = replace(settings, chains=self._state.started_chains)
        if graphs is None:
            value = self._of_the_whole(model, evidence, settings)
        else:
            joined = Joined.of(model, evidence, graphs, settings, LayerCall)
            value = self._by_graph(joined, settings)
        if self._estimates and self.error and self.error > TOLERANCE and not self._warned:
            self._warned = True
            warn(
                f"the layer's log Z may be off by {self.error:.2g} nats, so a loss with it is "
                "rough. So is the gradient, if chains are in the wrong modes. More sweeps, chains "
                "or bond help, and the layer's `error` has each call's figure",
                ConvergenceWarning,
            )
        return value

    def _of_the_whole(self, model: Model, evidence: Evidence, settings: Settings) -> Tensor:
        prepared = prepare(model, evidence, settings, LayerCall, (), self._state.takes_totals)
        needs = LogZ.about(prepared)
        # Later tables may vary along axes that these ignore, so plans keep whole scopes.
        call = LayerCall(
            wanted=needs.wanted,
            all_tables=needs.all_tables,
            whole_scopes=True,
            state=self._state,
            estimates=self._estimates,
        )
        return self._answer(prepared, call, settings).value

    def _by_graph(self, joined: Joined, settings: Settings) -> Tensor:
        call = LayerCall(**joined.needs, state=self._state, estimates=self._estimates)
        answer = self._answer(joined.prepared, call, settings)
        if not answer.saved_chains:
            values = own_values(joined, answer, settings)
        elif self._estimates and (states := self.states) is not None:
            estimate = sampled_values(joined, answer, states, self._state.calls)
            # Only the estimate for the whole has looked for other modes.
            gap = (estimate.log_z.sum(-1) - answer.value.detach().to(estimate.log_z.device)).abs()
            values, self.error = (
                estimate.log_z,
                max(estimate.worst, float(gap.max()) - (self.error or 0)),
            )
        else:
            values = joined.mean_scores(answer)
        return joined.with_gradient(values, answer)

    def _answer(self, prepared: Prepared, call: LayerCall, settings: Settings) -> BeliefsAnswer:
        answer = solve_differentiably(prepared, call, settings)
        if answer.saved_chains:
            started = self._state.started_chains if settings.start is None else settings.chains
            self._state.keep_chains(answer.saved_chains, answer.value.shape, started)
        self.method, self.exact, self.error = answer.method, answer.exact, answer.log_z_error_bound
        return answer

    def _started(self, start: Tensor) -> Settings:
        start, method = checked_start("start", start), self._settings.method
        if not able(method, "lasting chains"):
            raise InputError(f"method {method!r} has no chains, and so takes no start")
        method = "annealed" if method == "auto" else method
        return replace(self._settings, method=method, start=start, chains=len(start))

    def get_extra_state(self) -> Tensor:
        return as_bytes(self._state.plain())

    def set_extra_state(self, state: Tensor) -> None:
        self._state.load(from_bytes(state))

    def _plain(self) -> dict[str, Any]:
        module = {k: v for k, v in vars(self).items() if k not in ("_settings", "_state")}
        options = {field.name: getattr(self._settings, field.name) for field in fields(Settings)}
        options["partition"] = options["partition"] and tuple(options["partition"])
        return {"module": module, "options": options, "state": self._state.plain()}

    def _restore(self, plain: dict[str, Any]) -> None:
        torch.nn.Module.__setstate__(self, {"_warned": False} | plain["module"])
        self._settings, self._state = parse(plain["options"]), LayerState()
        self._state.load(plain["state"])
