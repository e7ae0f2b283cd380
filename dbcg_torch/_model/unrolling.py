"""A Bayesian network over time, written out step by step."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .._runtime.transforms import eager
from .factors import Factor, FactorStack
from .families import cycle_among
from .kinds import AnyFactor
from .model import Model
from .names import Names, quoted
from .nodes import Node, NoisyOr, factors_of, parents_of, states_of
from .steps import name_at
from .structure import MAX_STATES
from .wide.noisy import NoisyMax

_BEFORE = "[-1]"


@eager
def unroll(nodes: Iterable[Node | NoisyOr], first: Iterable[Node | NoisyOr], steps: int) -> Model:
    """Builds a dynamic Bayesian network as an ordinary `Model`, with a copy of the nodes each step.

    The copies of "Rain" are named "Rain[0]", "Rain[1]" and so on. They share one table, so its
    gradient is the sum over the steps.

    Args:
        nodes: Those of one step. The parent "Rain[-1]" is the node "Rain" of the step before.
        first: The nodes that differ at step 0. Each node with a parent in the step before needs
            one, with the same name and states.
        steps: How many steps.

    Example:
        >>> rain = dbcg.Node("Rain", ["no", "yes"], [[0.7, 0.3], [0.3, 0.7]], parents=["Rain[-1]"])
        >>> model = dbcg.unroll([rain], [dbcg.Node("Rain", ["no", "yes"], [0.5, 0.5])], 3)
        >>> model.variables, model.parents("Rain[2]")
        (('Rain[0]', 'Rain[1]', 'Rain[2]'), ('Rain[1]',))
    """
    nodes, first = _listed(nodes, "nodes"), _listed(first, "first")
    if not nodes:
        raise InputError("a network over time needs a list of one dbcg.Node or more")
    names = Names("node", len(nodes), [node.name for node in nodes], "the network")
    states, width = [*map(states_of, nodes)], len(nodes)
    steps = _checked_steps(steps, sum(map(len, states)))
    starts = _starts(first, names, states)
    # Scopes are those of step 0, so a variable of the step before is negative.
    scopes = [_scope(node, names) for node in (*nodes, *first)]
    _check_steps(names, scopes[:width], {v: scopes[width + n] for v, n in starts.items()})
    labels = [*names.labels, *(name + _BEFORE for name in names.labels)]
    families = [[(labels[v], states[v]) for v in scope] for scope in scopes]
    made = factors_of([*nodes, *first], scopes, families)

    factors: list[AnyFactor] = []
    tables_of = np.empty((steps, width), int)
    for variable, factor in enumerate(made[:width]):
        if is_replaced := variable in starts:
            tables_of[0, variable] = len(factors)
            factors.append(made[width + starts[variable]])
        later = np.arange(int(is_replaced), steps)
        copies = _repeated(factor, width * later)
        tables_of[later, variable] = len(factors) + np.arange(len(copies))
        factors += copies
    model = Model(
        [*map(len, states)] * steps,
        factors,
        variables=[name_at(name, step) for step in range(steps) for name in names.labels],
        states=states * steps,
    )
    model._tables_of = tuple(tables_of.ravel().tolist())
    return model


def _listed(nodes: Iterable[Node | NoisyOr], what: str) -> list[Node | NoisyOr]:
    listed = list(nodes) if isinstance(nodes, Iterable) else [None]
    if not all(isinstance(node, Node | NoisyOr) for node in listed):
        raise InputError(f"{what} must be a list of dbcg.Node")
    return listed


def _checked_steps(steps: int, states: int) -> int:
    if isinstance(steps, bool) or not hasattr(steps, "__index__") or steps < 1:
        raise InputError(f"steps must be a whole number of 1 or more, not {steps!r}")
    if (total := states * operator.index(steps)) > MAX_STATES:
        raise InputError(f"{steps:,} steps have {total:,} states; the limit is {MAX_STATES:,}")
    return operator.index(steps)


def _starts(
    first: Sequence[Node | NoisyOr], names: Names, states: Sequence[list[Any]]
) -> dict[int, int]:
    """For each variable that differs at step 0, its place in `first`."""
    starts: dict[int, int] = {}
    for number, node in enumerate(first):
        if str(node.name) not in names.labels:
            raise InputError(f"first has a node {node.name!r}, which is not among the nodes")
        if starts.setdefault(variable := names.spelt(node.name), number) != number:
            raise InputError(f"first has two nodes named {node.name!r}")
        if states_of(node) != states[variable]:
            expected = quoted([*map(str, states[variable])])
            raise InputError(f"the first node {node.name!r} needs its later states: {expected}")
    return starts


def _scope(node: Node | NoisyOr, names: Names) -> tuple[int, ...]:
    if str(node.name).endswith(_BEFORE):
        raise InputError(f"node {node.name!r} is named as if it were a parent in the step before")
    return (*parents_of(node, functools.partial(_variable, names)), names.spelt(node.name))


def _variable(names: Names, parent: Any) -> int:
    is_before = isinstance(parent, str) and parent.endswith(_BEFORE)
    try:
        variable = names.spelt(parent.removesuffix(_BEFORE) if is_before else parent)
    except InputError as error:
        hint = "; only [-1] looks back, so carry an older value in a node of its own"
        raise InputError(f"{error}{hint * ('[' in str(parent))}") from None
    return variable - len(names.labels) * is_before


def _check_steps(
    names: Names, scopes: Sequence[tuple[int, ...]], at_first: dict[int, tuple[int, ...]]
) -> None:
    later = dict(enumerate(scopes))
    for variable, scope in (later | at_first).items():
        if min(scope) < 0:
            name, parent = names.labels[variable], names.labels[min(scope)] + _BEFORE
            remedy = (
                "drop it from" if variable in at_first else f"put a node {name!r} without it in"
            )
            raise InputError(
                f"node {name!r} has the parent {parent!r}, but no step comes before step 0; "
                f"{remedy} first"
            )
    for step, families in (("a step", later), ("step 0", later | at_first)):
        if cycle := cycle_among({child: scope[:-1] for child, scope in families.items()}):
            members = quoted([names.labels[variable] for variable in cycle])
            raise InputError(f"the parents form a cycle within {step}: {members}")


def _repeated(factor: AnyFactor, offsets: Array) -> list[AnyFactor]:
    """With its variables moved by each offset: one stack of a table, or many noisy nodes."""
    if isinstance(factor, Factor):
        shared = factor.log_values.unsqueeze(-len(factor.scope) - 1)
        return [FactorStack(offsets[:, None] + factor.scope, shared)]
    assert isinstance(factor, NoisyMax)
    return [factor._moved(offset) for offset in offsets.tolist()]
