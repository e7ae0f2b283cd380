"""Counts and noisy nodes, against the tables that they stand for."""

import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from builders import randn
from oracle import assert_frequencies, assert_marginals, enumerate_model

import dbcg_torch as dbcg
from dbcg_torch._model.wide import chains
from dbcg_torch._solving.methods.leaves import leaving_out

SIZES = [2, 3, 2, 2, 2, 3, 2, 2, 2, 2, 2]
SUMS = torch.arange(13)
SCORES = {
    "any": lambda seed: randn(seed, 13),
    "parity": lambda _: (SUMS % 2 == 1).double().log(),
    "every third": lambda seed: randn(seed, 3)[SUMS % 3],
    "at most three": lambda _: (SUMS <= 3).double().log(),
    "nearly all": lambda _: (SUMS >= 10).double().log(),
    "constant": lambda _: torch.ones(13).double(),
}
SCOPE = [7, 1, 0, 9, 2, 5, 3, 10, 4, 8]  # all but one, in no order


def count_table(scope, scores, sizes=SIZES):
    return dbcg.Factor(scope, scores[..., np.indices([sizes[v] for v in scope]).sum(0)])


def counted(seed, scores):
    """The model, and the same with its table written out."""
    others = [dbcg.Factor([v], randn(seed + v, size)) for v, size in enumerate(SIZES)]
    others += [dbcg.Factor(pair, 0.5 * randn(seed, 2, 2)) for pair in ((0, 6), (6, 9), (3, 8))]
    wide = dbcg.CountFactor(SCOPE, scores), count_table(SCOPE, scores)
    return [dbcg.Model(SIZES, [factor, *others]) for factor in wide]


@pytest.mark.parametrize("kind", SCORES)
def test_a_chain_with_shared_links_is_the_same_count(monkeypatch, seed, kind):
    monkeypatch.setattr(chains.Chain, "cells", 2e6)
    model, written = counted(seed, SCORES[kind](seed))
    assert_marginals(dbcg.marginals(model, {0: 1}), enumerate_model(written, {0: 1}))


@pytest.mark.parametrize("least", [0, 100])
def test_an_exact_count_takes_memory_in_proportion_to_its_limit(least):
    """A square for each of the 1,000 variables would take 4 GB."""
    sums = torch.arange(1001)
    count = dbcg.CountFactor(range(1000), ((sums >= least) & (sums <= 100)).double().log())
    log_z = dbcg.log_partition(dbcg.Model([2] * 1000, [count]), method="exact", memory=3e8)
    assert log_z == pytest.approx(math.log(sum(math.comb(1000, k) for k in range(least, 101))))


def diagnostic(seed, strengths=None, findings=4):
    """Nine diseases, two of which depend on each other, and findings of them all but the last."""
    rng, states = np.random.default_rng(seed), ["no", "yes"]
    strengths = torch.from_numpy(rng.random((findings, 9))) if strengths is None else strengths
    nodes = [dbcg.Node(f"d{i}", states, [1 - p, p]) for i, p in enumerate(rng.uniform(0.1, 0.4, 8))]
    nodes.append(dbcg.Node("d8", states, [[0.8, 0.2], [0.3, 0.7]], ["d2"]))
    wide, written = [], []
    for number, row in enumerate(strengths.unbind(-2)):
        causes = rng.permutation(9)[: 2 if number == findings - 1 else 9].tolist()
        chances = {f"d{i}": row[..., i] for i in causes}
        wide.append(dbcg.NoisyOr(f"f{number}", states, chances, leak=0.1))
        on = torch.tensor([*itertools.product([0, 1], repeat=len(causes))])
        off = 0.9 * (1 - on * row[..., None, causes]).prod(-1)
        table = torch.stack([off, 1 - off], -1).unflatten(-2, [2] * len(causes))
        written.append(dbcg.Node(f"f{number}", states, table, list(chances)))
    return [dbcg.bayesian_network([*nodes, *each]) for each in (wide, written)]


@pytest.fixture(params=["kept", "dropped"])
def leaves(request, monkeypatch):
    """Small networks keep their unobserved findings, unless they are made to drop them."""
    if request.param == "dropped":
        monkeypatch.setattr(leaving_out, "_MOST_TRIED_INPUTS", 0)


@pytest.mark.parametrize("kind", SCORES)
def test_a_count_answers_as_its_table_does(kind, seed, engine):
    model, written = counted(seed, SCORES[kind](seed))
    truth = enumerate_model(written, {3: 1})
    result = dbcg.marginals(model, {3: 1}, factor_marginals=True)
    assert_marginals(result, truth)
    assert result.exact and len(result) == 11 and result.log_z == pytest.approx(truth.log_z)
    assert_marginals(dbcg.marginals(model, {3: 1}), truth)
    sums = np.bincount(truth.states[:, SCOPE].sum(1), truth.probabilities)
    np.testing.assert_allclose(result.factor_marginals[0], sums, atol=1e-12)
    np.testing.assert_allclose(dbcg.joint(model, [5, 0], {3: 1}), truth.marginal(5, 0), atol=1e-12)
    states = torch.from_numpy(truth.states)
    torch.testing.assert_close(model.log_score(states), written.log_score(states))
    best = dbcg.most_probable(model, {3: 1})
    assert (
        best.exact and best.states.tolist() == truth.states[truth.probabilities.argmax()].tolist()
    )
    assert_frequencies(
        truth.frequencies(dbcg.sample(model, 5000, {3: 1})), truth.probabilities, 5000
    )


@pytest.mark.parametrize("shape", [(10,), (2, 10), (3, 1, 10), (3, 2, 10)])
def test_stacks_of_counts_keep_batches_gradients_and_temperatures(shape, seed):
    scopes, sizes = [[*range(9)], [*range(10, 1, -1)]], [2] * 11
    scores, likelihoods = (
        randn(seed, *shape).requires_grad_(),
        randn(seed, 2).exp().requires_grad_(),
    )
    rows = scores.expand(*shape[:-2], 2, 10).unbind(-2)
    tables = [count_table(scope, row, sizes) for scope, row in zip(scopes, rows, strict=True)]
    found = []
    for factors in ([dbcg.CountFactor(scopes, scores)], tables):
        model, evidence = dbcg.Model(sizes, factors), {4: likelihoods}
        log_z = dbcg.log_partition(model, evidence, temperatures=[1, 2])
        total = dbcg.marginals(model, evidence)[2][..., 1].sum() + log_z.sum()
        total = total + (dbcg.nn.LogPartition()(model) - model.log_score([1] * 11)).sum()
        found.append([log_z, *torch.autograd.grad(total, (scores, likelihoods), retain_graph=True)])
    torch.testing.assert_close(*found)


def test_a_long_parity_and_a_long_count_are_exact():
    chances = torch.linspace(0.01, 0.2, 3000).double()
    unary = dbcg.FactorStack(range(3000), torch.stack([1 - chances, chances], 1).log())
    even = dbcg.CountFactor(range(3000), (torch.arange(3001) % 2 == 0).double().log())
    assert dbcg.log_partition(dbcg.Model([2] * 3000, [unary, even])) == pytest.approx(np.log(0.5))
    half = dbcg.CountFactor(range(80), (torch.arange(81) == 40).double().log())
    ways = float(torch.tensor(81.0).double().lgamma() - 2 * torch.tensor(41.0).double().lgamma())
    assert dbcg.log_partition(dbcg.Model([2] * 80, [half])) == pytest.approx(ways)


EVIDENCE = [{}, {"f0": "yes", "f1": "no"}, {"f0": "yes", "f1": "yes", "f3": "yes", "d4": "yes"}]


def by_index(model, evidence):
    return {model.variables.index(name): int(state == "yes") for name, state in evidence.items()}


@pytest.mark.parametrize("evidence", EVIDENCE)
def test_noisy_nodes_answer_as_their_tables_do(evidence, leaves, seed):
    strengths = torch.from_numpy(np.random.default_rng(seed).random((4, 9)))
    strengths[0, :2] = torch.tensor([0.0, 1.0])
    model, written = diagnostic(seed, strengths)
    truth, result = (
        enumerate_model(written, by_index(model, evidence)),
        dbcg.marginals(model, evidence),
    )
    assert_marginals(result, truth)
    assert result.exact and result.log_z == pytest.approx(truth.log_z)
    np.testing.assert_allclose(
        dbcg.joint(model, ["f2", "d1"], evidence), truth.marginal(11, 1), atol=1e-12
    )
    states = torch.from_numpy(truth.states)
    torch.testing.assert_close(model.log_score(states), written.log_score(states))
    best = dbcg.most_probable(model, evidence)  # the hidden variables are summed, not maximised
    assert best.exact and best.log_score == pytest.approx(
        truth.log_z + np.log(truth.probabilities.max())
    )
    assert_frequencies(
        truth.frequencies(dbcg.sample(model, 5000, evidence)), truth.probabilities, 5000
    )
    assert_frequencies(result.to_arviz()["f2"].mean(), truth.marginal(11)[1], 1000)
    found = dbcg.expectation(model, lambda s: s[..., 11] * s[..., 0], evidence, sweeps=40)
    assert_frequencies(found.mean, truth.marginal(11, 0)[1, 1], found.draws)


def test_noisy_nodes_keep_batches_soft_evidence_and_gradients(leaves, seed):
    strengths = randn(seed, 3, 4, 9).sigmoid().requires_grad_()
    evidence, found = {"f0": [0.2, 0.9], "f3": torch.tensor([[1], [-1]])}, []
    for model in diagnostic(seed, strengths):
        log_z, result = dbcg.log_partition(model, evidence), dbcg.marginals(model, evidence)
        total = log_z.sum() + result["f1"][..., 1].sum() + model.log_score([1] * 13).sum()
        with torch.no_grad():
            plain = [*dbcg.marginals(model, evidence).values()]
            warm = dbcg.log_partition(model, evidence, temperatures=[2.0])
        found.append([log_z, plain, warm, torch.autograd.grad(total, strengths, retain_graph=True)])
    torch.testing.assert_close(*found)


def test_the_gradient_of_a_node_that_is_left_out_is_zero(seed):
    strengths = randn(seed, 4, 9).sigmoid().requires_grad_()
    dbcg.log_partition(diagnostic(seed, strengths)[0]).backward()
    assert not strengths.grad.any()


@pytest.mark.parametrize("method", ["annealed", "dbcg", "sbg", "gibbs"])
def test_samplers_are_right_and_show_no_hidden_variable(method, leaves, engine, seed, tmp_path):
    model, written = diagnostic(seed)
    options = {"method": method, "sweeps": 120, "chains": 512, "seed": seed, "alpha": 2, "beta": 3}
    result = dbcg.marginals(model, EVIDENCE[1], **options)
    assert_marginals(result, enumerate_model(written, by_index(model, EVIDENCE[1])), 512)
    collapsed, blocks = result.rounds[-1].partition
    shown = {
        *collapsed,
        *itertools.chain(*blocks),
        *result.rounds[-1].marginals,
        *result.to_arviz(),
    }
    assert shown == set(result.r_hat) == set(model.variables) and result.standard_errors["f2"].all()
    result.save(tmp_path / "result.json")
    assert "\\u0000" not in (tmp_path / "result.json").read_text()
    assert pickle.loads(pickle.dumps(result)).to_frame().equals(result.to_frame())


@pytest.mark.parametrize("options", [{"method": "annealed", "alpha": 0}, {"method": "gibbs"}])
def test_a_count_can_be_sampled(options, seed):
    model, written = counted(seed, 0.5 * randn(seed, 13))
    result = dbcg.marginals(model, sweeps=150, chains=512, seed=seed, **options)
    assert_marginals(result, enumerate_model(written), 512)


def test_a_partition_lists_the_users_variables_alone(seed):
    model, written = diagnostic(seed)
    partition = dbcg.Partition([], [[name] for name in model.variables])
    result = dbcg.marginals(model, EVIDENCE[1], partition=partition, sweeps=100, chains=512)
    assert_marginals(result, enumerate_model(written, by_index(model, EVIDENCE[1])), 512)


def test_impossible_evidence_is_named_or_marked():
    model = dbcg.Model([2] * 12, [dbcg.CountFactor(range(12), (SUMS <= 1).double().log())])
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="0=1 together with 7=1"):
        dbcg.marginals(model, {0: 1, 7: 1})
    result = dbcg.marginals(model, [{0: 1, 7: 1}, {0: 1}], impossible="mark")
    assert result.impossible.tolist() == [True, False] and result[3][1].tolist() == [1, 0]


def test_models_pickle_move_and_draw(seed):
    for model, written in (diagnostic(seed), counted(seed, randn(seed, 13))):
        again = pickle.loads(pickle.dumps(dbcg.marginals(model.to(torch.float32))))
        assert again.model.dtype == torch.float32 and len(again.to_arviz()) == len(model.variables)
        torch.testing.assert_close(
            dbcg.log_partition(again.model).double(), dbcg.log_partition(written), atol=1e-4, rtol=0
        )
        arrows = (len(dbcg.plot.network(each).axes[0].patches) for each in (model, written))
        assert len(set(arrows)) == 1 and f"{len(model.variables)} variables" in repr(
            dbcg.inspect(model)
        )


@pytest.mark.parametrize("name", ["model.bif", "model.uai"])
def test_saving_writes_small_factors_out_and_refuses_others_by_name(name, tmp_path, seed):
    model, written = diagnostic(seed)
    dbcg.save(model, tmp_path / name)
    loaded, states = dbcg.load(tmp_path / name), torch.from_numpy(enumerate_model(written).states)
    torch.testing.assert_close(loaded.log_score(states), written.log_score(states))
    assert name.endswith("uai") or loaded.parents("f1") == model.parents("f1")
    causes = [dbcg.Node(f"d{i}", ["no", "yes"], [0.5, 0.5]) for i in range(40)]
    fever = dbcg.NoisyOr("Fever", ["no", "yes"], {cause.name: 0.1 for cause in causes})
    with pytest.raises(dbcg.InputError, match=r"node 'Fever' \(with 40 parents\) is too wide"):
        dbcg.save(dbcg.bayesian_network([*causes, fever]), tmp_path / f"wide-{name}")
    assert not (tmp_path / f"wide-{name}").exists()


def test_a_count_too_large_for_the_memory_is_refused(seed):
    model = dbcg.Model([2] * 5000, [dbcg.CountFactor(range(5000), randn(seed, 5001))])
    with pytest.raises(dbcg.BudgetError, match=r"factor 0 \(a count over 5,000 variables\) needs"):
        dbcg.marginals(model, method="exact")


@pytest.mark.parametrize(
    ("scopes", "scores", "message"),
    [
        ([0, 1], [0, 0, 0], "each sum from 0 to 3"),
        ([0, 1], 0.0, "but shape"),
        ([0, 0], [0, 0, 0], "repeats a variable"),
        ([0, 3], [0, 0, 0], "outside 0 to 2"),
        ([[0, 1], [0, 2]], [0] * 4, "same cardinalities"),
        ([[0, 2], [2, 0]], [[0] * 3] * 3, "has 2 scopes"),
        ([0, 2], [0, np.nan, 0], "NaN"),
        ([0, 2], [-np.inf] * 3, "all zeros"),
        ([0.5], [0, 0], "integers"),
    ],
)
def test_a_wrong_count_is_named(scopes, scores, message):
    with pytest.raises(dbcg.InputError, match=message):
        dbcg.Model([2, 3, 2], [dbcg.CountFactor(scopes, scores)])


@pytest.mark.parametrize(
    ("states", "causes", "leak", "message"),
    [
        (["a", "b", "c"], {}, 0, "'N' has 3"),
        (["a", "b"], {"Three": 0.5}, 0, "'Three' has 3"),
        (["a", "b"], {"Two": 1.5}, 0, "cause 'Two' needs a probability"),
        (["a", "b"], {"Two": 0.5}, np.nan, "the leak needs a probability"),
        (["a", "b"], {"Two": "high"}, 0, "real numbers"),
        (["a", "b"], {"Four": 0.5}, 0, "unknown parent"),
        (["a", "b"], ["Two"], 0, "must map parents"),
        (["a", "b"], {"N": 0.5}, 0, "cycle"),
    ],
)
def test_a_wrong_noisy_or_is_named(states, causes, leak, message):
    others = dbcg.Node("Two", [0, 1], [0.5] * 2), dbcg.Node("Three", [0, 1, 2], [1 / 3] * 3)
    with pytest.raises(dbcg.InputError, match=message):
        dbcg.bayesian_network([*others, dbcg.NoisyOr("N", states, causes, leak)])


def test_factors_over_nothing_are_constants():
    alone = dbcg.bayesian_network([dbcg.NoisyOr("N", ["a", "b"], {}, 0.25)])
    assert dbcg.marginals(alone)["N"].tolist() == pytest.approx([0.75, 0.25])
    factors = dbcg.CountFactor([], [1.0]), dbcg.CountFactor(np.zeros((0, 2), int), [0.0] * 3)
    assert dbcg.log_partition(dbcg.Model([1], factors)) == 1


def test_leaves_are_exact_beside_observed_findings_of_few_causes(seed):
    """A leaf is off with the probability of the evidence and that, over that of the evidence."""
    rng, states = np.random.default_rng(seed), ["no", "yes"]
    nodes = [dbcg.Node(f"d{i}", states, [0.98, 0.02]) for i in range(200)]
    for number in range(400):
        causes = rng.choice(200, rng.integers(4, 8), replace=False)
        nodes.append(dbcg.NoisyOr(f"f{number}", states, {f"d{i}": 0.5 for i in causes}, 0.01))
    model, seen = dbcg.bayesian_network(nodes), {f"f{n}": states[n < 6] for n in range(40)}
    result = dbcg.marginals(model, seen, sweeps=10)
    expected = (dbcg.log_partition(model, seen | {"f99": "no"}) - result.log_z).exp()
    assert result.exact and result["f99"][0].item() == pytest.approx(expected.item())
