"""Evidence on a network over time, from frames or from a tensor for each node."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, warn
from .frames import frame_states
from .model import Model
from .steps import nodes_of, steps_of
from .tensors import is_frame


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
