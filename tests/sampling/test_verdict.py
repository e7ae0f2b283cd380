"""Error bars, and whether an answer is marked converged."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import tied_ring
from oracle import (
    complete_model,
    enumerate_model,
    two_modes,
)

import dbcg_torch as dbcg
from dbcg_torch._examples import spin_glass
from dbcg_torch._sampling.estimates.averages import Averages, Segment
from dbcg_torch._sampling.estimates.diagnostics import estimate
from dbcg_torch._sampling.verdict import judge

METHODS = ["gibbs", "sbg", "sbcg", "dbcg", "annealed"]
NARROW = {"alpha": 2, "beta": 1, "gamma": 1}
CHEAP = {"method": "annealed", "alpha": 0, "beta": 0}


@pytest.mark.parametrize("method", ["gibbs", "annealed"])
def test_error_bars_are_neither_too_narrow_nor_inflated(seed, method):
    model = complete_model(seed, variables=6, strength=0.4)
    truth, scores = enumerate_model(model), []
    for run in range(60):
        options = {"method": method, "sweeps": 80, "round_sweeps": 40, "alpha": 0, "beta": 0}
        result = dbcg.marginals(model, seed=100 * seed + run, **options)
        scores.append((result[0][0] - truth.marginal(0)[0]) / result.standard_errors[0][0])
    # The root mean square of 60 Student scores is 1.07 ± 0.12.
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.9


def test_error_bars_hold_on_a_model_with_three_modes(seed):
    agree = dbcg.FactorStack(torch.combinations(torch.arange(7)), 1.6 * torch.eye(3).double())
    unary = torch.tensor([0, 0.1, 0.2]).double()
    model = dbcg.Model([3] * 7, [agree, dbcg.FactorStack(range(7), unary)])
    states = torch.cartesian_prod(*[torch.arange(3)] * 7)
    log_z = model.log_score(states).logsumexp(0)
    truth = (model.log_score(states) - log_z).exp()[states[:, 0] == 2].sum()
    apart = 1e-9 * torch.arange(40).view(-1, 1, 1)  # equal models would share one answer
    batch = dbcg.Model([3] * 7, [agree, dbcg.FactorStack(range(7), unary + apart)])
    options = {"sweeps": 80, "chains": 1024, "alpha": 0, "beta": 0, "seed": seed}
    result = dbcg.marginals(batch, method="annealed", **options)
    misses = torch.stack([result[0][:, 2] - truth, result.log_z - log_z], 1)
    errors = torch.stack([result.standard_errors[0][:, 2], result.log_z_standard_error], 1)
    assert errors[:, 0].max() < 0.05
    scores = (misses / errors).numpy()
    # The root mean square of 40 Student scores is 1.07 ± 0.14. Bars may err on the wide side.
    spreads = np.sqrt(np.mean(np.square(scores), 0))
    assert (spreads > 1 / 3).all() and (spreads < 2).all()


def test_a_run_that_mixes_is_marked_converged(seed):
    result = dbcg.marginals(
        complete_model(seed, strength=0.1), method="gibbs", sweeps=1000, seed=seed
    )
    assert result.converged and result.warning is None
    assert max(result.r_hat.values()) < 1.01 and min(result.ess.values()) > 1e4


def test_variables_tied_by_constraints_are_right_or_not_converged(seed):
    assert not dbcg.marginals(tied_ring(), method="gibbs", sweeps=200, seed=seed).converged
    blocked = dbcg.marginals(tied_ring(), method="sbg", sweeps=20, seed=seed)
    assert blocked.converged and float(blocked[3][1]) == pytest.approx(0.9, abs=1e-5)


def test_chains_that_agree_only_because_they_are_frozen_are_not_converged(monkeypatch):
    def all_zero(_, plan, chains, *__):
        return torch.zeros(len(plan.network.cardinalities), chains, dtype=torch.int32)

    monkeypatch.setattr("dbcg_torch._sampling.starts.Valid.states", all_zero)
    assert "constraints freeze" in dbcg.marginals(tied_ring(), method="gibbs", sweeps=100).warning


def test_a_population_of_few_ancestors_is_not_converged(seed):
    options = {"method": "annealed", "alpha": 0, "beta": 0, "sweeps": 30, "round_sweeps": 10}
    assert (
        "few ancestors" in dbcg.marginals(complete_model(0, 70, 30.0), seed=seed, **options).warning
    )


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


def test_a_rare_state_that_one_group_met_has_a_wide_error_bar():
    """One chain in 1,024 is there. Five is within chance, but the groups' spread denies it."""
    means = torch.zeros(1, 8, 202, dtype=torch.float64)
    means[..., 2:], means[0, 0, 1] = 0.5, 1 / 128
    means[..., 0] = 1 - means[..., 1]
    averages = Averages(
        [Segment(1000, means, torch.zeros(0), torch.zeros(0))], 128, origin="regions"
    )
    found = estimate(averages, np.full(101, 2))
    assert found.marginals[0, 1] + 3 * found.standard_errors[0, 1] > 5 / 1024


def test_log_z_is_never_below_a_score_that_was_seen(seed):
    sampler = dbcg.Sampler(complete_model(seed), sweeps=200, seed=seed, **CHEAP)
    sampler.run()
    run = sampler._run
    state = replace(
        run.state, averages=run.state.averages._replace(log_z=run.state.averages.log_z - 50)
    )
    verdict = judge(run.plan, state, run.plan.estimate(state.averages))
    assert (
        verdict.log_z == pytest.approx(float(state.averages.best_score))
        and verdict.log_z_error > 40
    )
    assert verdict.doubt is not None


def test_the_verdict_says_which_share_can_be_trusted(seed):
    slow = two_modes()
    model = dbcg.Model([2] * 40, slow.factors)
    assert (
        "75.0% of the variables"
        in dbcg.marginals(model, method="gibbs", sweeps=50, seed=seed).warning
    )


@pytest.mark.parametrize("method", ["dbcg", "annealed"])
def test_a_plan_that_the_time_cut_short_is_in_the_verdict(monkeypatch, method):
    monkeypatch.setattr("dbcg_torch._runtime.clock.Clock.past", lambda *_: True)
    result = dbcg.marginals(spin_glass(8, 5.0), method=method, sweeps=30, seed=0)
    assert "cheap plan" in result.warning and len(result.rounds[-1].partition.blocks) == 64


@pytest.mark.parametrize("memory", [None, "1MB"])  # whole, and in pieces
def test_one_doubtful_model_leaves_the_others_trusted(seed, memory):
    couplings = torch.full((12, 1), 0.02).index_fill(0, torch.tensor([7]), 1.5).view(3, 4, 1)
    model = dbcg.ising(couplings, edges=torch.combinations(torch.arange(10)))
    with pytest.warns(dbcg.ConvergenceWarning, match="1 of 12 models are in doubt"):
        result = dbcg.marginals(model, method="gibbs", sweeps=300, seed=seed, memory=memory)
    assert torch.equal(result.trusted, couplings[..., 0] < 1) and not result.converged
    assert "1 in doubt" in repr(result)


def test_exact_answers_are_trusted():
    assert dbcg.marginals(tied_ring(), [{}, {0: 1}]).trusted.tolist() == [True, True]
    assert dbcg.marginals(tied_ring()).trusted.shape == ()
