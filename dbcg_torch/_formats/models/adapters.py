"""Models from pgmpy, pyAgrum and dimod objects. None of these libraries is imported here."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._errors import InputError
from ..._model.factors import Factor, FactorStack
from ..._model.kinds import AnyFactor
from ..._model.model import Model
from ..._model.spins.ising import SPIN_NAMES
from ..text.source import MAX_CELLS
from .computed_nodes import as_wide_factor, is_computed

_LARGEST_WRITTEN = 2**12  # cells of a table that pyAgrum computes; a larger one stays a formula


def from_pgmpy(network: Any) -> Model:
    """Converts a pgmpy model to a `Model`, with its names.

    Args:
        network: A discrete Bayesian or Markov network, a factor graph or a junction tree.

    Example:
        >>> from pgmpy.models import DiscreteBayesianNetwork
        >>> network = DiscreteBayesianNetwork([("Rain", "Wet")])
        >>> _ = network.get_random_cpds(n_states=2, inplace=True)
        >>> dbcg.from_pgmpy(network).parents("Wet")
        ('Rain',)
    """
    kind, bayesian = type(network).__name__, hasattr(network, "get_cpds")
    if not bayesian and not hasattr(network, "get_factors"):
        raise InputError(f"expected a pgmpy network with discrete tables, not a {kind}")
    tables = network.get_cpds() if bayesian else network.get_factors()
    for table in tables:
        if not hasattr(table, "state_names"):
            cause = f"its {type(table).__name__} is not a discrete table"
            raise InputError(f"this {kind} cannot be converted: {cause}")
    states: dict[Any, list[Any]] = {}
    if bayesian:  # a variable's unary table declares its order
        states = {table.variable: table.state_names[table.variable] for table in tables}
    else:
        for table in tables[::-1]:
            states.update({node: table.state_names[node] for node in table.variables})
    if _is_a(network, "ClusterGraph"):
        nodes = list(dict.fromkeys(node for clique in network.nodes for node in clique))
    else:
        nodes = [node for node in network.nodes if not hasattr(node, "state_names")]
    nodes = list(dict.fromkeys([*nodes, *(node for table in tables for node in table.variables)]))
    if missing := [node for node in nodes if node not in states]:
        raise InputError(f"variable {str(missing[0])!r} has no table in the {kind}")

    index = {node: number for number, node in enumerate(nodes)}
    factors = []
    for table in tables:
        values = np.array(table.values.tolist(), np.float64)
        for axis, node in enumerate(table.variables):
            listed = list(table.state_names[node])
            if set(listed) != set(states[node]):
                raise InputError(f"variable {node!r} has states {listed} and also {states[node]}")
            values = values.take([listed.index(state) for state in states[node]], axis)
        factors.append(Factor([index[node] for node in table.variables], _log(values)))
    model = _named_model({node: states[node] for node in nodes}, factors)
    return model._directed(index[table.variable] for table in tables) if bayesian else model


def from_pyagrum(network: Any) -> Model:
    """Converts a pyAgrum model to a `Model`, with its names.

    Args:
        network: A `BayesNet` or a `MarkovRandomField`. Noisy and aggregating nodes with many
            parents become wide factors, whose tables are never written out.

    Example:
        >>> import pyagrum
        >>> dbcg.from_pyagrum(pyagrum.fastBN("Rain->Wet")).parents("Wet")
        ('Rain',)
    """
    kind = type(network).__name__
    if _is_a(network, "IBayesNet"):
        tables = [network.cpt(node) for node in sorted(network.nodes())]
    elif _is_a(network, "IMarkovRandomField"):
        tables = [network.factor(scope) for scope in network.factors()]
    else:
        raise InputError(f"expected a pyAgrum BayesNet or MarkovRandomField, not a {kind}")
    variables = [network.variable(node) for node in sorted(network.nodes())]
    states = {variable.name(): variable.labels() for variable in variables}
    index = {name: number for number, name in enumerate(states)}
    factors: list[AnyFactor] = []
    for table in tables:
        names = table.names[::-1]  # the order of the axes
        if outside := [name for name in names if name not in index]:
            raise InputError(f"{names[-1]!r} depends on {outside[0]!r}, which this {kind} lacks")
        if is_computed(table) and table.domainSize() > _LARGEST_WRITTEN:
            scope = [index[name] for name in names]
            if wide := as_wide_factor(table, scope):
                factors.append(wide)
                continue
        if table.domainSize() > MAX_CELLS:
            raise InputError(f"the table of {names[-1]!r} would have over {MAX_CELLS:,} cells")
        # Aggregators and noisy-OR nodes compute their entries, which toarray() does not ask for.
        factors.append(Factor([index[name] for name in names], _log(np.array(table.tolist()))))
    model = _named_model(states, factors)
    return model._directed(range(len(tables))) if _is_a(network, "IBayesNet") else model


def from_dimod(bqm: Any) -> Model:
    """Converts a dimod model to a `Model` whose log score is minus the energy, offset included.

    Variables keep their labels, and an int finds the one that it labels. States are named "-1" and
    "+1", or "0" and "1".

    Args:
        bqm: A `BinaryQuadraticModel`, of spins or of binary variables.

    Example:
        >>> import dimod
        >>> model = dbcg.from_dimod(dimod.BQM.from_ising({"a": 1.0}, {("a", "b"): -2.0}))
        >>> dict(dbcg.most_probable(model))
        {'a': '-1', 'b': '-1'}
    """
    if not _is_a(bqm, "BinaryQuadraticModel"):
        raise InputError(f"expected a dimod BinaryQuadraticModel, not a {type(bqm).__name__}")
    variables, is_spin = list(bqm.variables), bqm.vartype.name == "SPIN"
    linear, (rows, columns, quadratic), offset = bqm.to_numpy_vectors(variables)
    values = np.array([-1.0 if is_spin else 0.0, 1.0])
    pairs = np.stack([rows, columns], 1).astype(np.int64)
    factors: list[Factor | FactorStack] = [
        FactorStack(np.arange(len(variables)), -linear.astype(float)[:, None] * values),
        FactorStack(pairs, -quadratic.astype(float)[:, None, None] * np.outer(values, values)),
        Factor((), -float(offset)),
    ]
    states = [SPIN_NAMES if is_spin else ("0", "1")] * len(variables)
    return Model([2] * len(variables), factors, variables=variables, states=states)._labelled()


def _is_a(value: Any, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(value).__mro__)


def _log(values: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):  # Model names a bad factor
        return np.log(values)


def _named_model(states: dict[Any, Any], factors: Sequence[AnyFactor]) -> Model:
    sizes = [len(labels) for labels in states.values()]
    return Model(sizes, factors, variables=list(states), states=list(states.values()))
