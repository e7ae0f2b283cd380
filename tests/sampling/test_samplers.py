"""One contract for every sampler."""

import random

import numpy as np
import pytest
import torch
from builders import tied_ring
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import (
    assert_frequencies,
    assert_marginals,
    complete_model,
    enumerate_model,
    random_model,
    tolerance,
    two_modes,
)

import dbcg_torch as dbcg
from dbcg_torch._examples import spin_glass

METHODS = ["gibbs", "sbg", "sbcg", "dbcg", "annealed"]
NARROW = {"alpha": 2, "beta": 1, "gamma": 1}


@pytest.mark.parametrize("scan", ["systematic", "random"])
@pytest.mark.parametrize("estimator", ["histogram", "mixture", "rao-blackwell"])
@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=1)
@given(st.integers(0, 10**6))
def test_every_sampler_agrees_with_enumeration(seed, method, estimator, scan, number):
    model, evidence = random_model(number + seed, variables=8, factors=18, strength=0.4), {3: 0}
    options = {"method": method, "estimator": estimator, "scan": scan, **NARROW}
    result = dbcg.marginals(model, evidence, sweeps=60, chains=4096, seed=seed, **options)
    assert (result.method, result.exact, result.sweeps, result.chains) == (method, False, 60, 4096)
    assert_marginals(result, enumerate_model(model, evidence), result.chains)


@pytest.mark.parametrize("method", METHODS)
def test_a_model_that_no_block_covers_is_sampled_right_on_both_engines(engine, seed, method):
    model = complete_model(seed)
    result = dbcg.marginals(model, method=method, sweeps=40, chains=8192, seed=seed, **NARROW)
    assert len(result.rounds[-1].partition.blocks) > 2
    assert_marginals(result, enumerate_model(model), result.chains)


@pytest.mark.parametrize("method", METHODS)
def test_every_sampler_and_the_layer_are_right_to_a_hundredth(seed, method):
    model, chains = random_model(seed, variables=8, factors=18, strength=0.4), 2**17
    truth, options = enumerate_model(model), {"method": method, "chains": chains, "seed": seed}
    assert tolerance(0.5, chains) < 0.01
    assert_marginals(dbcg.marginals(model, sweeps=40, **options, **NARROW), truth, chains)
    tables = [factor.log_values.requires_grad_() for factor in model.factors]
    log_z = dbcg.nn.LogPartition(sweeps=20, **options, **NARROW)(model)
    for factor, gradient in zip(model.factors, torch.autograd.grad(log_z, tables), strict=True):
        assert_frequencies(gradient, truth.marginal(*factor.scope), chains)


def test_ranges_beyond_float32_are_sampled_right(seed):
    base = complete_model(seed, variables=5)
    cancelling = [dbcg.Factor((0, 1), [[0.0, -1e8], [0.0, -1e8]]), dbcg.Factor((1,), [-1e8, 0.0])]
    model = dbcg.Model(base.cardinalities, [*base.factors, *cancelling])
    result = dbcg.marginals(model, method="gibbs", sweeps=40, chains=8192, seed=seed)
    assert_marginals(result, enumerate_model(base), result.chains)


def test_annealing_weighs_two_modes_and_gibbs_does_not(seed):
    model = two_modes()
    truth = enumerate_model(model)
    options = {"sweeps": 300, "chains": 8192, "seed": seed, "alpha": 0, "beta": 1}
    annealed = dbcg.marginals(model, method="annealed", **options)
    # Twelve standard errors from 16 populations are passed less than once in 10^8 times.
    error = float(annealed.standard_errors[0][1])
    assert error < 0.015
    assert abs(annealed[0][1] - truth.marginal(0)[1]) < 12 * error
    assert abs(annealed.log_z - truth.log_z) < 12 * annealed.log_z_standard_error < 0.6
    with pytest.warns(dbcg.ConvergenceWarning, match="chains disagree.*try method 'annealed'"):
        gibbs = dbcg.marginals(model, method="gibbs", **options)
    assert not gibbs.converged and abs(gibbs[0][1] - truth.marginal(0)[1]) > 0.2


def test_annealing_that_meets_no_valid_state_goes_on_from_sat_solutions(monkeypatch, seed):
    monkeypatch.setattr("dbcg_torch._sampling.annealing.path.first_penalty", lambda *_: 1e-3)
    monkeypatch.setattr(
        "dbcg_torch._sampling.annealed_sampler.arrival.firm_penalty", lambda *_: 1e-3
    )
    options = {"method": "annealed", "alpha": 0, "beta": 0, "sweeps": 100}
    result = dbcg.marginals(tied_ring(60), seed=seed, **options)
    assert float(result.log_z) == pytest.approx(0, abs=1e-9) and not result.converged  # counted
    torch.testing.assert_close(result[0], result[30])


@pytest.mark.parametrize("method", [*METHODS, "exact"])
def test_a_seed_repeats_and_leaves_the_global_generators_alone(engine, method):
    def global_states():
        legacy = np.random.get_state()[1].tobytes()  # noqa: NPY002
        return random.getstate(), legacy, torch.get_rng_state().tolist()

    model, before = random_model(5, variables=12, factors=30), global_states()
    first, again, other = (
        torch.cat(list(dbcg.marginals(model, method=method, sweeps=20, seed=s, **NARROW).values()))
        for s in (1, 1, 2)
    )
    assert torch.equal(first, again) and torch.equal(first, other) == (method == "exact")
    assert global_states() == before


def test_only_dbcg_repartitions_and_each_round_reports_its_scores(seed):
    options = {
        "sweeps": 70,
        "round_sweeps": 10,
        "round_growth": 2,
        "alpha": 3,
        "beta": 1,
        "seed": seed,
    }
    static, dynamic = (
        dbcg.marginals(spin_glass(8, 2.0), method=m, **options) for m in ("sbcg", "dbcg")
    )
    assert [one.sweeps for one in dynamic.rounds] == [10, 30, 70]
    assert {one.partition for one in static.rounds} == {dynamic.rounds[0].partition}
    assert dynamic.rounds[1].partition != dynamic.rounds[0].partition
    assert all(one.omega > 0 and one.psi > 0 for one in static.rounds + dynamic.rounds)


def test_plans_are_narrowed_to_the_memory_or_refused():
    model, wide = complete_model(0, variables=40), {"method": "sbcg", "alpha": 40, "beta": 40}
    narrowed = dbcg.marginals(model, sweeps=2, memory="30MB", **wide).rounds[0].partition
    assert not narrowed.collapsed and 2 < len(narrowed.blocks[0]) < 16
    with pytest.raises(dbcg.BudgetError, match="chains needs"):
        dbcg.marginals(model, sweeps=2, chains=10**9, memory="1GB", **wide)
    with pytest.raises(dbcg.BudgetError, match="do not fit"):
        dbcg.marginals(model, sweeps=2, partition=([], [range(40)]), **wide)
