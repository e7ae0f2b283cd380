"""The one way from a problem to its answer."""

import contextlib
import functools

from .._errors import BudgetError, ConvergenceWarning, warn
from .._planning.simplification.simplify import Contradiction
from .methods.answer import Answer, joined
from .methods.method import A, Declined, Solver
from .methods.table import able
from .problems.problem import Problem
from .repeats import once_each


def solve(problem: Problem, kind: type[A]) -> A:
    """`kind` is that of the answer which the question gets."""
    with problem.working():
        return delivered(once_each(functools.partial(ask, kind=kind), problem))


def ask(problem: Problem, kind: type[A]) -> A:
    """By the problem's rows, and without a warning."""
    answer = _outcome_of(problem)
    assert isinstance(answer, kind)
    return answer


def _outcome_of(problem: Problem) -> Answer:
    """Tries the methods that the settings name in turn, each in the time that is left."""
    candidates = able(problem.settings.method, problem.question.need)
    with problem.clock.running():
        for method in candidates:
            try:
                solver = method.prepare(problem, ask)
                outcome = solver if isinstance(solver, Declined) else _in_pieces(solver)
            except KeyboardInterrupt:
                if method is candidates[-1] or not _has_early_answer(problem):
                    raise
                # Half a contraction gives no estimate, but a sampler's first moments do.
                problem.clock.interrupt()
                outcome = Declined(problem, "it was interrupted")
            if isinstance(outcome, Answer):
                return outcome
            problem, reason = outcome
    raise BudgetError(reason)


def delivered(answer: A) -> A:
    """In the shape of the user's batch, and with a warning if it is doubtful."""
    answer = answer.batched()
    if answer.warning and answer.warns and answer.problem.ranks.rank == 0:
        warn(answer.warning, ConvergenceWarning)
    return answer


def _has_early_answer(problem: Problem) -> bool:
    """Ranks could be interrupted in different places, and would then wait for each other."""
    return problem.question.interruptible and problem.ranks.size == 1


def _in_pieces(solver: Solver) -> Answer | Declined:
    """Each piece of the batch gets its share of the time that the earlier ones have left."""
    problem, clock, size = solver.problem, solver.problem.clock, solver.piece_size
    firsts, answers, declined = range(0, problem.models, size), [], None
    for done, first in enumerate(firsts):
        seconds = clock.seconds and clock.left_seconds / (len(firsts) - done)
        piece = problem if len(firsts) == 1 else problem.piece(first, size, seconds)
        outcome = _answer(solver, piece)
        if clock.interrupted and not problem.question.interruptible:
            raise KeyboardInterrupt
        if isinstance(outcome, Declined):
            declined = outcome.reason
            break
        answers.append(outcome)
    reason = next(filter(None, problem.ranks.gather(declined)), None)
    return Declined(problem, reason) if reason else joined(problem, answers)


def _answer(solver: Solver, piece: Problem) -> Answer | Declined:
    label = solver.progress_label
    try:
        with piece.clock.running(), piece.watched(label) if label else contextlib.nullcontext():
            return solver.answer(piece)
    except Contradiction as contradiction:
        raise Contradiction(piece.first_row + contradiction.row) from None
