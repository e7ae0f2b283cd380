"""log Z, and its gradient."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor

from .._errors import BudgetError
from .._model.evidence import Evidence
from .._model.model import Model
from .._results.marking import marked
from .._runtime.transforms import eager
from .._settings import PAPER_METHODS, Options, Settings
from .._solving.autograd import differentiably
from .._solving.beliefs import BeliefQuery
from .._solving.methods.exact.choosing import choose_exact
from .._solving.methods.sampling.answers import Answer
from .._solving.problems.conflicts import possible_parts
from .._solving.problems.problem import Problem, parts_of
from .sampler import sampled_pieces, warn_if_doubtful


@eager
def log_partition(model: Model, evidence: Evidence = None, **options: Unpack[Options]) -> Tensor:
    """log Z, shape (*batch), in float32 at least, differentiable in every factor's `log_values`.

    The gradient is the factors' marginals: exact when the contraction is, sampled otherwise.
    """
    # The option says what a checkpoint of this run holds.
    settings = replace(Settings.parse(options), factor_marginals=True)
    parts, impossible = possible_parts(model, parts_of(model, evidence), settings)
    query = _LogPartition(model, parts, settings, marginals=False, evidence=evidence)
    return marked(differentiably(query, parts)[0], impossible, -torch.inf)


class _LogPartition(BeliefQuery):
    def __call__(self, parts: Sequence[Tensor]) -> tuple[Tensor, ...]:
        problem, settings = self.problem(parts), self.settings
        with problem.working():
            solver = choose_exact(problem)
            if solver and (found := self.exactly(problem, solver)):
                return found
            annealed = None
            if settings.method in PAPER_METHODS:
                # These give no log Z, so a short annealing run supplies the value.
                plain: dict[str, Any] = dict.fromkeys(
                    ("partition", "checkpoint", "callback", "tolerance")
                )
                brief = replace(
                    settings,
                    method="annealed",
                    time=settings.seconds and settings.seconds / 3,
                    **plain,
                )
                annealed = _answers(Problem(self.model, parts, brief))
        if settings.checkpoint is not None:  # whether a gradient is wanted may change on resuming
            problem.all_tables = problem.whole_scopes = True
        answers = _answers(problem)
        values = [answer.log_z for answer in annealed or answers]
        if any(value is None for value in values):
            raise BudgetError("annealing met no valid state, so log Z is unknown; give more time")
        beliefs = torch.cat([answer.beliefs for answer in answers])
        by_part = self.by_part(problem.simplifier, beliefs)
        return self.exported(problem, [torch.cat(values), *by_part])  # type: ignore[arg-type]


def _answers(problem: Problem) -> list[Answer]:
    answers = [run.answer() for run in sampled_pieces(problem, interruptible=False)]
    warn_if_doubtful(problem, next((answer.warning for answer in answers if answer.warning), None))
    return answers
