"""The queries as torch operations."""

import itertools

import pytest
import torch
from builders import chain, forward_algorithm, randn
from oracle import complete_model

import dbcg_torch as dbcg


def ours(scores, transitions):
    return dbcg.log_partition(chain(scores, transitions))


def plain(scores, transitions):
    return forward_algorithm(scores[None], transitions)[0]


def squared_gradient(f):
    return lambda s, t: torch.func.grad(f, 1)(s, t).square().sum()


TRANSFORMS = {
    "grad": lambda f, s, t: torch.func.grad(f, (0, 1))(s[0], t),
    "vmap": lambda f, s, t: torch.vmap(f, (1, None))(s.transpose(0, 1), t),
    "vmap of grad": lambda f, s, t: torch.vmap(torch.func.grad(f, (0, 1)), (0, None))(s, t),
    "grad of vmap": lambda f, s, t: torch.func.grad(lambda u: torch.vmap(f, (0, None))(s, u).sum())(
        t
    ),
    "grad of grad": lambda f, s, t: torch.func.grad(squared_gradient(f))(s[0], t),
    "hvp": lambda f, s, t: torch.autograd.functional.hvp(f, (s[0], t), (s[1], t.T.clone())),
    "hessian": lambda f, s, t: torch.func.hessian(f)(s[0], t),
}


@pytest.mark.parametrize("tags", [2, 9])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_exact_log_partition_under_transforms(engine, seed, name, tags):
    inputs = randn(seed, 3, 4, tags), randn(seed + 1, tags, tags)
    torch.testing.assert_close(*(TRANSFORMS[name](f, *inputs) for f in (ours, plain)))


def test_gradients_for_each_sample_with_labels_and_evidence(seed):
    scores, transitions = randn(seed, 3, 4, 2), randn(seed + 1, 2, 2)
    labels = (scores[..., 0] > 0).long()

    def loss(transitions, scores, labels):
        model = chain(scores, transitions)
        evidence = labels.where(torch.arange(4) < 1, -1)
        return dbcg.log_partition(model, evidence) - model.log_score(labels)

    apart = [torch.func.grad(loss)(transitions, *row) for row in zip(scores, labels, strict=True)]
    together = torch.vmap(torch.func.grad(loss), (None, 0, 0))(transitions, scores, labels)
    torch.testing.assert_close(together, torch.stack(apart))


def test_a_sampled_value_has_no_second_derivative():
    table = torch.zeros(2, 2, requires_grad=True)
    log_z = dbcg.nn.LogPartition(method="gibbs")(chain(torch.zeros(3, 2), table))
    (gradient,) = torch.autograd.grad(log_z, table, create_graph=True)
    with pytest.raises(dbcg.Error, match="first derivatives only"):
        gradient.square().sum().backward()


@pytest.mark.parametrize("method", ["exact", "gibbs"])
def test_a_training_step_compiles_once_into_few_graphs(method):
    graphs, network, layer = [], torch.nn.Linear(5, 3), dbcg.nn.LogPartition(method=method)
    transitions = torch.zeros(3, 3, requires_grad=True)

    @torch.compile(backend=lambda graph, _: graphs.append(graph) or graph.forward)
    def step(features, labels):
        model = chain(network(features), 2 * transitions)
        return (layer(model) - model.log_score(labels)).mean()

    counts = []
    for _ in range(4):
        step(torch.randn(4, 6, 5), torch.randint(3, (4, 6))).backward()
        counts.append(len(graphs))
    assert 0 < counts[0] == counts[-1] <= 5 and transitions.grad.any()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_tables_give_a_loss_in_float32(seed, dtype):
    scores, transitions = (9 * randn(seed, 2, 300, 3)).to(dtype), randn(seed, 3, 3).to(dtype)
    labels, losses = scores.argmax(-1), []
    for model in (
        chain(scores.requires_grad_(), transitions),
        chain(scores, transitions).to(torch.float64),
    ):
        with torch.autocast("cpu", dtype):
            losses += [
                f(model) - model.log_score(labels)
                for f in (dbcg.log_partition, dbcg.nn.LogPartition())
            ]
    assert [loss.dtype for loss in losses] == [torch.float32] * 2 + [torch.float64] * 2
    torch.testing.assert_close(losses[:2], losses[2:], atol=2e-3, rtol=0, check_dtype=False)
    assert torch.autograd.grad(losses[0].sum(), scores)[0].dtype == dtype


@pytest.mark.parametrize("method", ["exact", "annealed"])
def test_a_generator_repeats_and_advances(method):
    def draws(generator):
        return dbcg.sample(complete_model(0), 20, method=method, sweeps=5, generator=generator)

    first, again = (torch.Generator().manual_seed(1) for _ in range(2))
    assert torch.equal(before := draws(first), draws(again)) and not torch.equal(
        before, draws(first)
    )
    with pytest.raises(dbcg.InputError, match="seed or generator"):
        dbcg.sample(complete_model(0), 1, seed=1, generator=first)


def test_to_keeps_names_and_gradients():
    table = torch.zeros(2, requires_grad=True)
    model = dbcg.Model([2], [dbcg.Factor([0], table)], variables=["a"], states=[["x", "y"]])
    moved = model.to(torch.float64).to("cpu")
    dbcg.log_partition(moved, {"a": "y"}).backward()
    assert (model.dtype, moved.dtype, table.grad.tolist()) == (torch.float32, torch.float64, [0, 1])
    assert model.to("meta").device.type == "meta"
    with pytest.raises(dbcg.InputError, match="must be floating"):
        model.to(torch.int64)


def test_a_plan_made_in_inference_mode_serves_training(engine):
    scores, transitions = randn(0, 4, 9), randn(1, 9, 9)
    with torch.inference_mode():
        dbcg.marginals(chain(scores, transitions))
    marginal = dbcg.marginals(chain(scores.requires_grad_(), transitions))[1][0]
    assert torch.autograd.grad(marginal, scores)[0].any()


class Query(torch.nn.Module):
    def forward(self, scores):
        return ours(scores, torch.eye(2))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("record", [torch.jit.trace, torch.export.export])
def test_recording_a_query_as_a_graph_is_refused_with_the_way_round(record):
    with pytest.raises(dbcg.Error, match=r"not supported.*torch\.compile"):
        record(Query(), (torch.zeros(3, 2),))


@pytest.mark.parametrize("depth", [20, 200, 400, 2000])
@pytest.mark.parametrize(
    ("states", "scopes"),
    [(12, [(0, 1), (1, 2), (2, 3)]), (5, list(itertools.combinations(range(7), 2)))],
    ids=["chain", "clique"],
)
def test_higher_derivatives_where_tables_span_hundreds_of_nats(seed, states, scopes, depth):
    """The ends want different states, so some table must be paid for."""
    count = 1 + scopes[-1][1]
    ends, direction = randn(seed, count, states), randn(seed + 1, states, states)
    ends[0, 1:] -= 9 * depth
    ends[-1, :-1] -= 9 * depth

    def contracted(table):
        factors = dbcg.FactorStack(scopes, table), dbcg.FactorStack(range(count), ends)
        return dbcg.log_partition(dbcg.Model([states] * count, factors), method="exact")

    def enumerated(table):
        joint = torch.cartesian_prod(*[torch.arange(states)] * count)
        pairs = sum(table[joint[:, a], joint[:, b]] for a, b in scopes)
        return (pairs + ends.gather(1, joint.T).sum(0)).logsumexp(0)

    def derivatives(log_z):
        table = (-depth * (1 - torch.eye(states).double())).requires_grad_()
        value = log_z(table)
        for _ in range(3):
            yield (gradient := torch.autograd.grad(value, table, create_graph=True)[0])
            value = (gradient * direction).sum()

    torch.testing.assert_close([*derivatives(contracted)], [*derivatives(enumerated)])


@pytest.mark.parametrize("tags", [2, 9])
@pytest.mark.parametrize("length", [2, 3, 60])
def test_the_loss_of_a_well_fitted_model_is_never_negative(engine, seed, length, tags):
    labels = randn(seed, 500, length, tags).argmax(-1)
    scores = 9 * randn(seed + 1, 500, length, tags) + 150 * torch.eye(tags)[labels]
    model = chain(scores.float(), randn(seed + 2, tags, tags).float())
    for log_partition in (dbcg.log_partition, dbcg.nn.LogPartition()):
        loss = log_partition(model) - model.log_score(labels)
        assert loss.min() >= 0 and loss.max() < 1e-2
