"""Compressed contraction, against enumeration and exact contraction."""

import itertools
import pickle

import pytest
import torch
from builders import flat, grid_edges, randn, trainable
from oracle import assert_frequencies, assert_marginals, enumerate_model, random_model

import dbcg_torch as dbcg
from dbcg_torch._solving.methods.compressed.settling import Settling
from dbcg_torch._solving.methods.exact.choosing import ExactBudget

COMPRESSED = {"method": "compressed", "sweeps": 10}


def glass(seed, side, *batch, strength=1.0):
    edges = grid_edges(side, side)
    return dbcg.ising(strength * randn(seed, *batch, len(edges)), 0.2, edges)


def probabilities(result):
    return torch.cat(list(result.values()), -1)


def assert_within_bars(result, truth):
    misses = (probabilities(result) - probabilities(truth)).abs()
    bars = torch.cat(list(result.standard_errors.values()), -1)
    assert (misses <= 5 * bars + 1e-10).all(-1)[result.trusted].all()
    assert ((result.log_z - truth.log_z).abs() <= 5 * result.log_z_standard_error + 1e-9)[
        result.trusted
    ].all()


@pytest.fixture
def no_exact(monkeypatch):
    monkeypatch.setattr(ExactBudget, "affords", lambda budget, _: not budget.has_fallback)


@pytest.mark.parametrize("number", range(25))
def test_any_small_model_is_answered_exactly(number, seed):
    model = random_model(100 * seed + number, variables=8, factors=4 + number, zeros=0.05)
    truth = enumerate_model(model)
    result = dbcg.marginals(model, factor_marginals=True, **COMPRESSED)
    assert result.converged and result.method == "compressed"
    assert float(result.log_z) == pytest.approx(
        truth.log_z, abs=5 * float(result.log_z_standard_error) + 1e-9
    )
    if result.exact:
        assert_marginals(result, truth)
    for factor, found in zip(model.factors, result.factor_marginals, strict=True):
        assert found.numpy() == pytest.approx(truth.marginal(*factor.scope), abs=1e-4)


def test_a_cut_answer_is_close_and_is_not_marked_exact(seed):
    model, rows = glass(seed, 12), {5: torch.tensor([0, -1]), 70: [0.3, 0.7]}
    options = {"temperatures": [1, 2], "sweeps": 10}
    result = dbcg.marginals(model, rows, method="compressed", **options)
    assert result.converged and not result.exact and result.r_hat is None
    assert 0 < result.to_frame()["standard_error"].max() <= 1e-5
    assert "standard_error" in repr(result)
    assert_within_bars(result, dbcg.marginals(model, rows, method="exact", **options))


def test_too_small_a_bond_is_not_trusted_and_still_gives_probabilities(seed):
    with pytest.warns(dbcg.ConvergenceWarning, match="a larger bond"):
        result = dbcg.marginals(glass(seed, 10, strength=3), bond=1, **COMPRESSED)
    assert not result.converged and (flat(result) >= 0).all() and result.log_z.isfinite()
    assert torch.stack([*result.values()]).sum(1).tolist() == pytest.approx([1] * 100)


@pytest.mark.parametrize("kind", ["glass", "halves", "corners"])
def test_no_trusted_answer_is_wrong_on_cold_grids(kind, seed):
    side, edges = 12, grid_edges(12, 12)
    x, y = torch.cartesian_prod(*[torch.linspace(-1, 1, side).double()] * 2).T
    pattern = {"glass": 0 * x, "halves": x.sign(), "corners": 0.3 - 1.0 * (x.abs() + y.abs() > 1.3)}
    strengths, fields = torch.tensor([*itertools.product((1, 4, 10, 30), (0.1, 1, 5))]).double().T
    couplings = randn(seed, 12, len(edges)).tanh() if kind == "glass" else torch.ones(len(edges))
    noisy = pattern[kind] + 0.05 * randn(seed, 12, side**2)
    model = dbcg.ising(strengths[:, None] * couplings, fields[:, None] * noisy, edges)
    result = dbcg.marginals(model, bond=20, **COMPRESSED)
    assert result.trusted[:3].all()
    assert_within_bars(result, dbcg.marginals(model, method="exact"))


def test_domino_tilings_are_counted():
    edges = grid_edges(8, 8)
    around = [(edges == site).any(1).nonzero()[:, 0] for site in range(64)]
    factors = [
        dbcg.CountFactor(each, (torch.arange(len(each) + 1) == 1).double().log()) for each in around
    ]
    log_z = dbcg.log_partition(dbcg.Model([2] * len(edges), factors), **COMPRESSED)
    assert float(log_z.exp()) == pytest.approx(12_988_816, rel=1e-4)  # OEIS A004003


def test_wide_factors_and_their_leaves():
    causes = [dbcg.Node(f"d{n}", ["no", "yes"], [0.8, 0.2]) for n in range(12)]
    signs = [
        dbcg.NoisyOr(f"f{n}", ["no", "yes"], {d.name: 0.3 for d in causes}, 0.1) for n in range(3)
    ]
    model = dbcg.bayesian_network(causes + signs)
    found, truth = (dbcg.marginals(model, {"f0": "yes"}, **each) for each in (COMPRESSED, {}))
    assert_within_bars(found, truth)
    assert found.converged


def test_the_gradient_is_the_beliefs_in_the_query_and_in_the_layer(seed):
    model, tables = trainable(glass(seed, 10, 2))
    layer = dbcg.nn.LogPartition(method="compressed")
    values = dbcg.log_partition(model), dbcg.log_partition(model, **COMPRESSED), layer(model)
    exact, *others = (torch.autograd.grad(value.sum(), tables) for value in values)
    for found in others:
        torch.testing.assert_close(found, exact, atol=2e-3, rtol=0)
    assert (
        layer.method == "compressed" and (values[2] - values[0]).abs().max() <= layer.error + 1e-9
    )


def test_the_weights_correct_draws_from_a_poor_sweep(seed):
    model = glass(0, 4, strength=0.25)  # and the draws come from half the bond, a mere product
    truth = dbcg.joint(model, [5, 6, 10], method="exact").flatten().numpy()
    draws = dbcg.sample(model, 20_000, bond=2, seed=seed, **COMPRESSED)
    cells = draws[:, [5, 6, 10]] @ torch.tensor([4, 2, 1])
    assert_frequencies(cells.bincount(minlength=8) / len(cells), truth, len(cells))


def test_draws_keep_constraints_and_evidence_across_crossings(seed):
    model = random_model(seed, variables=8, factors=20, zeros=0.05)
    truth = enumerate_model(model)
    draws = dbcg.sample(model, 4000, seed=seed, **COMPRESSED)
    assert_frequencies(truth.frequencies(draws), truth.probabilities, 4000)


def test_a_stored_result_has_draws_for_arviz(seed):
    result = pickle.loads(pickle.dumps(dbcg.marginals(glass(seed, 10), seed=seed, **COMPRESSED)))
    draws = result.to_arviz()["55"]
    assert_frequencies([draws.mean()], result[55][1:].numpy(), draws.size)


def test_auto_anneals_only_the_models_that_do_not_settle(no_exact, seed):
    strengths = torch.tensor([0.01, 1, 0.01, 0.02]).double()[:, None]
    model = dbcg.ising(strengths * randn(seed, 4, 112), 0.2, grid_edges(8, 8))
    result = dbcg.marginals(model, bond=2, sweeps=200, seed=seed)
    bars = result.standard_errors[0][:, 0]
    assert result.method == "annealed" and result.trusted[[0, 2, 3]].all()
    assert not dbcg.marginals(model, method="compressed", bond=2).trusted[1] and bars[1] < 0.1
    assert_within_bars(result, dbcg.marginals(model, method="exact"))
    assert dbcg.sample(model, 3, bond=2, sweeps=50, seed=seed).shape == (3, 4, 64)


def test_auto_compresses_a_wide_grid_and_repeats_under_sweeps(seed):
    model = glass(seed, 36, strength=0.3)
    first, second = (dbcg.marginals(model, sweeps=10, memory="200MB") for _ in range(2))
    assert first.method == dbcg.inspect(model, memory="200MB").method == "compressed"
    assert first.converged and flat(first).equal(flat(second))


def test_a_checkpoint_keeps_auto_on_its_chains(no_exact, tmp_path):
    options = {"sweeps": 10, "checkpoint": tmp_path / "run"}
    assert dbcg.marginals(glass(0, 4), **options).method == "annealed"
    assert dbcg.marginals(glass(0, 4), sweeps=10).method == "compressed"


def test_ctrl_c_gives_the_last_agreement(monkeypatch, ctrl_c):
    unsettled = Settling._unsettled
    monkeypatch.setattr(Settling, "_unsettled", lambda *given: ctrl_c() or unsettled(*given))
    result = dbcg.marginals(glass(0, 14), tolerance=1e-13, **COMPRESSED)
    assert not result.converged and ("bond of 16" in result.warning or "of 20" in result.warning)


def test_what_cannot_be_done_is_named():
    with pytest.raises(dbcg.BudgetError, match="at a bond of 10"):
        dbcg.marginals(glass(0, 10), memory="10kB", **COMPRESSED)
    odd_ring = dbcg.FactorStack([(0, 1), (1, 2), (2, 0)], (1 - torch.eye(2)).log())
    with pytest.raises(dbcg.Error, match="impossible"):
        dbcg.marginals(dbcg.Model([2] * 3, [odd_ring]), **COMPRESSED)
    with pytest.warns(UserWarning, match="ignores the option bond"):
        dbcg.marginals(glass(0, 2), method="exact", bond=4)
