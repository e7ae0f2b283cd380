"""The most probable joint state."""

import contextlib
from collections.abc import Iterable
from typing import Unpack

from .._errors import ImpossibleEvidenceError
from .._model.evidence import Evidence
from .._model.model import Model
from .._model.names import Key
from .._results.best import BestState
from .._runtime.transforms import eager
from .._sequences.paths import Search, best_paths
from .._sequences.sequences import Sequences
from .._settings import Settings
from .._solving.dispatch import solve
from .._solving.methods.answer import StatesAnswer
from .._solving.options import SearchOptions, checked_for, parse, refuse_others
from .._solving.preparing import distinct_variables, prepare
from .._solving.problems.problem import pose
from .._solving.problems.questions import BestOfSome, MostProbable, Question
from .._solving.reporting import as_best_state


@eager
def most_probable(
    model: Model,
    evidence: Evidence = None,
    variables: Iterable[Key] | None = None,
    **options: Unpack[SearchOptions],
) -> BestState:
    """The joint state of highest probability: proved where that is affordable, else the best found.

    Ctrl-C returns the best state so far.

    Args:
        model: The model, or a batch of them.
        evidence: As for `marginals`.
        variables: Names or indices. The answer is then the best joint state of these alone, with
            the others summed out (marginal MAP).
        **options: `method` ("auto", "exact", "annealed" or "bp"), `time`, `sweeps`, `chains`,
            `alpha`, `beta`, `gamma`, `scan`, `seed`, `generator`, `device`, `memory`,
            `impossible`, `progress` and `distributed`, as for `marginals`.

    Returns:
        A `BestState`, whose `states` have shape (*batch, variables).

    Example:
        >>> model = dbcg.Model([2, 2], [dbcg.Factor((0, 1), [[0.0, 3.0], [1.0, 2.0]])])
        >>> best = dbcg.most_probable(model)
        >>> best.states.tolist(), float(best.log_score), best.exact
        ([0, 1], 3.0, True)
    """
    settings = parse(options)
    refuse_others(settings, SearchOptions, "most_probable")
    checked_for(settings, MostProbable, "most_probable")
    chosen = None if variables is None else distinct_variables(model, variables, "most_probable")
    return ranked(model, evidence, settings, chosen, _best)[0]


def ranked(
    model: Model,
    evidence: Evidence,
    settings: Settings,
    chosen: tuple[int, ...] | None,
    search: Search,
) -> list[BestState]:
    """What the search finds, within the data if the evidence is of sequences."""
    # The plain query names an impossible row, and its conflict.
    with contextlib.suppress(ImpossibleEvidenceError):
        if sequences := Sequences.of(model, evidence, settings):
            return best_paths(model, sequences, settings, chosen, search, _best)
    return search(model, evidence, settings, chosen)


def _best(
    model: Model, evidence: Evidence, settings: Settings, chosen: tuple[int, ...] | None
) -> list[BestState]:
    prepared = prepare(
        model, evidence, settings, BestOfSome if chosen else MostProbable, chosen or ()
    )
    question: Question = MostProbable()
    if chosen or not prepared.decomposition.is_determined:  # its hidden variables must be summed
        question = BestOfSome(variables=chosen or range(len(model.cardinalities)))
    answer = solve(pose(prepared, question, settings), StatesAnswer)
    return [as_best_state(answer, prepared, chosen)]
