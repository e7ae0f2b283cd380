"""Models from pgmpy and pyAgrum objects. Neither library is imported here."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .._model.factors import Factor
from .._model.model import Model


def from_pgmpy(network: Any) -> Model:
    """Converts a discrete Bayesian network, Markov network or factor graph. Names become text."""
    bayesian = hasattr(network, "get_cpds")
    if not bayesian and not hasattr(network, "get_factors"):
        raise InputError(f"expected a pgmpy network, not a {type(network).__name__}")
    tables = network.get_cpds() if bayesian else network.get_factors()
    if not all(hasattr(table, "state_names") for table in tables):
        raise InputError("only pgmpy networks with discrete tables can be converted")
    states: dict[Any, list[Any]] = {}
    if bayesian:  # a variable's own table declares its order
        states = {table.variable: table.state_names[table.variable] for table in tables}
    else:
        for table in tables:
            states = table.state_names | states
    nodes = [node for node in network.nodes if not hasattr(node, "state_names")]
    if missing := [node for node in nodes if node not in states]:
        raise InputError(f"variable {missing[0]!r} has no table in the pgmpy network")

    index = {node: number for number, node in enumerate(nodes)}
    factors = []
    for table in tables:
        values = np.array(table.values.tolist(), np.float64)
        for axis, node in enumerate(table.variables):
            own = table.state_names[node]
            if set(own) != set(states[node]):
                raise InputError(f"variable {node!r} has states {own} and also {states[node]}")
            values = values.take([own.index(state) for state in states[node]], axis)
        factors.append(Factor([index[node] for node in table.variables], _log(values)))
    return _named_model({node: states[node] for node in nodes}, factors)


def from_pyagrum(network: Any) -> Model:
    """Converts a BayesNet or a MarkovRandomField."""
    if hasattr(network, "cpt") and not hasattr(network, "utility"):
        tables = [network.cpt(node) for node in sorted(network.nodes())]
    elif hasattr(network, "factors") and hasattr(network, "factor"):
        tables = [network.factor(scope) for scope in network.factors()]
    else:
        kind = type(network).__name__
        raise InputError(f"expected a pyAgrum BayesNet or MarkovRandomField, not a {kind}")
    variables = [network.variable(node) for node in sorted(network.nodes())]
    states = {variable.name(): variable.labels() for variable in variables}
    index = {name: number for number, name in enumerate(states)}
    # pyAgrum's arrays list their axes in the reverse order of the names.
    factors = [
        Factor([index[name] for name in reversed(table.names)], _log(table.toarray()))
        for table in tables
    ]
    return _named_model(states, factors)


def _log(values: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):  # Model names a bad factor
        return np.log(values)


def _named_model(states: dict[Any, Any], factors: list[Factor]) -> Model:
    sizes = [len(labels) for labels in states.values()]
    return Model(sizes, factors, variables=list(states), states=list(states.values()))
