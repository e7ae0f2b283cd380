"""Bayesian networks written down by name."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import index_on, integers
from .._errors import InputError, warn
from .._pickling.stored import Stored
from .._runtime.transforms import eager, first_flagged, is_transformed
from .factors import Factor
from .families import cycle_among
from .kinds import AnyFactor
from .model import Model
from .names import Names, quoted, says_off, says_on
from .tensors import (
    as_floats,
    broadcast,
    floats_on,
    log_of_probabilities,
    rounding,
    stacked,
    warn_of_zeros,
)
from .wide.noisy import NoisyMax, log_at_most

Family = list[tuple[str, list[Any]]]  # the name and states of each parent, and then of the node

_ON_THEN_OFF = {("present", "absent"), ("positive", "negative"), ("pos", "neg"), ("+1", "-1")}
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


@dataclass
class NoisyOr(Stored):
    """A variable of a Bayesian network that any of its causes can turn on, each independently.

    Its table is never written out, so it may have hundreds of causes. Probabilities may be tensors,
    which keep their gradients, and whose axes are those of a batch.

    Args:
        name: The variable's name.
        states: The names of its two states, off first. Names that say otherwise, as ("yes", "no")
            do, are followed with a warning.
        causes: For each parent's name, the probability that it alone turns this variable on. A
            parent has two states too, read in the same way.
        leak: The probability that it is on when no cause is.

    Example:
        >>> flu = dbcg.Node("Flu", ["no", "yes"], [0.9, 0.1])
        >>> fever = dbcg.NoisyOr("Fever", ["no", "yes"], {"Flu": 0.5}, leak=0.2)
        >>> dbcg.marginals(dbcg.bayesian_network([flu, fever]), {"Flu": "yes"})["Fever"]
        tensor([0.4000, 0.6000], dtype=torch.float64)
    """

    name: str
    states: Sequence[Any]
    causes: Mapping[str, Any]
    leak: Any = 0.0

    def _plain(self) -> dict[str, Any]:
        return dict(vars(self))

    def _restore(self, plain: dict[str, Any]) -> None:
        vars(self).update(plain)


@eager
def bayesian_network(nodes: Iterable[Node | NoisyOr]) -> Model:
    """Builds a `Model` from nodes. Gradients reach their tables.

    Args:
        nodes: `Node`s and `NoisyOr`s in any order, which becomes the order of the variables.

    Example:
        >>> rain = dbcg.Node("Rain", ["no", "yes"], [0.7, 0.3])
        >>> wet = dbcg.Node("Wet", ["no", "yes"], [[0.9, 0.1], [0.2, 0.8]], parents=["Rain"])
        >>> dbcg.bayesian_network([wet, rain]).parents("Wet")
        ('Rain',)
    """
    nodes = list(nodes)
    if not nodes or not all(isinstance(node, Node | NoisyOr) for node in nodes):
        raise InputError("a Bayesian network needs a list of one dbcg.Node or more")
    names = Names("node", len(nodes), [node.name for node in nodes], "the network")
    states = [states_of(node) for node in nodes]
    scopes = [(*parents_of(node, names.spelt), number) for number, node in enumerate(nodes)]
    if cycle := cycle_among({scope[-1]: scope[:-1] for scope in scopes}):
        raise InputError(f"the parents form a cycle: {quoted([names.labels[v] for v in cycle])}")
    families = [[(names.labels[v], states[v]) for v in scope] for scope in scopes]
    factors = factors_of(nodes, scopes, families)
    model = Model(map(len, states), factors, variables=names.given, states=states)  # type: ignore[arg-type]
    model._tables_of = tuple(range(len(nodes)))
    return model


def factors_of(
    nodes: Sequence[Node | NoisyOr], scopes: Sequence[tuple[int, ...]], families: Sequence[Family]
) -> list[AnyFactor]:
    """Checked, and on the device of the first table that is a tensor."""
    tensors = (each for node in nodes for each in _numbers(node) if isinstance(each, Tensor))
    device = next((tensor.device for tensor in tensors), None)
    factors, batch = [], torch.Size()
    for node, scope, family in zip(nodes, scopes, families, strict=True):
        make = _table if isinstance(node, Node) else _noisy_or
        factor, axes = make(node, scope, family, device)  # type: ignore[arg-type]
        batch = broadcast(axes, batch, f"the table of node {node.name!r}") if axes else batch
        factors.append(factor)
    return factors


def _numbers(node: Node | NoisyOr) -> list[Any]:
    return [node.table] if isinstance(node, Node) else [*node.causes.values(), node.leak]


def _table(
    node: Node, scope: tuple[int, ...], family: Family, device: torch.device | None
) -> tuple[AnyFactor, torch.Size]:
    """The node's factor, and its batch axes."""
    what = f"the table of node {node.name!r}"
    table, shape = as_floats(node.table, what), tuple(len(states) for _, states in family)
    if device and not isinstance(node.table, Tensor):
        table = floats_on(device, table)
    _check_shape(what, table, shape)
    if not is_transformed(table):
        _check_rows(what, table.detach(), family)
    return Factor(scope, log_of_probabilities(table, what)), table.shape[: -len(shape)]


def _noisy_or(
    node: NoisyOr, scope: tuple[int, ...], family: Family, device: torch.device | None
) -> tuple[AnyFactor, torch.Size]:
    for name, states in family:
        if len(states) != 2:
            raise InputError(
                f"noisy-OR node {node.name!r} and its causes need two states each, off first, "
                f"but {name!r} has {len(states)}"
            )
    what = f"a probability of node {node.name!r}"
    chances = stacked(_numbers(node), what, device)
    for given in filter(torch.is_tensor, _numbers(node)):
        warn_of_zeros((given * (1 - given))[..., None], what)
    if (wrong := first_flagged(~((chances >= 0) & (chances <= 1)))) is not None:
        which = f"cause {family[wrong][0]!r}" if wrong < len(node.causes) else "the leak"
        raise InputError(f"in node {node.name!r}, {which} needs a probability between 0 and 1")
    on = log_at_most(chances.where(chances > 0, chances.detach()))  # as the warning promises
    *is_first, on_is_first = flags = [_is_on_first(states) for _, states in family]
    if any(flags):
        warn(
            "a noisy-OR takes the first state as off, but where the names say otherwise, as in "
            f"({quoted([*map(str, family[flags.index(True)][1])])}), it follows them"
        )
    rows = 2 * np.arange(len(scope)) + np.append(np.logical_not(is_first), 0)  # the leak's is last
    terms = on.new_zeros(*on.shape[:-1], 2 * len(scope) - 1)
    terms = terms.index_copy(-1, index_on(on.device, rows), on)[..., None]
    parents, levels = integers(scope[:-1]), integers([1, 0] if on_is_first else [0, 1])
    return NoisyMax(parents, np.full_like(parents, 2), scope[-1], levels, terms), on.shape[:-1]


def _is_on_first(states: list[Any]) -> bool:
    first, second = (str(state).lower() for state in states)
    return (says_on(first) and says_off(second)) or (first, second) in _ON_THEN_OFF


def states_of(node: Node | NoisyOr) -> list[Any]:
    if isinstance(node.states, str) or not isinstance(node.states, Iterable):
        raise InputError(f"node {node.name!r} needs a list of state names")
    if not (states := list(node.states)):
        raise InputError(f"node {node.name!r} has no states")
    return states


def parents_of(node: Node | NoisyOr, find: Callable[[Any], int]) -> list[int]:
    """`find` gives the variable that a name stands for."""
    if isinstance(node, NoisyOr) and not isinstance(node.causes, Mapping):
        raise InputError(f"the causes of node {node.name!r} must map parents to probabilities")
    listed: Iterable[str] | None = node.causes if isinstance(node, NoisyOr) else node.parents
    listed = [listed] if isinstance(listed, str) else listed
    try:
        parents = [find(parent) for parent in (() if listed is None else listed)]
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


def _check_rows(what: str, table: Tensor, family: Family) -> None:
    allowed = rounding(table)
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
