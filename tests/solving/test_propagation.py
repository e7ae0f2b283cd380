"""Belief propagation, against a plain one in numpy and against enumeration."""

import itertools
import warnings

import numpy as np
import pytest
import torch
from builders import chain, randn, tied_ring, trainable
from oracle import assert_marginals, complete_model, enumerate_model, random_model

import dbcg_torch as dbcg
from dbcg_torch._sampling import solutions

SETTLED = {"method": "bp", "sweeps": 2000, "tolerance": 1e-12}


def plain_propagation(model, likelihoods):
    """The marginals at a fixed point, and Bethe's log Z from its energy and entropies."""
    tables = [(f.scope, f.log_values.detach().exp().numpy()) for f in model.factors]
    tables += [((v,), np.asarray(each)) for v, each in likelihoods.items()]
    edges = [(t, v) for t, (scope, _) in enumerate(tables) for v in scope]
    messages = {(t, v): np.ones(model.cardinalities[v]) for t, v in edges}

    def believed(v, without=None):
        product = np.prod(
            [m for (t, w), m in messages.items() if w == v and t != without] or [1], 0
        )
        return product * np.ones(model.cardinalities[v])

    def joint(t, without=None):
        scope, table = tables[t]
        for axis, v in enumerate(scope):
            if v != without:
                table = np.moveaxis(np.moveaxis(table, axis, -1) * believed(v, t), -1, axis)
        return table / table.sum()

    for t, v in edges * 80:
        others = tuple(axis for axis, w in enumerate(tables[t][0]) if w != v)
        messages[t, v] = (messages[t, v] + joint(t, v).sum(others)) / 2

    def surprise(p, q):
        return -(p[p > 1e-15] * np.log(q[p > 1e-15])).sum()

    marginals = [believed(v) / believed(v).sum() for v in range(len(model.cardinalities))]
    log_z = sum(
        surprise(joint(t), joint(t)) - surprise(joint(t), f) for t, (_, f) in enumerate(tables)
    )
    degrees = np.bincount([v for _, v in edges], minlength=len(marginals))
    return marginals, log_z - sum(
        (d - 1) * surprise(p, p) for d, p in zip(degrees, marginals, strict=True)
    )


def loopy(seed):
    """No scope lies within another, since merging those would change the fixed point."""
    sizes, scopes = [2, 3, 2, 3, 2, 2, 2], [(0, 1), (2, 1), (2, 3), (3, 0, 4), (4, 5, 6), (6, 1)]
    tables = [0.5 * randn(seed + n, *(sizes[v] for v in scope)) for n, scope in enumerate(scopes)]
    tables[1][1, 2] = -np.inf
    tables[4] = 0.7 * (torch.from_numpy(np.indices([2] * 3).sum(0)) % 2).double()  # a soft parity
    return dbcg.Model(sizes, map(dbcg.Factor, scopes, tables))


def test_each_row_reaches_the_fixed_point_of_plain_propagation(seed):
    model = loopy(seed)
    rows = [{0: [0.2, 0.7]}, {2: [0.0, 1.0], 5: [0.9, 0.3]}, {6: [1e-3, 1.0]}]
    with pytest.warns(dbcg.ConvergenceWarning, match="no error bars; its messages settled"):
        result = dbcg.marginals(model, rows, **SETTLED)
    assert not (result.exact or result.converged or result.trusted.any()) and result.sweeps < 2000
    assert result[1][1, 2] == 0 and "NOT converged" in repr(result)
    for row, likelihoods in enumerate(rows):
        marginals, log_z = plain_propagation(model, likelihoods)
        np.testing.assert_allclose(
            torch.cat([*result.values()], 1)[row], np.concatenate(marginals), atol=1e-6
        )
        assert result.log_z[row] == pytest.approx(log_z, abs=1e-5)


@pytest.mark.parametrize("shared", [False, True])
def test_the_gradient_is_that_of_bethes_log_z(shared, seed):
    edges = torch.combinations(torch.arange(7))  # enough for a shared table to be a matrix

    def log_z(unary, pairs, triple):
        stacks = dbcg.FactorStack(range(7), unary), dbcg.FactorStack(edges[2:], 0.2 * pairs)
        return dbcg.log_partition(
            dbcg.Model([3] * 7 + [2], [*stacks, dbcg.Factor((0, 1, 7), triple)]), **SETTLED
        )

    given = (
        randn(seed, 2, 7, 3),
        randn(seed + 1, 1 if shared else 19, 3, 3),
        0.2 * randn(seed, 3, 3, 2),
    )
    assert torch.autograd.gradcheck(
        log_z, [each.requires_grad_() for each in given], fast_mode=True
    )


def test_a_forest_is_exact_even_where_evidence_makes_it_one(seed):
    model = loopy(seed)
    result = dbcg.marginals(model, {1: 0}, method="bp", sweeps=1)
    assert (result.method, result.exact, result.converged) == ("bp", True, True)
    assert_marginals(result, enumerate_model(model, {1: 0}))
    assert dbcg.most_probable(chain(randn(seed, 500, 3), randn(seed, 3, 3)), method="bp").exact


@pytest.mark.parametrize("kind", ["parity", "any", "noisy"])
def test_a_wide_factor_sends_the_messages_of_its_table(kind, seed):
    count, sums = 14, torch.arange(15)
    others = [dbcg.Factor([v], 1.5 * randn(seed + v, 2)) for v in range(count + 1)]
    others += [dbcg.Factor((v, count), 0.5 * randn(seed + v, 2, 2)) for v in (0, 5, 13)]
    scores = {"parity": (sums % 2).double().log(), "any": 0.3 * randn(seed, 15)}.get(kind)
    if kind == "noisy":
        causes = [dbcg.Node(f"{v}", [0, 1], [0.5, 0.5]) for v in range(count + 1)]
        node = dbcg.NoisyOr("on", [0, 1], {f"{v}": 0.1 for v in range(count)})
        wide, scores = (
            dbcg.bayesian_network([*causes, node]).factors[-1],
            (1 - 0.9 ** sums.double()).log(),
        )
    else:
        wide = dbcg.CountFactor(range(count), scores)
    table = dbcg.Factor(range(count), scores[np.indices([2] * count).sum(0)])
    found = [
        dbcg.marginals(dbcg.Model([2] * 16, [factor, *others]), {15: 1}, **SETTLED)
        for factor in (wide, table)
    ]
    torch.testing.assert_close(*([*each.values(), each.log_z] for each in found), atol=1e-7, rtol=0)


def test_unobserved_noisy_nodes_get_their_marginals_too(monkeypatch):
    monkeypatch.setattr("dbcg_torch._solving.methods.leaves.leaving_out._MOST_TRIED_INPUTS", 0)
    causes = [dbcg.Node(name, [0, 1], [0.5, 0.5]) for name in "ab"]
    model = dbcg.bayesian_network([*causes, dbcg.NoisyOr("c", [0, 1], {"a": 0.4, "b": 0.8}, 0.5)])
    assert dbcg.marginals(model, method="bp")["c"][0] == pytest.approx(0.5 * 0.8 * 0.6)


def code(seed, frames=6, size=300, noise=0.45):
    """Far from the noise at which sum-product fails. The word is not that of zeros."""
    rng = np.random.default_rng(seed)
    checks = np.concatenate([rng.permutation(size).reshape(-1, 6) for _ in range(3)])
    word = rng.integers(2, size=size)
    ratios = torch.from_numpy(2 * word - 1 + noise * rng.standard_normal((frames, size))) / noise**2
    parities = (np.arange(7) % 2 == word[checks].sum(1, keepdims=True) % 2).astype(float)
    factors = (
        dbcg.FactorStack(range(size), torch.stack([-ratios, ratios], -1)),
        dbcg.CountFactor(checks, torch.from_numpy(parities).log()),
    )
    return dbcg.Model([2] * size, factors), torch.from_numpy(word)


def wrong_bits(result, word):
    return (torch.stack([*result.values()], -2).argmax(-1) != word).sum(-1)


@pytest.mark.parametrize("options", [{"method": "bp"}, {"sweeps": 20, "alpha": 0, "beta": 0}])
def test_a_code_is_decoded(options, seed):
    model, word = code(seed)
    result = dbcg.marginals(model, **options)
    # A random code may have a word of low weight, which no decoder tells from the true one.
    assert wrong_bits(result, word).median() == 0
    assert "method" not in options or "belief propagation" in result.warning
    assert (dbcg.most_probable(model, **options).states != word).sum(1).median() == 0


def test_auto_gives_propagations_answer_if_no_chain_can_start(monkeypatch, seed):
    def never(*_):
        raise solutions.NoStart("found no state")

    monkeypatch.setattr("dbcg_torch._sampling.starts.Valid.states", never)
    model, word = code(seed)
    result = dbcg.marginals(model, sweeps=10)
    assert result.method == "bp" and "no chain could start" in result.warning
    assert wrong_bits(result, word).median() == 0
    with pytest.raises(dbcg.BudgetError):
        dbcg.marginals(model, method="annealed", sweeps=10)


def test_chains_move_to_a_state_that_outweighs_all_that_annealing_met(seed):
    hard, word = code(seed, frames=1, size=900, noise=0.62)
    soft = dbcg.CountFactor(hard.factors[1].scopes, hard.factors[1].log_values.clamp(min=-12))
    model = dbcg.Model(hard.cardinalities, [hard.factors[0], soft])
    options = {"sweeps": 20, "alpha": 0, "beta": 0, "chains": 32, "seed": seed}
    guided, plain = (dbcg.marginals(model, method=name, **options) for name in ("auto", "annealed"))
    assert wrong_bits(guided, word) < 9 < wrong_bits(plain, word) and not guided.converged
    assert guided.log_z > plain.log_z and "phases that annealing missed" in guided.warning


def test_impossible_rows_raise_where_zeros_show_it():
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="row 1"):
        dbcg.marginals(tied_ring(), [{0: 0}, {0: 0, 3: 1}, {}], method="bp")


def test_the_warning_says_when_messages_have_not_settled(seed):
    result = dbcg.marginals(complete_model(seed, strength=1.0), method="bp", sweeps=3)
    assert result.sweeps == 3 and "had not settled after 3 sweeps" in result.warning


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("strength", [5, 1e4])
def test_strong_and_frustrated_models_give_finite_answers(dtype, strength, seed):
    model, tables = trainable(random_model(seed, 9, 30, zeros=0.5, strength=strength).to(dtype))
    log_z = dbcg.log_partition(model, method="bp")
    assert log_z.isfinite() and all(g.isfinite().all() for g in torch.autograd.grad(log_z, tables))


def test_training_steps_do_not_warn_or_plan_again(seed, monkeypatch):
    (model, tables), layer = trainable(loopy(seed)), dbcg.nn.LogPartition(method="bp", sweeps=200)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        values = [layer(model), dbcg.log_partition(model, method="bp")]
        monkeypatch.setattr("dbcg_torch._solving.methods.propagation.Propagation", None)
        values.append(layer(model, {0: 1}).logaddexp(layer(model, {0: 0})))
    assert (layer.method, layer.exact, layer.error) == ("bp", False, None)
    torch.testing.assert_close(*(torch.autograd.grad(value, tables) for value in values[:2]))
    assert abs(values[2] - values[0]) < 0.2


def test_max_product_picks_one_of_two_equal_states_or_says_that_it_failed():
    ring = dbcg.ising(1.0, edges=[(0, 1), (1, 2), (2, 0)])
    best = dbcg.most_probable(ring, method="bp")
    assert best.log_score == 3 == best.upper_bound
    differ = dbcg.FactorStack([*itertools.combinations(range(3), 2)], (1 - torch.eye(2)).log())
    with pytest.warns(dbcg.ConvergenceWarning, match="breaks a constraint"):
        best = dbcg.most_probable(dbcg.Model([2] * 3, [differ]), method="bp")
    assert not best.impossible and "NO possible state" in repr(best)


def test_it_draws_no_states():
    with pytest.raises(dbcg.InputError, match="no draws"):
        dbcg.sample(tied_ring(), 1, method="bp")
