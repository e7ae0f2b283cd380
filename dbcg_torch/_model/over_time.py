"""Evidence on a network over time, from frames or from a tensor for each node."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, index_on
from .._errors import InputError, warn
from .._runtime.transforms import first_flagged
from .evidence import from_states, from_tensor
from .frames import frame_states
from .log_likelihood import LogLikelihood
from .model import Model
from .steps import cells_of, nodes_of, steps_of
from .tensors import broadcast, is_frame, with_gaps


def evidence_over_time(
    model: Model, rows: Any = None, lengths: Any = None, *, frames: Any = None
) -> Tensor | LogLikelihood:
    """Turns what was seen at each step into evidence for a network over time.

    A sequence ends where its data ends. Later steps are forecast, and add nothing to a gradient,
    a fit or a best path.

    Args:
        model: From `unroll`.
        rows: A pandas frame whose columns are nodes and whose first row is step 0, or a list of
            frames for a batch. Gaps are unobserved. Or a mapping from nodes to tensors: state
            indices of shape (*batch, steps), with -1 for a gap, or likelihoods of shape
            (*batch, steps, states), which may be a `LogLikelihood`. One sequence may be a list of
            names.
        lengths: The steps of each sequence, (*batch). Whatever follows them is ignored.
        frames: Another name for `rows`.

    Returns:
        State indices of shape (*batch, variables), with -1 where nothing is observed; or a
        `LogLikelihood`, if any node has likelihoods.

    Example:
        >>> model = dbcg.unroll([dbcg.Node("Coin", ["heads", "tails"], [0.5, 0.5])], [], 3)
        >>> seen = torch.tensor([[1, -1, 0], [0, 1, 1]])
        >>> dbcg.evidence_over_time(model, {"Coin": seen}, lengths=[3, 1]).tolist()
        [[1, -1, 0], [0, -1, -1]]
    """
    rows = frames if rows is None else rows
    if not isinstance(rows, Mapping):
        states, nodes = _from_frames(model, rows), nodes_of(model).labels
        if lengths is None:
            return states
        rows = {node: states[..., steps_of(model, node)] for node in nodes}
    if not rows:
        raise InputError("evidence over time needs the data of one node or more")
    lengths = None if lengths is None else _checked_lengths(lengths)
    seen = [_Seen.of(model, node, value, lengths) for node, value in rows.items()]
    if len({int(each.variables[0]) for each in seen}) < len(seen):
        raise InputError("the data of a node is given twice")
    batch, longest = torch.Size(), max(len(each.variables) for each in seen)
    for each in seen:
        batch = broadcast(each.values.shape[: -1 - each.is_soft], batch, each.what)
    if lengths is not None and int(lengths.max()) > longest:
        raise InputError(f"a length is {int(lengths.max()):,}, and the data has {longest:,} steps")
    return _joined(model, seen, batch, torch.tensor(longest) if lengths is None else lengths)


class _Seen(NamedTuple):
    """One node's data."""

    what: str
    variables: Array
    values: Tensor  # states, (*batch, steps), or log likelihoods, (*batch, steps, states)

    @classmethod
    def of(cls, model: Model, node: Any, given: Any, lengths: Tensor | None) -> Self:
        variables, what = steps_of(model, node), f"the data of node {node!r}"
        is_log, count = isinstance(given, LogLikelihood), model.cardinalities[variables[0]]
        if isinstance(given, list | tuple) and any(isinstance(each, str) for each in given):
            given = [
                -1 if each is None else model._states_of(variables[0]).index(each) for each in given
            ]
        values, gaps = with_gaps(given.log_values if is_log else given, what)
        is_soft, nothing = values.is_floating_point(), 0 if is_log else 1
        if values.dim() <= is_soft or (is_soft and values.shape[-1] != count):
            raise InputError(
                f"{what} must be integer states of shape (*batch, steps), or likelihoods of shape "
                f"(*batch, steps, {count}), not {values.dtype} of shape {tuple(values.shape)}"
            )
        if (steps := values.shape[-1 - is_soft]) > len(variables):
            raise InputError(f"{what} has {steps:,} steps, and the model {len(variables):,}")
        if values.dtype == torch.bool:
            from_tensor(model, variables[0], values, what)  # refuses them where they are ambiguous
        values = values if is_soft else values.long()
        if lengths is not None:  # before the checks, since padding may be anything
            broadcast(lengths.shape, values.shape[: -1 - is_soft], "the lengths")
            past = torch.arange(steps, device=values.device) >= lengths.to(values.device)[..., None]
            past = past[..., None] if is_soft else past
            gaps = past if gaps is None else gaps | past
        values = values if gaps is None else values.where(~gaps, nothing if is_soft else -1)
        if is_soft:
            values = from_tensor(
                model, variables[0], LogLikelihood(values) if is_log else values, what
            )
        elif first_flagged((values < -1) | (values >= count)) is not None:
            raise InputError(f"{what} must be states 0 to {count - 1}, or -1 for unobserved")
        return cls(what, variables[:steps], values)

    @property
    def is_soft(self) -> bool:
        return self.values.is_floating_point()


def _checked_lengths(given: Any) -> Tensor:
    lengths = with_gaps(given, "the lengths")[0]
    if (
        lengths.is_floating_point()
        or lengths.dtype == torch.bool
        or not lengths.numel()
        or lengths.min() < 0
    ):
        raise InputError("the lengths must be whole numbers of 0 or more, one for each sequence")
    return lengths.long()


def _joined(
    model: Model, seen: list[_Seen], batch: torch.Size, lengths: Tensor
) -> Tensor | LogLikelihood:
    device = seen[0].values.device
    states = torch.full((*batch, len(model.cardinalities)), -1, device=device)
    for each in (each for each in seen if not each.is_soft):
        states[..., index_on(device, each.variables)] = each.values.to(device)
    if not (soft := [each for each in seen if each.is_soft]):
        return states
    logs = from_states(model, states)
    for each in soft:
        cells = index_on(logs.device, cells_of(model, each.variables).ravel())
        logs = logs.index_copy(
            -1, cells, each.values.to(logs.device).flatten(-2).expand(*batch, -1)
        )
    found = LogLikelihood(logs)
    found._lengths = lengths.expand(batch)  # the values cannot tell, since a network may output 0
    return found


def _from_frames(model: Model, frames: Any) -> Tensor:
    listed = [frames] if is_frame(frames) else frames
    if not (isinstance(listed, Sequence) and listed and all(map(is_frame, listed))):
        raise InputError(
            "evidence over time is a pandas frame, a list of those, or a mapping to tensors"
        )
    nodes = nodes_of(model).labels
    variables = [steps_of(model, node) for node in nodes]
    states: list[Any] = [model._states_of(each[0]).given for each in variables]
    sizes, steps = (model.cardinalities[each[0]] for each in variables), min(map(len, variables))
    step = Model(sizes, [], variables=nodes, states=states)
    places = np.stack([each[:steps] for each in variables], 1)
    evidence = np.full((len(listed), len(model.cardinalities)), -1)
    for number, frame in enumerate(listed):
        try:
            if len(frame) > steps:
                raise InputError(
                    f"the frame has {len(frame):,} rows, and the model {steps:,} steps"
                )
            seen = frame_states(step, frame if frame.ndim == 2 else frame.to_frame())
        except InputError as error:
            raise InputError(f"frame {number}: " * (listed is frames) + str(error)) from None
        _warn_of_order(frame.index)
        evidence[number, places[: len(frame)]] = seen.numpy()
    return torch.from_numpy(evidence if listed is frames else evidence[0])


def _warn_of_order(index: Any) -> None:
    is_numbered = index.dtype.kind in "iu"
    is_dated = index.dtype.kind in "mM" or hasattr(index, "freq")
    if is_numbered and (np.diff(index.to_numpy(np.int64)) != 1).any():
        cause, remedy = "has holes or is out of order", "reindex(range(steps))"
    elif is_dated and not index.is_monotonic_increasing:
        cause, remedy = "has dates out of order", "sort_index()"
    else:
        return
    warn(
        f"the frame's index {cause}, but its rows are taken as steps 0, 1, 2 and so on by their "
        f"position. If the index says when they were seen, pass frame.{remedy}; if not, pass "
        "frame.reset_index(drop=True)"
    )
