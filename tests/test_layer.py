"""The layer's value, and its state."""

import io
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_frequencies, complete_model, enumerate_model, tolerance
from test_scale import randn

import dbcg_torch as dbcg
from dbcg_torch._examples import grid_edges


def potts(unary, coupling):
    pixels, labels = unary.shape[-2:]
    pairs = dbcg.FactorStack(grid_edges(round(pixels**0.5)), coupling * torch.eye(labels))
    return dbcg.Model(
        [labels] * pixels, [dbcg.FactorStack(torch.arange(pixels), unary.float()), pairs]
    )


@pytest.mark.parametrize(("side", "labels", "coupling"), [(14, 2, 0.8), (6, 5, 0.8)])
def test_the_value_does_not_drift_over_fresh_minibatches(seed, side, labels, coupling):
    layer = dbcg.nn.LogPartition(method="annealed", seed=seed)
    for call in range(30):
        model = potts(randn(100 * seed + call, 2, side**2, labels), coupling)
        value = layer(model)
        if call in (0, 29):
            torch.testing.assert_close(value, dbcg.log_partition(model), atol=2, rtol=0)
    assert (layer.method, layer.exact) == ("annealed", False) and 0 < layer.error < 4


def test_a_value_that_may_be_far_off_warns_once(seed):
    layer = dbcg.nn.LogPartition(method="gibbs", seed=seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for call in range(3):
            layer(potts(randn(100 * seed + call, 2, 400, 2), 3.0))
    assert [w.category for w in caught] == [dbcg.ConvergenceWarning] and layer.error > 2


def test_the_layer_says_what_ran():
    layer = dbcg.nn.LogPartition()
    assert layer.method is layer.exact is None
    layer(complete_model(0))
    assert (layer.method, layer.exact, layer.error) == ("exact", True, 0)


def test_new_evidence_needs_no_new_chains_or_plan(monkeypatch, seed):
    model, layer = (
        complete_model(seed),
        dbcg.nn.LogPartition(method="gibbs", chains=1024, seed=seed),
    )
    layer(model, {0: 1})
    monkeypatch.setattr("dbcg_torch._sampling.chains.moves.compile_pass", None)
    for evidence in ({0: 0, 3: 1}, {}):
        exact = dbcg.log_partition(model, evidence).item()
        assert layer(model, evidence).item() == pytest.approx(exact, abs=20 / 1024**0.5)


def sampled():
    return dbcg.nn.LogPartition(method="gibbs", chains=8, sweeps=2, seed=0)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_the_layer_resumes_through_distributed_checkpoints(tmp_path):
    model, (trained, resumed, fresh) = complete_model(0), (sampled() for _ in range(3))
    trained(model)
    dcp.save({"layer": trained.state_dict()}, checkpoint_id=tmp_path)
    state = {"layer": resumed.state_dict()}
    dcp.load(state, checkpoint_id=tmp_path)
    resumed.load_state_dict(state["layer"])
    assert trained(model) == resumed(model) != fresh(model)


def reload(state):
    """Either an Error, or a layer that works."""
    layer = sampled()
    try:
        layer.load_state_dict({"_extra_state": state})
    except dbcg.Error:
        return
    model = complete_model(0, strength=0.1)
    assert abs(layer(model) - dbcg.log_partition(model)) < 2


@pytest.fixture(scope="module")
def state():
    layer = sampled()
    layer(complete_model(0, strength=0.1))
    return layer.state_dict()["_extra_state"]


@settings(max_examples=60)
@given(st.floats(0, 0.999), st.integers(1, 255), st.booleans())
def test_damaged_bytes_are_refused_or_harmless(state, where, flip, cut):
    damaged, at = state.clone(), int(where * len(state))
    damaged[at] ^= flip
    reload(damaged[: at + 1] if cut else damaged)


WRONG = [
    None,
    -1,
    "text",
    [],
    torch.tensor(1),
    *(
        torch.full(shape, value)
        for shape in ((8, 8), (1, 16), (3, 8))
        for value in (-7, 2**40, torch.nan)
    ),
    torch.zeros(8, 8).to_sparse(),
    torch.zeros(8, 8, dtype=torch.complex64),
    torch.zeros(1, 1, dtype=torch.int32).expand(8, 2**40),
]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("field", ["version", "calls", "chains", "states", "own", "signature"])
def test_damaged_fields_are_refused_or_harmless(state, field, version):
    for value in WRONG:
        content = torch.load(io.BytesIO(state.numpy().tobytes())) | {"version": version}
        (content if field in content else content["chains"])[field] = value
        torch.save(content, buffer := io.BytesIO())
        reload(torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8))


def test_a_kept_plan_does_not_depend_on_axes_that_the_first_values_ignored():
    layer = dbcg.nn.LogPartition()
    for table in (torch.zeros(2, 2), torch.tensor([[0.0, 1], [2, 5]])):
        value = layer(dbcg.Model([2, 2], [dbcg.Factor((0, 1), table)]))
        assert layer.exact and float(value) == pytest.approx(float(table.logsumexp((0, 1))))


@pytest.mark.parametrize("mask", [-torch.inf, -1e4, -1e20])
def test_a_mask_that_arrives_in_a_dense_model_is_respected(monkeypatch, seed, mask):
    monkeypatch.setattr("dbcg_torch._planning.stages.coupling._LEAST_ROWS", 0)
    edges = torch.cartesian_prod(torch.arange(12), 12 + torch.arange(12))
    tables, layer = randn(seed, 144, 2, 2) / 5, sampled_with(chains=4096, seed=seed)
    for masked in (0, mask):
        tables[0, 0, 0] = masked
        model = dbcg.Model(
            [2] * 24, [dbcg.FactorStack(edges, own := tables.clone().requires_grad_())]
        )
        found, truth = (torch.autograd.grad(f(model), own)[0] for f in (layer, dbcg.log_partition))
        assert_frequencies(found, truth.numpy() + 1e-12, 4096)


def sampled_with(**options):
    return dbcg.nn.LogPartition(method="annealed", **options)


def tied(unary, mask, pull=0.0):
    """Variable 1 copies variable 0, and 2 is drawn to 1. A weak clique rules out exactness."""
    same = torch.tensor([[0, mask], [mask, 0]], dtype=torch.float64)
    factors = [dbcg.Factor((0,), unary), dbcg.Factor((0, 1), same)]
    factors += [dbcg.Factor((1, 2), pull * torch.eye(2)), dbcg.Factor((2,), [0.0, -1.5])]
    clique = dbcg.FactorStack(3 + torch.combinations(torch.arange(40)), 0.01 * torch.eye(2))
    return dbcg.Model([2] * 43, [*factors, clique]), dbcg.Model([2] * 3, factors)


@pytest.mark.parametrize("mask", [-torch.inf, -1e4])
@pytest.mark.parametrize("pull", [0.0, 1.5])
def test_chains_that_a_constraint_freezes_follow_the_modes_weights(seed, mask, pull):
    """Calls are independent here, so the mean of twelve is as good as 12 x 1,024 draws."""
    layer, misses = dbcg.nn.LogPartition(chains=1024, sweeps=2, seed=seed), []
    for call in range(12):
        unary = torch.tensor([0, 1 - (call > 5) * call / 6.0], dtype=torch.float64)
        model, small = tied(unary.requires_grad_(), mask, pull)
        truth = enumerate_model(small).marginal(0)
        (gradient,) = torch.autograd.grad(layer(model), unary)
        assert_frequencies(gradient, truth, 1024)
        misses.append(float(gradient[1]) - truth[1])
    assert not layer.exact and abs(sum(misses)) / 12 < tolerance(0.5, 12 * 1024)
