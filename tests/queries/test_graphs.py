"""A value for each graph of a joined model, against each graph alone."""

import pytest
import torch
from builders import grid_edges, randn

import dbcg_torch as dbcg

SIZES, STATES = [5, 1, 9], 3
EDGES = [torch.tensor([[0, 1], [1, 2], [2, 0], [3, 4]]), torch.zeros(0, 2).long(), grid_edges(3, 3)]
GRAPHS = torch.arange(3).repeat_interleave(torch.tensor(SIZES))
WEIGHTS = torch.tensor([0.5, -1, 2]).double()


def built(unary, edges, table):
    nodes = dbcg.FactorStack(range(unary.shape[-2]), unary)
    return dbcg.Model([STATES] * unary.shape[-2], [nodes, dbcg.FactorStack(edges, table)])


def cases(seed):
    """The inputs, the joined model with its evidence, and each graph's own."""
    unary, table = (
        randn(seed, 2, 15, STATES).requires_grad_(),
        (randn(seed, 3, 3) / 3).requires_grad_(),
    )
    seen = torch.full((2, 15), -1)
    seen[:, 0], seen[0, 7], seen[:, 5] = torch.tensor([1, 2]), 0, 2
    joined = built(unary, torch.cat([EDGES[0], EDGES[2] + 6]), table)
    parts = zip(unary.split(SIZES, 1), EDGES, seen.split(SIZES, 1), strict=True)
    return (unary, table), (joined, seen), [(built(u, e, table), s) for u, e, s in parts]


def gradients(values, inputs, **options):
    return torch.autograd.grad((values * WEIGHTS).sum(), inputs, **options)


@pytest.mark.parametrize("layered", [False, True])
@pytest.mark.parametrize("method", ["auto", "bp", "compressed"])
def test_each_graph_has_its_own_value_and_gradient(method, layered, any_engine, seed):
    inputs, joined, apart = cases(seed)
    layer = dbcg.nn.LogPartition(method=method, sweeps=200)
    found = (
        layer(*joined, graphs=GRAPHS)
        if layered
        else dbcg.log_partition(*joined, graphs=GRAPHS, method=method)
    )
    expected = torch.stack([dbcg.log_partition(*each, method=method) for each in apart], -1)
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)
    torch.testing.assert_close(
        gradients(found, inputs), gradients(expected, inputs), atol=1e-5, rtol=0
    )


def test_second_derivatives_and_temperatures(seed):
    inputs, joined, apart = cases(seed)
    found = dbcg.log_partition(*joined, graphs=GRAPHS, temperatures=[1, 3])
    expected = torch.stack([dbcg.log_partition(*each, temperatures=[1, 3]) for each in apart], -1)
    torch.testing.assert_close(found, expected)
    firsts = (gradients(each, inputs, create_graph=True)[1] for each in (found, expected))
    torch.testing.assert_close(
        *(torch.autograd.grad(each.square().sum(), inputs) for each in firsts)
    )


def test_the_sampled_layer_is_within_its_error(seed):
    inputs, joined, apart = cases(seed)
    layer = dbcg.nn.LogPartition(method="gibbs", chains=1024, seed=seed)
    found = layer(*joined, graphs=GRAPHS)
    expected = torch.stack([dbcg.log_partition(*each) for each in apart], -1)
    assert (found - expected).abs().max() < 2 * layer.error < 0.5
    # A marginal's error is under 0.5 / √1024, and a weight is 2 at most.
    torch.testing.assert_close(
        gradients(found, inputs)[0], gradients(expected, inputs)[0], atol=0.2, rtol=0
    )


def test_scores_and_wide_factors_go_by_graph(seed):
    scores, graphs = randn(seed, 2, 13), torch.arange(24) // 12
    model = dbcg.Model([2] * 24, [dbcg.CountFactor(torch.arange(24).view(2, 12), scores)])
    states = (randn(seed, 5, 24) > 0).long()
    expected = scores.gather(1, states.view(5, 2, 12).sum(2).T).T
    torch.testing.assert_close(model.log_score(states, graphs=graphs), expected)
    alone = dbcg.Model([2] * 12, [dbcg.CountFactor(range(12), scores)])
    torch.testing.assert_close(dbcg.log_partition(model, graphs=graphs), dbcg.log_partition(alone))
    _, (joined, _), apart = cases(seed)
    states = torch.arange(15) % 3
    each = [
        model.log_score(own) for (model, _), own in zip(apart, states.split(SIZES), strict=True)
    ]
    torch.testing.assert_close(joined.log_score(states, graphs=GRAPHS), torch.stack(each, -1))


@pytest.mark.parametrize(
    ("graphs", "message"),
    [
        ([0] * 8 + [1] * 7, r"factor 1, row \d+ \(over '\d+', '\d+'\) spans the graphs 0 and 1"),
        ([0], "of shape"),
        ([-1] * 15, "from 0"),
    ],
)
def test_wrong_graphs_are_named(graphs, message):
    model = cases(0)[1][0]
    with pytest.raises(dbcg.InputError, match=message):
        dbcg.log_partition(model, graphs=graphs)
    with pytest.raises(dbcg.InputError, match=message):
        model.log_score([0] * 15, graphs=graphs)
