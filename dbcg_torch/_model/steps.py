"""The copies of a node over time, found by their names: "Rain[0]", "Rain[1]" and so on."""

import itertools
from typing import Any

import numpy as np

from .._arrays import Array, integers
from .._errors import InputError
from .model import Model
from .names import Names


def name_at(node: str, step: int) -> str:
    return f"{node}[{step}]"


def steps_of(model: Model, node: Any) -> Array:
    """Its variable at each step."""
    nodes = nodes_of(model)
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


def nodes_of(model: Model) -> Names:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not a {type(model).__name__}")
    ending = name_at("", 0)
    nodes = [name.removesuffix(ending) for name in model.variables if name.endswith(ending)]
    if not nodes:
        raise InputError("this model is no network over time: no variable is named like 'Rain[0]'")
    return Names("node", len(nodes), nodes, "the network over time")
