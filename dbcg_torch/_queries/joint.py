"""The joint distribution of a few variables."""

import math
from collections.abc import Iterable
from typing import Unpack

import torch
from torch import Tensor

from .._display import byte_size
from .._errors import BudgetError, InputError
from .._model.evidence import Evidence
from .._model.factors import Factor
from .._model.model import Model
from .._model.names import Key
from .._runtime.devices import default_memory, usable_device
from .._runtime.transforms import eager
from .._solving.options import MarginalsOptions, Options, parse
from .._solving.problems.problem import parts_of
from .._solving.problems.temperatures import tempered
from .marginals import marginals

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
    settings = parse(options)
    parts = tempered(parts_of(model, evidence), settings)
    scope = model._names.indices(variables)
    if not scope or len(set(scope)) < len(scope):
        raise InputError("joint needs one variable or more, and each only once")
    shape = [model.cardinalities[variable] for variable in scope]
    models = torch.broadcast_shapes(*(part.shape[:-1] for part in parts)).numel()
    needed = float(min(_BYTES_PER_CELL * models * math.prod(shape), 10**300))
    memory = settings.memory or default_memory(usable_device(settings.device or parts[0].device))
    if needed > memory:
        raise BudgetError(
            f"the joint table of these {len(scope)} variables needs {byte_size(needed)}, more than "
            f"the memory budget of {byte_size(memory)}; dbcg.sample draws joint states"
        )
    # A constant factor changes nothing, and its marginal is the answer.
    probe = Factor(scope, torch.zeros(shape, dtype=model.dtype, device=model.device))
    with_tables: MarginalsOptions = {**options, "factor_marginals": True}
    probed = model._with_factors([*model.factors, probe])
    tables = marginals(probed, evidence, **with_tables).factor_marginals
    assert tables is not None
    return tables[-1].contiguous()
