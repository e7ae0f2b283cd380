"""The entropy of each graph of a joined model. With its mean score, that makes its log Z."""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, Array, index_on
from ..._contraction.cells import add_columns
from ..._contraction.exact.contraction import Exact
from ..._model.network import Network
from ..problems.problem import Problem


def exact_entropies(piece: Problem, exact: Exact, values: Tensor, beliefs: Tensor) -> Tensor | None:
    """None if some graph is so wide that its sum is not kept apart."""
    if (graphs := piece.question.graphs) is None or (sums := exact.by_tree(values)) is None:
        return None
    own, count = graphs[piece.simplifier.variables], int(graphs.max()) + 1
    scores = by_graph(
        mean_terms(values, beliefs), cell_graphs(piece.simplifier.network, own), count
    )
    return by_graph(sums, own, count) - scores


def bethe_entropies(piece: Problem, beliefs: Tensor) -> Tensor | None:
    """Each table's, less each variable's for all but one of the tables that it is in."""
    if (graphs := piece.question.graphs) is None:
        return None
    network, terms = piece.simplifier.network, torch.special.entr(beliefs.double())
    tables = np.repeat(network.tables_of.lengths - 1, network.cardinalities)  # but its own
    terms[:, : network.constant] *= index_on(terms.device, 1 - tables)
    cells = cell_graphs(network, graphs[piece.simplifier.variables])
    return by_graph(terms, cells[: terms.shape[1]], int(graphs.max()) + 1)


def cell_graphs(network: Network, graphs: Array) -> Array:
    """No tables may share their cells. That over no variable is in graph -1."""
    scopes = network.scopes
    firsts = np.append(graphs[scopes.values], -1)[np.where(scopes.lengths, scopes.bounds[:-1], -1)]
    order = np.argsort(network.starts, kind="stable")
    return np.repeat(firsts[order], network.sizes[order])


def mean_terms(log_values: Tensor, beliefs: Tensor) -> Tensor:
    return log_values.clamp(min=IMPOSSIBLE) * beliefs


def by_graph(terms: Tensor, graphs: Array, count: int) -> Tensor:
    """Sums (models, terms) into (models, count), in float64. Graph -1 is left out."""
    sums = terms.new_zeros(len(terms), count + 1, dtype=torch.float64)
    add_columns(sums, index_on(terms.device, graphs + 1), terms.double())
    return sums[:, 1:]
