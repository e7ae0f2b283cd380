"""Chains that the user reads and starts."""

import copy
import math
import warnings

import pytest
import torch
from builders import randn, tied_ring, trainable
from oracle import assert_frequencies, complete_model, enumerate_model, two_modes

import dbcg_torch as dbcg

# Single sites cannot leave the state in which they start.
STUCK, STARTS = tied_ring(), (torch.arange(10) % 3 == 0).long()[:, None].expand(10, 6)


def test_draws_continue_their_starts_in_order():
    assert dbcg.sample(STUCK, 10, start=STARTS, sweeps=3).equal(STARTS)
    result = dbcg.marginals(STUCK, method="gibbs", start=STARTS, sweeps=3)
    assert result.chains == 10 and float(result[0][1]) == pytest.approx(0.4)


@pytest.mark.parametrize("options", [{}, {"method": "gibbs"}])
def test_the_layer_starts_there_in_each_model_and_stores_its_states(options):
    layer, starts = (
        dbcg.nn.LogPartition(estimate=False, **options),
        torch.stack([STARTS, 1 - STARTS], 1),
    )
    assert layer.states is None
    batch = dbcg.Model([2] * 6, [*STUCK.factors, dbcg.Factor([0], torch.zeros(2, 2))])
    value = layer(batch, start=starts)
    assert layer.states.equal(starts) and layer.error == math.inf
    torch.testing.assert_close(value, batch.log_score(starts).mean(0))
    fresh = dbcg.nn.LogPartition()
    fresh.load_state_dict(layer.state_dict())
    assert fresh.states.equal(starts) and copy.deepcopy(layer).states.equal(starts)


@pytest.mark.parametrize("method", ["gibbs", "dbcg"])
def test_the_states_follow_the_model_and_its_evidence(method, seed):
    model, layer = (
        complete_model(seed, 5),
        dbcg.nn.LogPartition(method=method, sweeps=40, alpha=4, seed=seed),
    )
    layer(model, {2: 1}, start=torch.zeros(2000, 5).long())
    truth = enumerate_model(model, {2: 1})
    assert_frequencies(truth.frequencies(layer.states), truth.probabilities, 2000)


def test_skipping_the_estimate_keeps_the_gradient_and_is_quiet(seed):
    model, tables = trainable(complete_model(seed, 6))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        layers = (
            dbcg.nn.LogPartition(method="gibbs", seed=seed, estimate=each) for each in (True, False)
        )
        torch.testing.assert_close(
            *(torch.autograd.grad(layer(model), tables) for layer in layers), atol=1e-5, rtol=0
        )


def test_later_calls_go_on_from_the_start(seed):
    model, layer = (
        two_modes(field=0),
        dbcg.nn.LogPartition(method="gibbs", estimate=False, seed=seed),
    )
    layer(model, start=torch.ones(10, 10).long())
    resumed = dbcg.nn.LogPartition(method="gibbs", estimate=False)
    resumed.load_state_dict(layer.state_dict())
    resumed(model)
    assert resumed.states.shape == (10, 10)


def test_a_start_sets_a_count(seed):
    count = dbcg.CountFactor(range(12), (torch.arange(13) == 3).log())
    start = randn(seed, 8, 12).argsort(1) < 3
    assert (dbcg.sample(dbcg.Model([2] * 12, [count]), 8, start=start, sweeps=4).sum(1) == 3).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": torch.eye(6).long()}, "chain 0 has probability 0"),
        ({"start": STARTS + 1}, "out of range"),
        ({"start": STARTS[:, :5]}, r"needs \(chains, 6\)"),
        ({"start": STARTS.float()}, "integer states"),
        ({"start": STARTS, "method": "annealed"}, "takes no start"),
    ],
)
def test_a_wrong_start_is_named(options, message):
    with pytest.raises(dbcg.InputError, match=message):
        dbcg.sample(STUCK, 2, sweeps=2, **options)


def test_copies_part_or_are_counted(seed):
    options = {
        "method": "annealed",
        "alpha": 0,
        "beta": 0,
        "chains": 64,
        "sweeps": 200,
        "seed": seed,
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*copies")
        assert len(dbcg.sample(complete_model(seed, 40, 0.1), 1000, **options).unique(dim=0)) > 990
    with pytest.warns(
        dbcg.ConvergenceWarning, match=r"effective number of these 1,000 is about \d\d\b"
    ):
        dbcg.sample(two_modes(field=0), 1000, method="gibbs", chains=64, sweeps=20, seed=seed)
