import random
import signal

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import (
    assert_frequencies,
    assert_marginals,
    complete_model,
    enumerate_model,
    from_tables,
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


@pytest.mark.parametrize("method", ["gibbs", "annealed"])
def test_error_bars_are_neither_too_narrow_nor_inflated(seed, method):
    model = complete_model(seed, variables=6, strength=0.4)
    truth, scores = enumerate_model(model), []
    for run in range(60):
        options = {"method": method, "sweeps": 200, "round_sweeps": 50, "alpha": 0, "beta": 0}
        result = dbcg.marginals(model, seed=100 * seed + run, **options)
        scores.append((result[0][0] - truth.marginal(0)[0]) / result.standard_errors[0][0])
    # The root mean square of 60 Student scores is 1.07 ± 0.12.
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.9


def test_error_bars_hold_on_a_model_with_three_modes(seed):
    agree = dbcg.FactorStack(torch.combinations(torch.arange(7)), 1.6 * torch.eye(3).double())
    fields = dbcg.FactorStack(range(7), torch.tensor([0, 0.1, 0.2]).double())
    model, scores = dbcg.Model([3] * 7, [agree, fields]), []
    states = torch.cartesian_prod(*[torch.arange(3)] * 7)
    log_z = model.log_score(states).logsumexp(0)
    truth = (model.log_score(states) - log_z).exp()[states[:, 0] == 2].sum()
    for run in range(40):
        options = {"sweeps": 120, "chains": 2048, "alpha": 0, "beta": 0, "seed": 100 * seed + run}
        result = dbcg.marginals(model, method="annealed", **options)
        assert result.standard_errors[0][2] < 0.05
        misses = result[0][2] - truth, result.log_z - log_z
        errors = result.standard_errors[0][2], result.log_z_standard_error
        scores.append(np.divide(misses, errors))
    # The root mean square of 40 Student scores is 1.07 ± 0.14. Bars may err on the wide side.
    spreads = np.sqrt(np.mean(np.square(scores), 0))
    assert (spreads > 1 / 3).all() and (spreads < 2).all()


def test_a_run_that_mixes_is_marked_converged(seed):
    result = dbcg.marginals(
        complete_model(seed, strength=0.1), method="gibbs", sweeps=1000, seed=seed
    )
    assert result.converged and result.warning is None
    assert max(result.r_hat.values()) < 1.01 and min(result.ess.values()) > 1e4


def tied_ring(count=6):
    same = [[1.0, 0.0], [0.0, 1.0]]
    return from_tables(
        [2] * count, {(0,): [0.1, 0.9]} | {(v, (v + 1) % count): same for v in range(count)}
    )


def test_variables_tied_by_constraints_are_right_or_not_converged(seed):
    assert not dbcg.marginals(tied_ring(), method="gibbs", sweeps=200, seed=seed).converged
    blocked = dbcg.marginals(tied_ring(), method="sbg", sweeps=20, seed=seed)
    assert blocked.converged and float(blocked[3][1]) == pytest.approx(0.9, abs=1e-5)


def test_chains_that_agree_only_because_they_are_frozen_are_not_converged(monkeypatch):
    def all_zero(network, _values, chains, *_):
        return torch.zeros(len(network.cardinalities), chains, dtype=torch.int32)

    monkeypatch.setattr("dbcg_torch._sampling.dynamic.valid_states", all_zero)
    assert "constraints freeze" in dbcg.marginals(tied_ring(), method="gibbs", sweeps=100).warning


def test_a_population_of_few_ancestors_is_not_converged(seed):
    options = {"method": "annealed", "alpha": 0, "beta": 0, "sweeps": 30, "round_sweeps": 10}
    assert (
        "few ancestors" in dbcg.marginals(complete_model(0, 70, 30.0), seed=seed, **options).warning
    )


def test_annealing_that_meets_no_valid_state_goes_on_from_sat_solutions(monkeypatch, seed):
    monkeypatch.setattr("dbcg_torch._sampling.chains.population._PENALTY", 0.0)
    options = {"method": "annealed", "alpha": 0, "beta": 0, "sweeps": 100}
    result = dbcg.marginals(tied_ring(60), seed=seed, **options)
    assert float(result.log_z) == pytest.approx(0, abs=1e-9) and not result.converged  # counted
    torch.testing.assert_close(result[0], result[30])


@pytest.mark.parametrize("options", [{"chains": 1, "sweeps": 50}, {"chains": 7, "sweeps": 1}])
@pytest.mark.parametrize("method", METHODS)
def test_tiny_runs_give_finite_answers_that_are_not_trusted(method, options):
    result = dbcg.marginals(complete_model(0), method=method, **NARROW, **options)
    assert not result.converged and result.chains == options["chains"]
    for numbers in (result, result.standard_errors, result.r_hat, result.ess):
        assert all(value.isfinite().all() for value in numbers.values())


@pytest.mark.parametrize("method", ["dbcg", "annealed"])
def test_tolerance_stops_a_run_early(seed, method):
    options = {"method": method, "sweeps": 20_000, "tolerance": 0.005, **NARROW}
    result = dbcg.marginals(complete_model(seed, strength=0.1), seed=seed, **options)
    assert result.converged and result.sweeps < 5000
    assert max(errors.max() for errors in result.standard_errors.values()) <= 0.005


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


def test_a_user_partition_is_followed(seed):
    model, partition = complete_model(seed, variables=6), dbcg.Partition([0], [[1, 2], [3], [4, 5]])
    result = dbcg.marginals(model, partition=partition, sweeps=40, chains=8192, seed=seed)
    assert result.rounds[-1].partition == (("0",), (("1", "2"), ("3",), ("4", "5")))
    assert_marginals(result, enumerate_model(model), result.chains)


@pytest.mark.parametrize(
    ("partition", "options", "cause"),
    [
        (([0], [[1, 2]]), {}, "leaves out '3'"),
        (([0], [[0, 1, 2, 3]]), {}, "'0' more than once"),
        (([0], [[1, 2, 3, 9]]), {}, "no variable at index 9"),
        (([0], [[1], [2], [3]]), {"alpha": 1}, "wider than alpha = 1"),
        (([], [[0, 1, 2, 3]]), {"beta": 1}, "wider than beta = 1"),
        (([0], [[1], [2], [3]]), {"gamma": 0}, "more than gamma = 0"),
        (([], [[0, 1, 2, 3]]), {"method": "gibbs"}, "takes no partition"),
    ],
)
def test_a_bad_partition_is_refused(partition, options, cause):
    with pytest.raises(dbcg.InputError, match=cause):
        dbcg.marginals(spin_glass(2, 1.0), partition=partition, sweeps=5, **options)


def test_plans_are_narrowed_to_the_memory_or_refused():
    model, wide = complete_model(0, variables=40), {"method": "sbcg", "alpha": 40, "beta": 40}
    narrowed = dbcg.marginals(model, sweeps=2, memory="30MB", **wide).rounds[0].partition
    assert not narrowed.collapsed and 2 < len(narrowed.blocks[0]) < 16
    with pytest.raises(dbcg.BudgetError, match="chains needs"):
        dbcg.marginals(model, sweeps=2, chains=10**9, memory="1GB", **wide)
    with pytest.raises(dbcg.BudgetError, match="do not fit"):
        dbcg.marginals(model, sweeps=2, partition=([], [range(40)]), **wide)


@pytest.mark.parametrize("method", ["dbcg", "annealed"])
def test_ctrl_c_returns_the_estimate_so_far(ctrl_c, method):
    options = {"method": method, "sweeps": 10**6, "round_sweeps": 20, **NARROW}
    result = dbcg.marginals(two_modes(), callback=ctrl_c, **options)
    assert result.sweeps < 30 and not result.converged
    assert float(result[0].sum()) == pytest.approx(1)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("method", ["gibbs", "annealed"])
def test_sampled_joint_states_have_the_right_frequencies(seed, method):
    model = complete_model(seed, variables=5)
    options = {"method": method, "sweeps": 40, "chains": 32768, "seed": seed, **NARROW}
    truth, draws = enumerate_model(model), dbcg.sample(model, 8000, **options)
    assert draws.shape == (8000, 5)
    assert_frequencies(truth.frequencies(draws), truth.probabilities, len(draws))
