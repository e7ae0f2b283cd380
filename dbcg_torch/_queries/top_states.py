"""The k most probable joint states."""

import math
from typing import Unpack

from .._display import byte_size
from .._errors import BudgetError
from .._model.evidence import Evidence
from .._model.model import Model
from .._results.best import BestState
from .._runtime.transforms import eager
from .._settings import Settings
from .._solving.dispatch import solve
from .._solving.methods.answer import StatesAnswer
from .._solving.options import SearchOptions, checked_for, parse, refuse_others, whole_number
from .._solving.preparing import prepare
from .._solving.problems.problem import pose
from .._solving.problems.questions import TopStates
from .._solving.reporting import as_top_states
from .most_probable import ranked

_BYTES_PER_STATE = 64  # the answer, and the copies made on the way
_REPEATS = 8  # of a state, which differ only in the hidden variables of noisy nodes


@eager
def top_states(
    model: Model, k: int, evidence: Evidence = None, **options: Unpack[SearchOptions]
) -> list[BestState]:
    """The k joint states of highest probability: proved if affordable, else the best found.

    Args:
        model: The model, or a batch of them.
        k: How many to find.
        evidence: As for `marginals`.
        **options: Those of `most_probable`, but for the method "bp".

    Returns:
        Up to k distinct `BestState`s, best first. None has probability 0. A row of a batch that has
        fewer states than another is marked `impossible` in the later ones.

    Example:
        >>> model = dbcg.Model([2, 2], [dbcg.Factor((0, 1), [[0.0, 3.0], [-torch.inf, 2.0]])])
        >>> [best.states.tolist() for best in dbcg.top_states(model, 5)]
        [[0, 1], [1, 1], [0, 0]]
    """
    settings, k = parse(options), whole_number("k", k)
    refuse_others(settings, SearchOptions, "top_states")
    checked_for(settings, TopStates, "top_states")
    return ranked(model, evidence, settings, None, lambda *asked: _top(k, *asked[:3]))


def _top(k: int, model: Model, evidence: Evidence, settings: Settings) -> list[BestState]:
    prepared = prepare(model, evidence, settings, TopStates)
    count = k * (1 if prepared.decomposition.is_determined else _REPEATS)
    sizes = prepared.decomposition.tables.cardinalities
    count = min(count, math.prod(sizes)) if len(sizes) <= 64 else count
    problem = pose(prepared, TopStates(count=count), settings)
    needed = _BYTES_PER_STATE * count * problem.models * int(problem.network.state_starts[-1])
    if needed > problem.memory:
        raise BudgetError(f"{k:,} states need {byte_size(needed)}, more than the memory budget")
    return as_top_states(solve(problem, StatesAnswer), prepared, k)
