"""The joint distribution of a few variables."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor

from .._display import byte_size
from .._errors import BudgetError
from .._model.evidence import Evidence
from .._model.factors import Factor
from .._model.model import Model
from .._model.names import Key
from .._results.marking import marked
from .._runtime.transforms import eager
from .._solving.autograd import solve_differentiably
from .._solving.options import Options
from .._solving.preparing import distinct_variables, memory_for, prepare, row_count
from .._solving.problems.questions import Joint
from .sampler import parse_with_callback

_BYTES_PER_CELL = 128  # the table, its beliefs, and the indices that place them


@eager
def joint(
    model: Model, variables: Iterable[Key], evidence: Evidence = None, **options: Unpack[Options]
) -> Tensor:
    """The joint distribution of a few variables: exact where affordable, and sampled otherwise.

    Args:
        model: The model, or a batch of them.
        variables: Their names or indices. A table too large for the memory is refused at once.
        evidence: As for `marginals`.
        **options: Those of `marginals`.

    Returns:
        Probabilities of shape (*batch, *the variables' states), in the order given.

    Example:
        >>> model = dbcg.Model([2, 2], [dbcg.Factor((0, 1), torch.tensor([[1, 2], [3, 4]]).log())])
        >>> dbcg.joint(model, [1, 0])
        tensor([[0.1000, 0.3000],
                [0.2000, 0.4000]])
    """
    settings = parse_with_callback(options, Joint, "joint")
    models = row_count(model, evidence, settings)
    scope = distinct_variables(model, variables, "joint")
    shape = [model.cardinalities[variable] for variable in scope]
    needed = float(min(_BYTES_PER_CELL * models * math.prod(shape), 10**300))
    if needed > (memory := memory_for(model, settings)):
        raise BudgetError(
            f"the joint table of these {len(scope)} variables needs {byte_size(needed)}, more than "
            f"the memory budget of {byte_size(memory)}; dbcg.sample draws joint states"
        )
    # A constant factor changes nothing, and its marginal is the answer.
    probe = Factor(scope, torch.zeros(shape, dtype=model.dtype, device=model.device))
    settings = replace(settings, factor_marginals=True)
    prepared = prepare(model._with_factors([*model.factors, probe]), evidence, settings, Joint)
    question = Joint.about(prepared, marginals=True, tables=True)
    answer = solve_differentiably(prepared, question, settings)
    table = prepared.decomposition.tables._table_in(answer.beliefs[1:], len(model.factors))
    return marked(table.to(model.dtype), prepared.impossible, 0).contiguous()
