"""Counts that a sampler keeps as running totals."""

import itertools
import math

import pytest
import torch
from builders import flat, randn, trainable
from oracle import assert_frequencies, assert_marginals, enumerate_model

import dbcg_torch as dbcg
from dbcg_torch._sampling.annealed_sampler import trials
from dbcg_torch._solving.methods.sampling import counts

pytestmark = pytest.mark.filterwarnings("ignore::dbcg_torch.ConvergenceWarning")

SIZES = [2, 3, 2, 2, 2, 2, 2, 2, 2, 2]
SUMS, CHAINS = torch.arange(11), 1024
SCORES = {
    "any": lambda seed: randn(seed, 11),
    "exactly three": lambda _: (SUMS == 3).double().log(),
    "odd": lambda _: (SUMS % 2 == 1).double().log(),
}


@pytest.fixture(autouse=True)
def wide(monkeypatch):
    """As if no contraction were in reach."""
    monkeypatch.setattr(counts, "_may_be_narrow", lambda *_: False)


def counted(seed, scores):
    """The model, and the same with its table written out."""
    others = [dbcg.Factor([v], randn(seed + v, size) / 2) for v, size in enumerate(SIZES)]
    others += [
        dbcg.Factor((a, b), randn(seed, SIZES[a], 2) / 2) for a, b in ((0, 9), (1, 4), (3, 8))
    ]
    sums = torch.tensor([*map(sum, itertools.product(*map(range, SIZES[:9])))]).view(SIZES[:9])
    wide = dbcg.CountFactor(range(9), scores), dbcg.Factor(range(9), scores.detach()[..., sums])
    return [dbcg.Model(SIZES, [factor, *others]) for factor in wide]


@pytest.mark.parametrize("method", ["gibbs", "auto"])
@pytest.mark.parametrize("kind", SCORES)
def test_a_sampler_moves_through_a_count(seed, method, kind):
    model, written = counted(seed, SCORES[kind](seed))
    options = {"method": method, "chains": CHAINS, "sweeps": 100, "factor_marginals": True}
    result, truth = (
        dbcg.marginals(model, {2: 1}, seed=seed, **options),
        enumerate_model(written, {2: 1}),
    )
    assert_marginals(result, truth, CHAINS)
    sums = torch.bincount(
        torch.from_numpy(truth.states[:, :9].sum(1)), torch.from_numpy(truth.probabilities)
    )
    assert_frequencies(result.factor_marginals[0], sums.numpy(), CHAINS)
    if method == "auto":
        assert abs(result.log_z - truth.log_z) < 10 * result.log_z_standard_error + 0.01 < 1


@pytest.mark.parametrize("layer", [False, True])
def test_a_batch_of_counts_gets_its_gradient(seed, layer):
    scores = torch.stack([SCORES[kind](seed) for kind in ("any", "exactly three")])
    model, tables = trainable(counted(seed, scores)[0])
    options = {"method": "annealed", "chains": CHAINS, "sweeps": 24, "seed": seed}
    found = (
        dbcg.nn.LogPartition(**options)(model) if layer else dbcg.log_partition(model, **options)
    )
    exact = dbcg.log_partition(model, method="exact")
    for ours, theirs in zip(
        *(torch.autograd.grad(each.mean(), tables) for each in (found, exact)), strict=True
    ):
        assert_frequencies(ours, theirs.numpy(), CHAINS / 4)


def test_draws_and_the_best_state_keep_the_count(seed):
    model, written = counted(seed, SCORES["exactly three"](seed))
    assert (dbcg.sample(model, 50, sweeps=20, seed=seed)[:, :9].sum(1) == 3).all()
    best, truth = dbcg.most_probable(model, sweeps=200, seed=seed), enumerate_model(written)
    assert best.states.tolist() == truth.states[truth.probabilities.argmax()].tolist()
    assert dbcg.inspect(model).method == "annealed"


@pytest.mark.parametrize("method", ["gibbs", "auto"])
def test_evidence_against_a_count_raises_or_is_marked(seed, method):
    model = counted(seed, SCORES["exactly three"](seed))[0]
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="together"):
        dbcg.marginals(model, {0: 1, 1: 2, 2: 1}, method=method, sweeps=10)
    rows = {0: 1, 1: torch.tensor([1, 2]), 2: 1}
    result = dbcg.marginals(model, rows, method=method, sweeps=10, impossible="mark")
    assert result.impossible.tolist() == [False, True]


def test_sums_that_no_chain_can_reach_are_doubted(seed):
    sums = torch.arange(61)
    model = dbcg.Model([2] * 60, [dbcg.CountFactor(range(60), ((sums == 3) | (sums == 30)).log())])
    assert not dbcg.marginals(model, method="gibbs", sweeps=300, seed=seed).converged


def test_a_sum_that_no_slope_leads_to_is_found(seed):
    scores = torch.full((201,), -1e4).index_fill(0, torch.tensor(10), 0)
    model = dbcg.Model([2] * 200, [dbcg.CountFactor(range(200), scores)])
    result = dbcg.marginals(model, chains=256, sweeps=200, seed=seed)
    assert abs(result.log_z - math.log(math.comb(200, 10))) < 10 * result.log_z_standard_error + 1


def test_a_count_over_ten_thousand_variables_is_sampled(seed):
    """Half are three times as likely. So few are on that each is nearly a draw of its own."""
    size, unary = 10_000, torch.tensor([[0, 0], [0, math.log(3)]]).repeat(5000, 1)
    count = dbcg.CountFactor(range(size), (torch.arange(size + 1) == 20).log())
    model = dbcg.Model([2] * size, [count, dbcg.FactorStack(range(size), unary)])
    drawn = dbcg.sample(model, 32, method="gibbs", chains=32, sweeps=20, seed=seed)
    assert (drawn.sum(1) == 20).all()
    assert_frequencies(drawn[:, 1::2].sum()[None] / 640, torch.tensor([0.75]).numpy(), 640)


def test_constraints_that_would_freeze_the_chains_too_early_are_softened(monkeypatch, seed):
    """A matching of binary variables, in which no swap keeps both a row and a column."""
    cells, scores = torch.arange(144).view(12, 12), 3 * randn(seed, 144, 1) * torch.arange(2)
    once = dbcg.CountFactor(torch.cat([cells, cells.T]), (torch.arange(13) == 1).log())
    model = dbcg.Model([2] * 144, [once, dbcg.FactorStack(range(144), scores)])
    penalties, trial = [], trials._trial
    monkeypatch.setattr(
        trials, "_trial", lambda *a: penalties.append(a[1].run.penalty) or trial(*a)
    )
    dbcg.marginals(model, sweeps=100, seed=seed)
    assert len(penalties) == 2 and 1 < penalties[1] < penalties[0]


def test_a_run_with_totals_resumes(tmp_path, seed):
    model, path = counted(seed, SCORES["exactly three"](seed))[0], tmp_path / "run"
    options = {"method": "gibbs", "seed": seed, "round_sweeps": 5}
    dbcg.marginals(model, sweeps=10, checkpoint=path, **options)
    resumed = dbcg.marginals(model, sweeps=20, checkpoint=path, **options)
    assert torch.equal(flat(resumed), flat(dbcg.marginals(model, sweeps=20, **options)))


def test_chains_that_were_saved_without_totals_go_on_so(monkeypatch, tmp_path, seed):
    model, options = counted(seed, SCORES["any"](seed))[0], {"method": "annealed", "seed": seed}
    layer = dbcg.nn.LogPartition(**options)
    with monkeypatch.context() as earlier:
        earlier.setattr(counts, "_may_be_narrow", lambda *_: True)
        dbcg.marginals(model, sweeps=10, checkpoint=tmp_path / "run", **options)
        layer(model)
    assert dbcg.marginals(model, sweeps=20, checkpoint=tmp_path / "run", **options).sweeps >= 10
    signature = layer._state.chains["signature"]
    layer(model)
    assert layer._state.chains["signature"] == signature
