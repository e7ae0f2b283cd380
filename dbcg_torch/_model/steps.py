"""The copies of a node over time, found by their names: "Rain[0]", "Rain[1]" and so on."""

import itertools
import weakref
from typing import Any

import numpy as np

from .._arrays import Array, integers
from .._errors import InputError
from .model import Model
from .names import Names

# Reading the names of a long model takes longer than a query on it.
_FOUND: "weakref.WeakKeyDictionary[Names, dict[str, Array]]" = weakref.WeakKeyDictionary()


def name_at(node: str, step: int) -> str:
    return f"{node}[{step}]"


def nodes_of(model: Model) -> Names:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not a {type(model).__name__}")
    if not (nodes := [*_copies(model)]):
        raise InputError("this model is no network over time: no variable is named like 'Rain[0]'")
    return Names("node", len(nodes), nodes, "the network over time")


def steps_of(model: Model, node: Any) -> Array:
    """Its variable at each step."""
    nodes = nodes_of(model)
    variables = _copies(model)[node := nodes.labels[nodes.spelt(node)]]
    sizes = model._structure.network.cardinalities[variables]
    if (sizes != sizes[0]).any():
        raise InputError(f"the steps of {node!r} differ in their numbers of states")
    return variables


def cells_of(model: Model, variables: Array) -> Array:
    """The places of a node's states among all the model's, (steps, states)."""
    starts = model._structure.network.state_starts
    return starts[variables, None] + np.arange(model.cardinalities[variables[0]])


def step_width(model: Model) -> int | None:
    """The variables in a step, if this is a Bayesian network laid out as `unroll` does it."""
    if model._tables_of is None or not (copies := [*_copies(model).values()]):
        return None
    sizes, width = model._structure.network.cardinalities, len(copies)
    whole = np.arange(len(sizes))
    is_laid_out = all(np.array_equal(each, whole[n::width]) for n, each in enumerate(copies))
    is_laid_out = is_laid_out and not len(sizes) % width
    return width if is_laid_out and (sizes.reshape(-1, width) == sizes[:width]).all() else None


def _copies(model: Model) -> dict[str, Array]:
    if (names := model._names) not in _FOUND:
        known, ending, found = names._indices, name_at("", 0), {}
        for node in (name.removesuffix(ending) for name in known if name.endswith(ending)):
            later = map(known.get, (name_at(node, step) for step in itertools.count()))
            found[node] = integers([*itertools.takewhile(lambda each: each is not None, later)])
        _FOUND[names] = found
    return _FOUND[names]
