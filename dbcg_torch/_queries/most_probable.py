"""The most probable joint state."""

from collections.abc import Iterable
from typing import Unpack

import numpy as np

from .._model.evidence import Evidence
from .._model.model import Model
from .._model.names import Key
from .._results.best import BestState
from .._runtime.transforms import eager
from .._solving.dispatch import solve
from .._solving.methods.marginal_map.solving import best_of_some
from .._solving.methods.table import require
from .._solving.options import SearchOptions, parse, refuse_others
from .._solving.preparing import distinct_variables, prepare
from .._solving.problems.problem import pose
from .._solving.problems.questions import MostProbable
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
    require(settings.method, "best state", "most_probable")
    chosen = None if variables is None else distinct_variables(model, variables, "most_probable")
    prepared = prepare(
        model,
        evidence,
        settings,
        leaves="kept" if chosen is None else "dropped",
        asked=chosen or (),
    )
    problem = pose(prepared, MostProbable(), settings)
    if chosen is None and prepared.decomposition.is_determined:
        return as_best_state(solve(problem), prepared)
    kept = np.arange(len(model.cardinalities)) if chosen is None else np.array(chosen)
    return as_best_state(best_of_some(problem, kept), prepared, chosen)
