"""What `marginals`, `log_partition` and the layer share: log Z and the beliefs of some parts."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._contraction.exact.contraction import Exact
from .._contraction.exact.pairwise import Poll
from .._contraction.simplifier import Simplifier
from .._model.evidence import Evidence
from .._model.model import Model
from .._runtime.transforms import is_transformed
from .._settings import Settings
from .autograd import BeliefsOf, is_tracked
from .methods.exact.choosing import Solver, run_exact
from .problems.problem import Problem

_AUTOGRAD_MEMORY = 4  # times more
_ROUNDING = 2.0**-40  # breaks ties upwards on the way to float32, so log Z stays above any score


class BeliefQuery:
    """Beliefs are computed for the parts that are tracked by autograd, or asked for."""

    def __init__(
        self,
        model: Model,
        parts: Sequence[Tensor],
        settings: Settings,
        marginals: bool,
        evidence: Evidence = None,
    ) -> None:
        self.model, self.settings, self._evidence = model, settings, evidence
        self.again: tuple[BeliefsOf, int] | None = None
        tracked = [is_tracked(part) for part in parts]
        tables = marginals and settings.factor_marginals
        self._wanted = [marginals or tracked[0], *(tables or own for own in tracked[1:])]
        self._whole_scopes = any(tracked)
        self._all_tables = tables or (
            any(tracked[1:])
            and any(
                len(entry.shape) != 1
                and (factor.log_values.requires_grad or is_transformed(factor.log_values))
                for factor, entry in zip(model.factors, model._structure.entries, strict=True)
            )
        )

    def problem(self, parts: Sequence[Tensor]) -> Problem:
        return Problem(
            self.model, parts, self.settings, self._all_tables, self._whole_scopes, self._evidence
        )

    def exactly(self, problem: Problem, solver: Solver) -> tuple[Tensor, ...] | None:
        simplifier, exact = solver.simplifier, solver.exact
        assert exact is not None

        def query(exact: Exact, values: Tensor, poll: Poll) -> tuple[Tensor, ...]:
            log_z, beliefs = exact.beliefs(values, poll)
            if self.model._score_dtype != log_z.dtype:
                log_z = log_z + _ROUNDING * log_z.abs()
            return log_z, *self.by_part(simplifier, beliefs)

        def again(raw: Tensor) -> Tensor:
            values = simplifier.push(*raw.tensor_split(self.model._structure.part_starts[1:-1], 1))
            return torch.cat(simplifier.pull_all(exact.beliefs(values)[1]), 1).to(raw.device)

        found = run_exact(problem, solver, query)
        self.again = found and (again, max(1, exact.plan.piece // _AUTOGRAD_MEMORY))  # type: ignore[assignment]
        return None if found is None else self.exported(problem, found)

    def by_part(self, simplifier: Simplifier, beliefs: Tensor) -> list[Tensor]:
        """From the simplified network's, of which only the first may be there."""
        dtype, network = self.model._score_dtype, simplifier.network
        parts = [beliefs.new_empty(len(beliefs), 0) for _ in self._wanted]
        if self._wanted[0]:
            parts[0] = simplifier.by_state(beliefs[:, : network.constant], 1).to(dtype, copy=True)
        if any(self._wanted[1:]) and (missing := network.size - beliefs.shape[1]):
            beliefs = torch.nn.functional.pad(beliefs, (0, missing))
            beliefs[:, network.constant] = 1
        for part, wanted in enumerate(self._wanted[1:], 1):
            if wanted:
                parts[part] = simplifier.pull(beliefs, part, dtype)
        return parts

    def exported(self, problem: Problem, found: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return tuple(problem.export(own, self.model._score_dtype) for own in found)
