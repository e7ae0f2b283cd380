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
from .._settings import Options, Settings
from .._solving.problems.problem import parts_of
from .marginals import marginals

_BYTES_PER_CELL = 128  # the table, its beliefs, and the indices that place them


@eager
def joint(
    model: Model, variables: Iterable[Key], evidence: Evidence = None, **options: Unpack[Options]
) -> Tensor:
    """P(variables | evidence), shape (*batch, *their states), in the order given.

    It is exact where that is affordable, and sampled otherwise, as `marginals` is.
    """
    settings, parts = Settings.parse(options), parts_of(model, evidence)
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
    options["factor_marginals"] = True
    tables = marginals(
        model._with_factors([*model.factors, probe]), evidence, **options
    ).factor_marginals
    assert tables is not None
    return tables[-1].contiguous()
