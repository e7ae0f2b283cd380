"""Bayesian networks written down by name."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from .._pickling.stored import Stored
from .._runtime.transforms import eager, is_transformed
from .factors import Factor
from .families import cycle_among
from .model import Model, broadcast
from .names import Names, quoted
from .tensors import as_floats, log_of_probabilities

_ROUNDING = 2e-4  # of a row typed to four places
_ORDER = "it looks transposed: the parents' axes come first, in order, and the node's own is last"


@dataclass
class Node(Stored):
    """A variable of a Bayesian network, and its probabilities given its parents.

    Args:
        name: The variable's name.
        states: The names of its states.
        table: Probabilities of shape (*batch, *the parents' states, states), as lists, an array or
            a tensor, which keeps its gradient. Each row sums to 1.
        parents: Their names, in the order of the table's axes.

    Example:
        >>> wet = dbcg.Node("Wet", ["no", "yes"], [[0.9, 0.1], [0.2, 0.8]], parents=["Rain"])
        >>> wet.table[1]  # given the second state of Rain
        [0.2, 0.8]
    """

    name: str
    states: Sequence[Any]
    table: Any
    parents: Sequence[str] = ()

    def _plain(self) -> dict[str, Any]:
        return dict(vars(self))

    def _restore(self, plain: dict[str, Any]) -> None:
        vars(self).update(plain)


@eager
def bayesian_network(nodes: Iterable[Node]) -> Model:
    """Builds a `Model` from nodes. Gradients reach their tables.

    Args:
        nodes: `Node`s in any order, which becomes the order of the variables.

    Example:
        >>> rain = dbcg.Node("Rain", ["no", "yes"], [0.7, 0.3])
        >>> wet = dbcg.Node("Wet", ["no", "yes"], [[0.9, 0.1], [0.2, 0.8]], parents=["Rain"])
        >>> dbcg.bayesian_network([wet, rain]).parents("Wet")
        ('Rain',)
    """
    nodes = list(nodes)
    if not nodes or not all(isinstance(node, Node) for node in nodes):
        raise InputError("a Bayesian network needs a list of one dbcg.Node or more")
    names = Names("node", len(nodes), [node.name for node in nodes], "the network")
    states = [_states(node) for node in nodes]
    scopes = [(*_parents(node, names), number) for number, node in enumerate(nodes)]
    if cycle := cycle_among({scope[-1]: scope[:-1] for scope in scopes}):
        raise InputError(f"the parents form a cycle: {quoted([names.labels[v] for v in cycle])}")
    given = [node.table for node in nodes if isinstance(node.table, Tensor)]
    factors, batch = [], torch.Size()
    for node, scope in zip(nodes, scopes, strict=True):
        what = f"the table of node {node.name!r}"
        table, shape = as_floats(node.table, what), tuple(len(states[v]) for v in scope)
        if given and not isinstance(node.table, Tensor):
            table = table.to(given[0].device)
        _check_shape(what, table, shape)
        if not is_transformed(table):
            _check_rows(what, table.detach(), [(names.labels[v], states[v]) for v in scope])
        batch = broadcast(table.shape[: -len(shape)], batch, what)
        factors.append(Factor(scope, log_of_probabilities(table, what)))
    model = Model(map(len, states), factors, variables=names.given, states=states)  # type: ignore[arg-type]
    return model._directed(range(len(nodes)))


def _states(node: Node) -> list[Any]:
    if isinstance(node.states, str) or not isinstance(node.states, Iterable):
        raise InputError(f"node {node.name!r} needs a list of state names")
    if not (states := list(node.states)):
        raise InputError(f"node {node.name!r} has no states")
    return states


def _parents(node: Node, names: Names) -> list[int]:
    listed = [node.parents] if isinstance(node.parents, str) else node.parents
    try:
        parents = [names.spelt(parent) for parent in (() if listed is None else listed)]
    except InputError as error:
        raise InputError(f"node {node.name!r} has an unknown parent: {error}") from None
    if len(set(parents)) < len(parents):
        raise InputError(f"node {node.name!r} repeats a parent")
    return parents


def _check_shape(what: str, table: Tensor, shape: tuple[int, ...]) -> None:
    given = tuple(table.shape[-len(shape) :])
    if given != shape:
        as_columns = table.shape[-2:] == (shape[-1], math.prod(shape[:-1]))
        hint = f"; {_ORDER}" * (sorted(given) == sorted(shape) or as_columns)
        raise InputError(f"{what} has shape {tuple(table.shape)}, and needs {shape}{hint}")


def _check_rows(what: str, table: Tensor, family: list[tuple[str, list[Any]]]) -> None:
    allowed = max(_ROUNDING, 4 * torch.finfo(table.dtype).eps)
    values = table.cpu().double().numpy()
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{what} has a negative, infinite or NaN entry; it takes probabilities")
    sums = values.sum(-1)
    if (wrong := np.abs(sums - 1) > allowed).any():
        row = np.unravel_index(wrong.argmax(), wrong.shape)
        given = zip(family[:-1], row[len(row) + 1 - len(family) :], strict=True)
        condition = ", ".join(f"{name}={states[state]}" for (name, states), state in given)
        axes = range(-len(family), -1)
        hint = f"; {_ORDER}" * any(np.abs(values.sum(axis) - 1).max() <= allowed for axis in axes)
        place = f" for {condition}" * bool(condition)
        raise InputError(f"{what} has a row{place} that sums to {sums[row]:.6g}, not 1{hint}")
