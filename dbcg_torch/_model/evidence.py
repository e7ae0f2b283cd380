"""Every form of evidence becomes one thing: a log likelihood for each state of each variable."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import index_on, owners, ranks
from .._errors import InputError
from .._transforms import first_flagged
from .factors import as_floats, safe_log
from .frames import frame_states, is_frame
from .model import Model, broadcast

# A pandas frame or series is accepted too.
Evidence = Mapping[Any, Any] | Sequence[Mapping[Any, Any]] | Tensor | None


def float64_device(device: torch.device) -> torch.device:
    """Where a model on `device` is computed. Apple's MPS has no float64."""
    return torch.device("cpu") if device.type == "mps" else device


def log_likelihoods(model: Model, evidence: Evidence) -> Tensor:
    """Shape (*batch, states), in float64 on the model's device if it has that."""
    if is_frame(evidence):
        evidence = frame_states(model, evidence)
    if evidence is None or isinstance(evidence, Mapping):
        return _from_mapping(model, evidence or {})
    if isinstance(evidence, Tensor | np.ndarray):
        return _from_rows(model, torch.as_tensor(evidence, device=float64_device(model.device)))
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
        if isinstance(value, Tensor | np.ndarray | list | tuple):
            what = f"the evidence on variable {model.variables[variable]!r}"
            if variable in tensors:
                raise InputError(f"{what} is given twice")
            tensors[variable] = _from_tensor(value, model.cardinalities[variable], what)
            batch = broadcast(tensors[variable].shape[:-1], batch, what)
        else:
            own, state = (
                hard[starts[variable] : starts[variable + 1]],
                model._states_of(variable).index(value),
            )
            own[:state] = own[state + 1 :] = -np.inf
    total = torch.from_numpy(hard).to(device)
    if not tensors:
        return total
    cells = np.concatenate([np.arange(starts[v], starts[v + 1]) for v in tensors])
    parts = torch.cat([part.to(device).expand(*batch, -1) for part in tensors.values()], -1)
    return total.expand(*batch, -1).index_add(-1, index_on(device, cells), parts)


def _from_tensor(value: Any, cardinality: int, what: str) -> Tensor:
    """Floats are likelihoods, (*batch, states); integers are states, (*batch), or -1 for none."""
    if isinstance(value, Tensor):
        value = value.to(float64_device(value.device))
    numbers = as_floats(value, what).double()
    if (
        value.is_floating_point()
        if isinstance(value, Tensor)
        else np.array(value).dtype.kind == "f"
    ):
        if numbers.shape[-1:] != (cardinality,):
            raise InputError(f"{what} needs a likelihood for each of its {cardinality} states")
        if first_flagged(~(numbers.isfinite() & (numbers >= 0))) is not None:
            raise InputError(f"{what} has a negative, infinite or NaN likelihood")
        return safe_log(numbers)
    if isinstance(value, list | tuple) and numbers.shape[-1:] == (cardinality,):
        raise InputError(
            f"{what} is ambiguous: write floats for likelihoods, or a tensor for a batch of states"
        )
    if first_flagged(((numbers < -1) | (numbers >= cardinality))[..., None]) is not None:
        raise InputError(f"{what} must be states 0 to {cardinality - 1}, or -1 for unobserved")
    return _observed(numbers[..., None], torch.arange(cardinality, device=numbers.device))


def _from_rows(model: Model, rows: Tensor) -> Tensor:
    sizes, count = model._structure.network.cardinalities, len(model.cardinalities)
    if rows.is_floating_point() or rows.shape[-1:] != (count,):
        raise InputError(f"a tensor of evidence must be integers of shape (..., {count})")
    rows, device = rows.long(), rows.device
    wrong = (rows < -1) | (rows >= index_on(device, sizes))
    if (variable := first_flagged(wrong)) is not None:
        raise InputError(
            f"the evidence on variable {model.variables[variable]!r} must be states 0 to "
            f"{model.cardinalities[variable] - 1}, or -1 for unobserved"
        )
    seen = rows[..., index_on(device, owners(sizes))]
    return _observed(seen, index_on(device, ranks(sizes)))


def _observed(seen: Tensor, states: Tensor) -> Tensor:
    excluded = (seen != states) & (seen >= 0)
    return torch.zeros((), dtype=torch.float64, device=seen.device).where(~excluded, -torch.inf)
