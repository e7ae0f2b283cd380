"""Setting variables of a Bayesian network: each gets a new table, without parents."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from .._runtime.transforms import first_flagged
from .factors import Factor, FactorStack
from .kinds import AnyFactor
from .names import Names
from .tensors import broadcast, log_of_probabilities, rounding, with_gaps
from .weights import in_order


def forced_tables(
    interventions: Mapping[Any, Any],
    variables: Names,
    states_of: Callable[[int], Names],
    batch: torch.Size,
) -> dict[int, Tensor]:
    """By variable. Each has the model's `batch`, which the table that it replaces may have held."""
    if not isinstance(interventions, Mapping):
        raise InputError("do takes a mapping from variables to the states that they are set to")
    tables = {}
    for key, value in interventions.items():
        variable = variables.index(key)
        what = f"the intervention on {variables.labels[variable]!r}"
        if variable in tables:
            raise InputError(f"{what} is given twice")
        table = _table(states_of(variable), value, what)
        tables[variable] = table.expand(*broadcast(table.shape[:-1], batch, what), -1)
    return tables


def _table(states: Names, value: Any, what: str) -> Tensor:
    """Log probabilities, (*batch, states), from a state, a batch of them, or a distribution."""
    count, value = len(states.labels), in_order(value, states, what)
    if isinstance(value, tuple):
        value = states.name_of(value) or value
    if not isinstance(value, Tensor | np.ndarray | list | tuple):
        value = np.array(states.index(value))
    numbers, gaps = with_gaps(value, what)
    is_index = not numbers.is_floating_point() and numbers.dtype != torch.bool
    if numbers.is_floating_point() and gaps is None and numbers.shape[-1:] == (count,):
        is_right = (numbers >= 0) & ((numbers.sum(-1, keepdim=True) - 1).abs() <= rounding(numbers))
        if first_flagged(~is_right) is None:
            return log_of_probabilities(numbers, what)
    elif is_index and gaps is None and not isinstance(value, list | tuple):
        numbers = numbers[..., None]
        if first_flagged((numbers < 0) | (numbers >= count)) is None:
            return (numbers == torch.arange(count, device=numbers.device)).log()
    raise InputError(
        f"{what} must be a state, an integer tensor of states 0 to {count - 1}, or {count} floats "
        "that sum to 1"
    )


def with_tables(
    factors: Sequence[AnyFactor], tables_of: Sequence[int], tables: Mapping[int, Tensor]
) -> tuple[list[AnyFactor], tuple[int, ...]]:
    """The new factors, and each variable's. The other factors keep their numbers."""
    factors, numbers = list(factors), list(tables_of)
    for number in {numbers[variable] for variable in tables}:
        if isinstance(stack := factors[number], FactorStack):
            kept = ~np.isin(stack.scopes[:, -1], [*tables])
            factors[number] = FactorStack(stack.scopes[kept], stack.log_values)
    for variable, table in tables.items():
        if isinstance(factors[numbers[variable]], FactorStack):
            numbers[variable] = len(factors)
            factors.append(Factor([variable], table))
        else:
            factors[numbers[variable]] = Factor([variable], table)
    return factors, tuple(numbers)
