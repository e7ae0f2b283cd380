"""Every variable's marginal."""

from collections.abc import Sequence
from typing import Unpack

from torch import Tensor

from .._model.evidence import Evidence
from .._model.model import Model
from .._results.result import Result
from .._runtime.transforms import eager
from .._settings import Options, Settings
from .._solving.autograd import differentiably
from .._solving.beliefs import BeliefQuery
from .._solving.methods.exact.choosing import choose_exact
from .._solving.methods.sampling.answers import exact_result, sampled_result
from .._solving.problems.conflicts import possible_parts
from .._solving.problems.problem import Problem, parts_of
from .sampler import sampled_pieces, warn_if_doubtful


@eager
def marginals(model: Model, evidence: Evidence = None, **options: Unpack[Options]) -> Result:
    """Every variable's marginal: exact where that is affordable, sampled otherwise.

    `evidence` maps variables to states, each by name or index. The main options are `method`,
    `time` or `sweeps`, `chains`, `alpha`, `beta`, `seed`, `device` and `memory`.
    """
    settings = Settings.parse(options)
    own = model._unshared() if settings.factor_marginals and isinstance(model, Model) else model
    parts, impossible = possible_parts(own, parts_of(own, evidence), settings)
    query = _ExactMarginals(own, parts, settings, marginals=True, evidence=evidence)
    try:
        log_z, *beliefs = differentiably(query, parts)
    except _Unaffordable:
        result = None
    else:
        result = exact_result(model, query.asked, log_z, beliefs)
    if result is None:
        problem = query.asked
        result = sampled_result(model, problem, [run.answer() for run in sampled_pieces(problem)])
        warn_if_doubtful(problem, result.warning)
    return result if impossible is None else result._marked(impossible)


class _Unaffordable(Exception):
    """Sampled marginals are not differentiable, and so are computed outside autograd's view."""


class _ExactMarginals(BeliefQuery):
    asked: Problem

    def __call__(self, parts: Sequence[Tensor]) -> tuple[Tensor, ...]:
        problem = self.asked = self.problem(parts)
        try:
            with problem.working():
                solver = choose_exact(problem)
                if solver and (found := self.exactly(problem, solver)):
                    return found
        except KeyboardInterrupt:
            if self.settings.method != "auto" or problem.ranks.size > 1:
                raise
            problem.clock.interrupted = (
                True  # half a contraction gives no estimate, but a pilot does
            )
        raise _Unaffordable
