"""Joint samples."""

from typing import Unpack

from torch import Tensor

from .._display import byte_size
from .._errors import BudgetError
from .._model.evidence import Evidence
from .._model.model import Model
from .._results.marking import marked
from .._runtime.transforms import eager
from .._solving.dispatch import solve
from .._solving.methods.answer import StatesAnswer
from .._solving.options import Options, whole_number
from .._solving.preparing import prepare
from .._solving.problems.problem import pose
from .._solving.problems.questions import Samples
from .sampler import parse_with_callback

_BYTES_PER_STATE = 32  # the answer, and the copies made on the way


@eager
def sample(model: Model, n: int, evidence: Evidence = None, **options: Unpack[Options]) -> Tensor:
    """Joint states: independent draws when the contraction is exact, and else states of chains.

    Args:
        model: The model, or a batch of them.
        n: How many to draw from each model. A sampler copies its chains as needed, and sweeps on
            past its budget until the copies have parted. If they do not, it warns.
        evidence: As for `marginals`.
        **options: Those of `marginals`. With a `start` of n states, each draw continues one.

    Returns:
        State indices of shape (n, *batch, variables). `model.to_frame` gives their names.

    Example:
        >>> copies = dbcg.Model([2, 2], [dbcg.Factor((0, 1), torch.eye(2).log())])
        >>> dbcg.sample(copies, 3, {0: 1}, seed=0).tolist()
        [[1, 1], [1, 1], [1, 1]]
    """
    n = whole_number("the number of samples", n)
    settings = parse_with_callback(options, Samples, "sample")
    prepared = prepare(model, evidence, settings, Samples)
    problem = pose(prepared, Samples(count=n), settings)
    needed = _BYTES_PER_STATE * n * problem.models * len(problem.model.cardinalities)
    if needed > problem.memory:
        raise BudgetError(f"{n:,} samples need {byte_size(needed)}, more than the memory budget")
    states = solve(problem, StatesAnswer).states
    return marked(states, prepared.impossible, -1).movedim(-2, 0)
