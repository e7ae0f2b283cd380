"""From what the sweeps agree on to the answer for each kind of question."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ...._arrays import IMPOSSIBLE, Array, index_on
from ...._planning.simplification.simplify import Contradiction
from ...._results.draws import ExactDraws
from ...._runtime.randomness import Randomness
from ...problems.problem import Problem
from ...problems.questions import Samples
from ...problems.states import users_states
from ..answer import Answer, BoundedAnswer, StatesAnswer, beliefs_by_part, joined
from ..averaging import averaged
from ..method import Ask, Declined
from .agreement import Agreement
from .allowance import Allowance
from .proposals import Proposals
from .settling import Settling, Stopped, Sweeps

_NAME = "compressed"
_UNKNOWN = 1e6  # an error that files can still hold
_NOTHING_LEFT = "compressing left no state with any weight, so the evidence may be impossible"
_UNEVEN = "not converged: the importance weights of the draws are too uneven; try a larger bond"


@dataclass(frozen=True)
class Contraction:
    problem: Problem
    sweeps: Sweeps
    first_bond: int
    allowed: Allowance
    has_fallback: bool

    def answer(self, ask: Ask) -> Answer | Declined:
        problem, values = self.problem, self.problem.simplified_values()
        try:
            found = Settling(problem, self.sweeps, values, self.allowed).agreement(self.first_bond)
        except Stopped:
            if problem.clock.interrupted and not self.has_fallback:
                raise KeyboardInterrupt from None
            return Declined(problem, "a sweep in each direction took longer than the time given")
        if (impossible := found.log_z < IMPOSSIBLE).any():
            raise Contradiction(int(impossible.int().argmax()))
        if not self.has_fallback:
            is_empty = problem.values.support is not None and found.worst.isinf().any()
            return (
                Declined(problem, _NOTHING_LEFT) if is_empty else self._of(problem, values, found)
            )
        by_model = found.trusted.view(-1, problem.batch.rows_per_model).all(1)
        trusted = problem.clock.agreed(lambda: by_model.cpu().numpy())
        if trusted.all():
            return self._of(problem, values, found)
        if not trusted.any() or problem.question.is_endless or problem.question.state:
            return Declined(problem, "compressing did not settle")
        return self._with_others_annealed(values, found, trusted, ask)

    def _with_others_annealed(
        self, values: Tensor, found: Agreement, trusted: Array, ask: Ask
    ) -> Answer:
        problem, clock = self.problem, self.problem.clock
        flags = trusted.repeat(problem.batch.rows_per_model)
        ours, others = np.flatnonzero(flags), np.flatnonzero(~flags)
        rows = index_on(values.device, ours)
        settled = self._of(
            problem.of_rows(ours), values[rows], Agreement(*(each[rows] for each in found))
        )
        rest = replace(
            problem.of_rows(others),
            settings=replace(problem.settings, method="annealed"),
            clock=clock.part(clock.seconds and clock.left_seconds),
        )
        try:
            annealed = ask(rest, Answer)
        except Contradiction as contradiction:
            raise Contradiction(int(others[contradiction.row])) from None
        return joined(problem, [annealed, settled]).rows(np.argsort(np.append(others, ours)))

    def _of(self, problem: Problem, values: Tensor, found: Agreement) -> Answer:
        question = problem.question
        if question.need != "draws":
            return _beliefs(problem, found)
        proposals = Proposals(problem, self.sweeps, values, found)
        answer: Answer
        if isinstance(question, Samples):
            generator = Randomness.derived(values.device, problem.seed).generator
            states = users_states(problem, proposals.draws(question.count, generator), generator)
            answer = StatesAnswer(problem=problem, method=_NAME, states=states.permute(1, 2, 0))
        else:
            assert problem.mean
            answer = replace(
                averaged(problem, problem.mean, proposals.draws, proposals.at_a_time, _NAME),
                log_z=found.log_z,
                log_z_standard_error=found.log_z_error.clamp(max=_UNKNOWN),
            )
        is_even = problem.ranks.sum((~proposals.were_enough).int()) == 0
        trusted = found.trusted & is_even & (True if answer.trusted is None else answer.trusted)
        warning = _warning(found, found.trusted) or (answer.warning if is_even.all() else _UNEVEN)
        return replace(answer, trusted=trusted, warning=warning)


def _beliefs(problem: Problem, found: Agreement) -> BoundedAnswer:
    question, simplifier, tolerance = (
        problem.question,
        problem.simplifier,
        problem.settings.tolerance,
    )
    exact = bool(found.exact.all())
    error, log_z_error = (
        each.clamp(max=0 if exact else _UNKNOWN) for each in (found.error, found.log_z_error)
    )
    trusted = found.within(tolerance) if tolerance else found.trusted
    # As a sampler's, inexact marginals have no gradient, and so need no beliefs for one.
    is_shown = question.is_gradient or exact or problem.settings.factor_marginals
    wanted = question.wanted if is_shown else (True, *[False] * (len(question.wanted) - 1))
    errors = error.clamp(max=0.5)[:, None].expand(-1, simplifier.network.constant)
    draws = ExactDraws.of(problem.decomposition, problem.values.parts, problem.seed)
    return BoundedAnswer(
        draws=draws._replace(bond=int(found.bond[0])) if problem.models == 1 else None,
        problem=problem,
        method=_NAME,
        exact=exact,
        warning=_warning(found, trusted),
        warns=not question.state,  # the layer has its own warning
        trusted=trusted,
        beliefs=beliefs_by_part(problem, found.beliefs, wanted, problem.model._score_dtype),
        standard_errors=simplifier.by_state(errors, 0),
        log_z=found.log_z,
        log_z_standard_error=log_z_error,
        log_z_error_bound=float((3 * log_z_error).maximum(error * ~trusted).max()),
    )


def _warning(found: Agreement, trusted: Tensor) -> str | None:
    if trusted.all():
        return None
    worst = int(found.worst.masked_fill(trusted, 0).argmax())
    return (
        f"not converged: at a bond of {int(found.bond[worst])} the compressed sweeps are uncertain "
        f"by {min(float(found.error[worst]), 1):.2g} in a probability and by "
        f"{float(found.log_z_error[worst]):.2g} in log Z; try more time, a larger bond, or method "
        "'annealed'"
    )
