"""Every form of evidence becomes one thing: a log likelihood for each state of each variable."""

from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, flags, index_on, integers, owners, positions
from .._errors import InputError, warn
from .._runtime.transforms import first_flagged
from .frames import frame_states, warn_of_empty_rows
from .log_likelihood import LogLikelihood
from .model import Model
from .names import quoted, says_off, says_on
from .tensors import as_states, broadcast, float64_device, is_frame, log_of_probabilities, with_gaps
from .weights import in_order

# A pandas frame or series is accepted too.
Evidence = Mapping[Any, Any] | Sequence[Mapping[Any, Any]] | Tensor | Array | LogLikelihood | None

_WAYS = (
    "write an integer tensor for a batch of states, floats for likelihoods, "
    "or a set for 'one of these'"
)


def log_likelihoods(model: Model, evidence: Evidence) -> Tensor:
    """Shape (*batch, states), in float64 on the model's device if it has that."""
    if is_frame(evidence):
        warn_of_empty_rows(evidence)
        return from_states(model, frame_states(model, evidence))
    if evidence is None or isinstance(evidence, Mapping):
        return _from_mapping(model, evidence or {})
    if isinstance(evidence, Tensor | np.ndarray):
        return from_states(model, checked_rows(model, evidence))
    if isinstance(evidence, LogLikelihood):
        states = int(model._structure.network.state_starts[-1])
        return evidence._checked(states, "the evidence").to(float64_device(model.device))
    if isinstance(evidence, Sequence) and all(isinstance(row, Mapping) for row in evidence):
        rows = [_from_mapping(model, row) for row in evidence]
        if not rows or any(row.dim() > 1 for row in rows):
            raise InputError("a list of evidence needs at least one row, and no batch in a row")
        return torch.stack(rows)
    raise InputError(
        "evidence is a mapping from variables to states, a list of those, a frame, or an integer "
        f"tensor, not a {type(evidence).__name__}; dbcg.load_evidence reads a file"
    )


def _from_mapping(model: Model, evidence: Mapping[Any, Any]) -> Tensor:
    starts = model._structure.network.state_starts
    device = float64_device(model.device)
    hard = np.zeros(starts[-1])
    tensors: dict[int, Tensor] = {}
    batch = torch.Size()
    for key, value in evidence.items():
        variable = model._names.index(key)
        what = f"the evidence on variable {model.variables[variable]!r}"
        value = in_order(value, model._states_of(variable), what)
        if isinstance(value, tuple):
            value = model._states_of(variable).name_of(value) or value
        if isinstance(value, Tensor | np.ndarray | list | tuple | LogLikelihood):
            if variable in tensors:
                raise InputError(f"{what} is given twice")
            tensors[variable] = from_tensor(model, variable, value, what)
            batch = broadcast(tensors[variable].shape[:-1], batch, what)
            continue
        likelihoods = hard[starts[variable] : starts[variable + 1]]
        if isinstance(value, Set):
            likelihoods[_outside(model, variable, value)] = -np.inf
        else:
            state = model._states_of(variable).index(value)
            likelihoods[:state] = likelihoods[state + 1 :] = -np.inf
    total = torch.from_numpy(hard).to(device)
    if not tensors:
        return total
    cells = np.concatenate([np.arange(starts[v], starts[v + 1]) for v in tensors])
    parts = torch.cat([part.to(device).expand(*batch, -1) for part in tensors.values()], -1)
    return total.expand(*batch, -1).index_add(-1, index_on(device, cells), parts)


def _outside(model: Model, variable: int, states: Set[Any]) -> Array:
    """Flags the states that a set leaves out."""
    if not states:
        raise InputError(f"the evidence on variable {model.variables[variable]!r} is an empty set")
    inside = [*map(model._states_of(variable).index, states)]
    return ~flags(model.cardinalities[variable], integers(inside))


def from_tensor(model: Model, variable: int, value: Any, what: str) -> Tensor:
    """Floats are likelihoods, (*batch, states); integers are states, (*batch), or -1 for none."""
    if isinstance(value, LogLikelihood):
        return value._checked(model.cardinalities[variable], what)
    if isinstance(value, list | tuple) and any(isinstance(each, str) for each in value):
        raise InputError(f"{what} is a list of names: {_WAYS}")
    cardinality, (numbers, gaps) = model.cardinalities[variable], with_gaps(value, what)
    numbers = numbers.to(float64_device(numbers.device))
    gaps = None if gaps is None else gaps.to(numbers.device)
    if numbers.is_floating_point() and value is not np.ma.masked:
        return _from_likelihoods(numbers.double(), gaps, cardinality, what)
    if isinstance(value, list | tuple) and numbers.shape[-1:] == (cardinality,):
        raise InputError(f"{what} is ambiguous: {_WAYS}")
    if numbers.dtype == torch.bool:
        _check_bools(model, variable)
    states = numbers.long()[..., None]
    states = states if gaps is None else states.masked_fill(gaps[..., None], -1)
    if first_flagged((states < -1) | (states >= cardinality)) is not None:
        raise InputError(f"{what} must be states 0 to {cardinality - 1}, or -1 for unobserved")
    _warn_of_minus_one(model, [variable], states, None if gaps is None else gaps[..., None])
    return observed(states, torch.arange(cardinality, device=states.device))


def _from_likelihoods(values: Tensor, gaps: Tensor | None, cardinality: int, what: str) -> Tensor:
    if values.shape[-1:] != (cardinality,):
        raise InputError(f"{what} needs a likelihood for each of its {cardinality} states")
    if gaps is not None:
        if (gaps.any(-1) != gaps.all(-1)).any():
            raise InputError(f"{what} masks some states' likelihoods; mask all of a row, or none")
        values = values.masked_fill(gaps, 1)
    if first_flagged(~(values.isfinite() & (values >= 0))) is not None:
        raise InputError(f"{what} has a negative, infinite or NaN likelihood")
    return log_of_probabilities(values, what)


def _check_bools(model: Model, variable: int) -> None:
    """False and True stand for the first and second of two states, unless the names deny it."""
    labels = model.states(model.variables[variable])
    if len(labels) > 2 or says_on(labels[0]) or says_off(labels[-1]):
        raise InputError(
            f"bools are ambiguous as evidence on variable {model.variables[variable]!r}, whose "
            f"states are {quoted(labels)}: {_WAYS}"
        )


def checked_rows(model: Model, evidence: Tensor | Array) -> Tensor:
    """State indices, (*batch, variables)."""
    sizes, device = model._structure.network.cardinalities, float64_device(model.device)
    rows = as_states(evidence, len(sizes), "a tensor of evidence").to(device)
    if evidence.dtype == (torch.bool if isinstance(evidence, Tensor) else bool):
        for number in np.flatnonzero(sizes > 1).tolist():
            _check_bools(model, number)
    wrong = (rows < -1) | (rows >= index_on(device, sizes))
    if (variable := first_flagged(wrong)) is not None:
        raise InputError(
            f"the evidence on variable {model.variables[variable]!r} must be states 0 to "
            f"{model.cardinalities[variable] - 1}, or -1 for unobserved"
        )
    _warn_of_minus_one(model, range(len(sizes)), rows, with_gaps(evidence, "evidence")[1])
    return rows


def from_states(model: Model, rows: Tensor) -> Tensor:
    sizes, device = model._structure.network.cardinalities, float64_device(model.device)
    seen = rows.to(device)[..., index_on(device, owners(sizes))]
    return observed(seen, index_on(device, positions(sizes)))


def _warn_of_minus_one(
    model: Model, variables: Sequence[int], states: Tensor, gaps: Tensor | None
) -> None:
    """Spins may have been given by value, unless a 0 among them shows that these are indices."""
    named = model._state_names
    columns = [n for n, v in enumerate(variables) if v in named and "-1" in named[v].labels]
    if not columns or gaps is not None:
        return
    states = states[..., index_on(states.device, integers(columns))]
    if (column := first_flagged(states == -1)) is None:
        return
    variable = variables[columns[column]]
    if "0" in named[variable].labels or first_flagged(states == 0) is None:
        warn(
            f"-1 is read as unobserved, though variable {model.variables[variable]!r} has a state "
            "named '-1'. Integers are state indices, so for spins of ±1 pass (spins + 1) // 2; if "
            "you do mean unobserved, a masked array says so without this warning"
        )


def observed(seen: Tensor, states: Tensor) -> Tensor:
    excluded = (seen != states) & (seen >= 0)
    return torch.zeros((), dtype=torch.float64, device=seen.device).where(~excluded, -torch.inf)
