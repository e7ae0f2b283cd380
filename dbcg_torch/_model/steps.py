"""The copies of a node over time, found by their names: "Rain[0]", "Rain[1]" and so on."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, integers
from .._errors import InputError, warn
from .frames import frame_states
from .model import Model
from .names import Names
from .tensors import is_frame


def name_at(node: str, step: int) -> str:
    return f"{node}[{step}]"


def steps_of(model: Model, node: Any) -> Array:
    """Its variable at each step."""
    nodes = _nodes(model)
    return _variables(model, nodes.labels[nodes.spelt(node)])


def _variables(model: Model, node: str) -> Array:
    known = model._names._indices
    names = (name_at(node, step) for step in itertools.count())
    variables = integers([known[name] for name in itertools.takewhile(known.__contains__, names)])
    sizes = model._structure.network.cardinalities[variables]
    if (sizes != sizes[0]).any():
        raise InputError(f"the steps of {node!r} differ in their numbers of states")
    return variables


def cells_of(model: Model, variables: Array) -> Array:
    """The places of a node's states among all the model's, (steps, states)."""
    starts = model._structure.network.state_starts
    return starts[variables, None] + np.arange(model.cardinalities[variables[0]])


def evidence_over_time(model: Model, frames: Any) -> Tensor:
    """Turns a pandas frame with a row for each step into evidence for a network over time.

    Args:
        model: From `unroll`.
        frames: A frame whose columns are nodes and whose first row is step 0. Gaps are unobserved,
            as are the steps after its last row. A list of frames gives a batch.

    Returns:
        State indices, (variables,) or (frames, variables), with -1 where nothing is observed.

    Example:
        >>> import pandas
        >>> model = dbcg.unroll([dbcg.Node("Coin", ["heads", "tails"], [0.5, 0.5])], [], 4)
        >>> dbcg.evidence_over_time(model, pandas.DataFrame({"Coin": ["tails", None, "heads"]}))
        tensor([ 1, -1,  0, -1])
    """
    listed = [frames] if is_frame(frames) else frames
    if not (isinstance(listed, Sequence) and listed and all(map(is_frame, listed))):
        raise InputError("evidence over time is a pandas frame, or a list of one or more")
    nodes = _nodes(model).labels
    variables = [_variables(model, node) for node in nodes]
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


def _nodes(model: Model) -> Names:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not a {type(model).__name__}")
    ending = name_at("", 0)
    nodes = [name.removesuffix(ending) for name in model.variables if name.endswith(ending)]
    if not nodes:
        raise InputError("this model is no network over time: no variable is named like 'Rain[0]'")
    return Names("node", len(nodes), nodes, "the network over time")
