"""What a checkpoint stores of its problem, and whether another problem is the same."""

from typing import Any

from ...._arrays import digest
from ...._sampling.scheme import Scheme
from ...._storage.identity import check_function, check_identity, check_tables, identity
from ...._storage.old_checkpoints import format_1_fingerprint, format_3_function
from ...._storage.snapshots import Damage, checked_states
from ...problems.observable import values_of
from ...problems.problem import Problem
from .planning import settings_for


def description(problem: Problem, scheme: Scheme) -> dict[str, Any]:
    witnesses = problem.mean and problem.mean.witnesses
    return {
        "identity": _identity(problem, scheme, *_shapes(problem)),
        "tables": [table.to("cpu", copy=True) for table in problem.values.tensors],
        "witnesses": witnesses and (witnesses.states, witnesses.values),
    }


def recognise(problem: Problem, scheme: Scheme, version: int, content: dict[str, Any]) -> None:
    """Raises unless the content is of this problem. Its witnesses then become the function's."""
    path, question = problem.settings.checkpoint, problem.mean
    assert path is not None
    digests = _shapes(problem) if version > 3 else _old_digests(problem, version)
    check_identity(path, content["identity"], _identity(problem, scheme, *digests))
    if version <= 3:
        return
    check_tables(path, content["tables"], problem.values.tensors)
    if question and (witnesses := question.witnesses):
        states, values = content["witnesses"]
        shapes = witnesses.states.shape[1:], (len(states), witnesses.values.shape[1])
        if (states.shape[1:], values.shape) != shapes:
            raise Damage("its function's values cannot be those of this run")
        sizes = problem.decomposition.model._structure.network.cardinalities
        checked_states(states.flatten(0, -2).T, sizes)
        check_function(path, values, values_of(problem, question, states).cpu(), question.rounding)
        witnesses.states, witnesses.values = states.int(), values.double()


def _identity(problem: Problem, scheme: Scheme, model: str, function: str | None) -> dict[str, Any]:
    settings = settings_for(scheme, problem.settings)
    return identity(settings, scheme.widths(settings), model, function, problem.ranks.size)


def _shapes(problem: Problem) -> tuple[str, str | None]:
    question = problem.mean
    shape = (problem.batch.shape, question.shape) if question else None
    return digest(problem.values.arrays), shape and str([*map(tuple, shape)])


def _old_digests(problem: Problem, version: int) -> tuple[str, str | None]:
    values, question = problem.values, problem.mean
    function = format_3_function(question.trial_values) if question else None
    if version == 1:
        return format_1_fingerprint(problem.model, values.on_host()), function
    return values.fingerprint(), function
