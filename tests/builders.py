"""Small models and tensors that several tests use."""

import numpy as np
import torch
from oracle import (
    from_tables,
)

import dbcg_torch as dbcg
from dbcg_torch import Node

ILL = Node("Ill", ["no", "yes"], [0.99, 0.01])


TEST = [[0.9, 0.1], [0.2, 0.8]]


ILL_IF_POSITIVE = 0.008 / (0.008 + 0.099)


NO_YES = ["no", "yes"]
RAIN = Node("Rain", NO_YES, [[0.7, 0.3], [0.3, 0.7]], parents=["Rain[-1]"])
COAT = Node("Coat", NO_YES, [[0.8, 0.2], [0.1, 0.9]], parents=["Rain"])
FIRST_RAIN = Node("Rain", NO_YES, [0.5, 0.5])


def weather(steps):
    return dbcg.unroll([RAIN, COAT], [FIRST_RAIN], steps)


def clinic(table=TEST, states=("neg", "pos")):
    return dbcg.bayesian_network([Node("Test", states, table, parents=["Ill"]), ILL])


def three_nodes(names=("A", "B", "C"), states=("x", "y", "z")):
    rng, (a, b, c) = np.random.default_rng(0), names
    table = rng.dirichlet([1, 1], (3, 2))
    table[0, 0], table[1, 0] = [1, 0], [1e-12, 1 - 1e-12]
    nodes = [Node(c, states[:2], table, [b, a]), Node(a, ["1", "0"], [0.3, 0.7])]
    return dbcg.bayesian_network([*nodes, Node(b, states, rng.dirichlet([1] * 3, 2), [a])])


def trainable(model):
    for factor in model.factors:
        factor.log_values.requires_grad_()
    return model, [factor.log_values for factor in model.factors]


def with_unaries(base, unary):
    own = [dbcg.Factor((v,), unary[..., v, :]) for v in range(len(base.variables))]
    return dbcg.Model(base.cardinalities, [*base.factors, *own])


def tied_ring(count=6):
    same = [[1.0, 0.0], [0.0, 1.0]]
    return from_tables(
        [2] * count, {(0,): [0.1, 0.9]} | {(v, (v + 1) % count): same for v in range(count)}
    )


def randn(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def chain(scores, transitions):
    places = torch.arange(scores.shape[-2])
    factors = (
        dbcg.FactorStack(places, scores),
        dbcg.FactorStack(places.unfold(0, 2, 1), transitions),
    )
    return dbcg.Model([scores.shape[-1]] * len(places), factors)


def forward_algorithm(scores, transitions):
    transitions = transitions.expand(len(scores), scores.shape[1] - 1, -1, -1)
    total = scores[:, 0]
    for own, table in zip(scores.unbind(1)[1:], transitions.unbind(1), strict=True):
        total = (total[:, :, None] + table).logsumexp(1) + own
    return total.logsumexp(1)


def flat(result):
    return torch.cat(list(result.values()))


def fixture_model():
    """Its logs of 2 and 3 are written out, since old checkpoints know a model by its last bit."""
    table = [[0.0, 0.6931471805599453], [1.0986122886681098, 0.0]]
    return dbcg.Model([2] * 5, [dbcg.Factor((a, b), table) for a in range(5) for b in range(a)])


def grid_edges(rows, columns):
    sites = torch.arange(rows * columns).view(rows, columns)
    return torch.cat([sites.unfold(axis, 2, 1).reshape(-1, 2) for axis in (0, 1)])
