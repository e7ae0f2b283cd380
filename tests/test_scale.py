"""Shared tables, matrix products, pieces of a batch, and plans that are reused."""

import itertools
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from oracle import (
    assert_frequencies,
    assert_marginals,
    complete_model,
    enumerate_model,
    random_model,
)

import dbcg_torch as dbcg
from dbcg_torch._examples import grid_edges, spin_glass
from dbcg_torch._planning.stages import coupling
from dbcg_torch._runtime import cache
from dbcg_torch._solving.methods.exact import choosing
from dbcg_torch._solving.problems import problem

pytestmark = pytest.mark.filterwarnings("ignore:where received a uint8")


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


@pytest.fixture
def plans(monkeypatch):
    """The exact plans that are made."""
    made, plan = [], choosing.plan_exact
    monkeypatch.setattr(choosing, "plan_exact", lambda *a: made.append(plan(*a)) or made[-1])
    return made


@pytest.mark.parametrize("strength", [1, 400])
@pytest.mark.parametrize("leading", [(), (19,), (5, 1)], ids=["shared", "by edge", "by model"])
def test_chains_run_as_matrix_products_at_any_range(engine, plans, seed, leading, strength):
    scores, transitions = (
        strength * randn(seed, 5, 20, 31),
        strength * randn(seed + 1, *leading, 31, 31),
    )
    transitions[..., 0, 1:] = transitions[..., 2, 3] = -1e4
    inputs = scores.requires_grad_(), transitions.requires_grad_()
    found, expected = dbcg.log_partition(chain(*inputs)), forward_algorithm(*inputs)
    assert (plans[0].plan.reduction.stage.step_field("matrix") >= 0).sum() == 19
    torch.testing.assert_close(found, expected)
    weights = randn(seed, 5)
    torch.testing.assert_close(
        *(torch.autograd.grad(z, inputs, weights) for z in (found, expected))
    )


def test_draws_along_matrix_steps(engine, seed):
    sizes, tables = [30, 4, 40], [randn(seed, 30, 4), randn(seed + 1, 40, 4)]
    tables[0][3] = -math.inf
    model = dbcg.Model(sizes, map(dbcg.Factor, [(0, 1), (2, 1)], tables))
    truth, draws = enumerate_model(model), dbcg.sample(model, 50_000, seed=seed)
    assert_marginals(dbcg.marginals(model), truth)
    assert_frequencies(truth.frequencies(draws), truth.probabilities, len(draws))


def padded(layer, emissions, transitions, labels, mask):
    """The loss and the paths, by the code in `docs/training.md`."""
    text = (Path(__file__).parent.parent / "docs" / "training.md").read_text()
    names = {"torch": torch, "dbcg": dbcg, "log_partition": layer} | locals()
    exec(re.search(r"```python\n(def padded_chain.*?)```", text, re.S)[1], names)
    return names["loss"].sum(), names["decoded"]


def test_padded_sequences_give_pytorch_crfs_loss_and_paths_on_one_plan(engine, plans, seed):
    crf = pytest.importorskip("torchcrf").CRF(9, batch_first=True).double()
    crf.start_transitions.data.zero_(), crf.end_transitions.data.zero_()
    crf.transitions.data = randn(seed, 9, 9)
    layer, generator = dbcg.nn.LogPartition(), torch.Generator().manual_seed(seed)
    for step in range(3):
        scores = randn(seed + step, 20, 12, 9).requires_grad_()
        labels = torch.randint(9, (20, 12), generator=generator)
        mask = torch.arange(12) < torch.randint(1, 13, (20, 1), generator=generator)
        spoilt = scores.where(mask[..., None], torch.nan), labels.where(mask, -100)
        loss, paths = padded(layer, spoilt[0], crf.transitions, spoilt[1], mask)
        losses, inputs = (loss, -crf(scores, labels, mask)), (scores, crf.transitions)
        torch.testing.assert_close(*losses)
        torch.testing.assert_close(*(torch.autograd.grad(own, inputs) for own in losses))
        assert [path[path >= 0].tolist() for path in paths] == crf.decode(scores, mask)
    assert len(plans) == 2 and layer.exact  # one for the loss, and one for the paths


@pytest.mark.parametrize(
    ("mask", "expected"), [([1, 0, 1], 0.8201), ([0, 1, 1], 0.8201), ([1], math.log(2))]
)
def test_the_places_that_a_mask_keeps_form_one_chain(mask, expected):
    mask = torch.tensor([mask]).bool()
    emissions, labels = torch.zeros(*mask.shape, 2), torch.zeros(mask.shape, dtype=int)
    loss, paths = padded(dbcg.log_partition, emissions, 2 * torch.eye(2), labels, mask)
    assert float(loss) == pytest.approx(expected, abs=1e-4) and torch.equal(paths >= 0, mask)


def test_a_plan_serves_new_evidence_and_values_and_is_never_stale(plans, seed):
    model = random_model(seed, zeros=0)
    for step in range(4):
        evidence = {step: 0, step + 2: 1}
        model.factors[step].log_values.flatten()[-1] = (
            [3.0, -math.inf][step % 2] if step != 1 else 0.5
        )
        evidence = evidence if step < 3 else {step: 0}
        assert_marginals(dbcg.marginals(model, evidence), enumerate_model(model, evidence))
    assert len(plans) == 1


def test_a_table_that_stops_ignoring_a_variable_is_noticed():
    table = torch.zeros(2, 2, dtype=torch.float64)
    model = dbcg.Model([2, 2], [dbcg.Factor((0, 1), table)])
    assert dbcg.marginals(model)[1].tolist() == [0.5, 0.5]
    table[0, 0] = math.log(5)
    assert dbcg.marginals(model)[1].tolist() == pytest.approx([0.75, 0.25])


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 1e6)
    for length in range(100, 130):
        dbcg.marginals(chain(torch.zeros(length, 2), torch.eye(2)))
    assert 0 < cache.CACHE.bytes <= 1e6 and len(cache.CACHE._entries) < 30


def test_a_shared_table_is_stored_once():
    model = dbcg.Model([21] * 100, [dbcg.FactorStack(grid_edges(10), torch.eye(21))])
    asked = problem.Problem(model, problem.parts_of(model, {0: 3}), problem.Settings())
    assert asked.simplifier.network.size == 99 * 21 + 1 + 21 * 21


@pytest.mark.parametrize("method", ["exact", "sbcg", "annealed"])
def test_the_gradient_of_a_shared_table_sums_its_factors(engine, seed, method):
    edges, table = [*itertools.combinations(range(5), 2)], (randn(seed, 3, 3) / 3).requires_grad_()
    truth = enumerate_model(dbcg.Model([3] * 5, [dbcg.Factor(e, table) for e in edges]), {0: 1})
    model = dbcg.Model([3] * 5, [dbcg.FactorStack(edges, table)])
    options = {"method": method, "sweeps": 30, "chains": 4096, "alpha": 1, "beta": 1, "seed": seed}
    dbcg.log_partition(model, {0: 1}, **options).backward()
    assert_frequencies(table.grad / 10, np.mean([truth.marginal(*e) for e in edges], 0), 4096)


@pytest.mark.parametrize("sizes", [[2] * 7, [2, 3, 2, 4, 2, 3, 2]])
def test_dense_couplings_run_as_matrix_products(engine, monkeypatch, seed, sizes):
    monkeypatch.setattr(coupling, "_LEAST_PARTNERS", 2)
    monkeypatch.setattr(coupling, "_LEAST_ROWS", 1)
    scopes = [(a, b)[:: 1 - 2 * (b % 2)] for a in range(4) for b in range(4, 7)]
    scopes[:1] = (0,), (5,)
    tables = [randn(seed + n, 2, *(sizes[v] for v in s)) / 2 for n, s in enumerate(scopes)]
    model = dbcg.Model(sizes, map(dbcg.Factor, scopes, tables))
    options = {"sweeps": 40, "chains": 4096, "alpha": 0, "beta": 0, "factor_marginals": True}
    sampler = dbcg.Sampler(model, seed=seed, **options)
    result = sampler.run()
    assert sampler._run.plan.moves(sampler._run.state.partitioning).has_products
    for row in range(2):
        truth = enumerate_model(
            dbcg.Model(sizes, map(dbcg.Factor, scopes, [t[row] for t in tables]))
        )
        assert float(result.log_z[row]) == pytest.approx(truth.log_z, abs=20 / 4096**0.5)
        for scope, found in zip(scopes, result.factor_marginals, strict=True):
            assert_frequencies(found[row], truth.marginal(*scope), 4096)


@pytest.mark.parametrize("method", ["exact", "gibbs"])
def test_a_batch_that_does_not_fit_runs_in_pieces(engine, seed, method):
    model = complete_model(seed, variables=4, strength=0.2)
    rows = torch.full((300, 4), -1)
    rows[:, 0] = torch.arange(300) % 3 - 1
    memory = "100kB" if method == "exact" else "4MB"
    found = dbcg.marginals(model, rows, method=method, sweeps=20, memory=memory, seed=seed)
    for first, evidence in enumerate([{}, {0: 0}, {0: 1}]):
        means = [marginal[first::3].mean(0) for marginal in found.values()]
        assert_marginals(means, enumerate_model(model, evidence), found.chains * 100)


def test_an_impossible_row_is_named_in_any_piece():
    model = dbcg.Model([2, 2], [dbcg.Factor((0, 1), torch.eye(2).log())])
    rows = torch.zeros(900, 2, dtype=torch.int64)
    rows[777, 0] = 1
    with pytest.raises(dbcg.ImpossibleEvidenceError, match="row 777"):
        dbcg.marginals(model, rows, memory="20kB")


@pytest.mark.parametrize("method", ["dbcg", "annealed"])
def test_a_plan_that_the_time_cut_short_is_in_the_verdict(monkeypatch, method):
    monkeypatch.setattr("dbcg_torch._runtime.clock.Clock.past", lambda *_: True)
    result = dbcg.marginals(spin_glass(8, 5.0), method=method, sweeps=30, seed=0)
    assert "cheap plan" in result.warning and len(result.rounds[-1].partition.blocks) == 64
