"""A number for each state of a variable, given by the states' names."""

from collections.abc import Mapping
from typing import Any

from .._errors import InputError
from .names import Names
from .tensors import is_frame, stacked


def in_order(value: Any, states: Names, what: str) -> Any:
    """A mapping, or a series of floats, as (*batch, states), with 0 for those that it leaves out.

    Anything else stays as it is.
    """
    if isinstance(value, Mapping):
        places, weights = [*map(states.index, value)], [*value.values()]
    elif is_frame(value) and value.ndim == 1 and value.dtype.kind == "f":
        places, weights = [*map(states.spelt, value.index)], value.tolist()
    else:
        return value
    given = dict(zip(places, weights, strict=True))
    if not given or len(given) < len(places):
        raise InputError(f"{what} must weigh one state or more, and each only once")
    return stacked([given.get(state, 0) for state in range(len(states.labels))], what)
