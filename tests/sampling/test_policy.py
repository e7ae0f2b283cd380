"""What the annealer chooses, from measurements alone and in whole runs."""

import math

import pytest
import torch
from oracle import complete_model

import dbcg_torch as dbcg
from dbcg_torch._examples import grid_edges, spin_glass
from dbcg_torch._runtime.randomness import Randomness
from dbcg_torch._sampling.annealed_sampler import trials
from dbcg_torch._sampling.annealed_sampler.policy import (
    Budget,
    LastRun,
    StepSweeps,
    is_worth_a_run,
    next_run,
    next_share,
)
from dbcg_torch._sampling.annealing.path import TemperedModel
from dbcg_torch._sampling.annealing.race import Trial, best_trial
from dbcg_torch._sampling.annealing.readings import Reading
from dbcg_torch._sampling.annealing.selection import ByRegion, ByWeight, Carried
from dbcg_torch._sampling.moves.table import SINGLE_SITES
from dbcg_torch._sampling.state import JUDGED_SWEEPS

BUDGET = Budget(1.0, None, False, None, most_chains=10**5)
BLOCKS = StepSweeps(weighing=1, exchanging=1)


def last_run(spread=20.0, autocorrelation=0.0, share=0.05, chain_sweep=1e-5, error=0.01):
    readings = [Reading(step / 10, spread, autocorrelation) for step in range(11)]
    return LastRun(readings, share, 16, chain_sweep, error)


@pytest.mark.parametrize(
    ("sites", "winner"),
    [
        ({}, "single sites"),
        ({"score": 90.0}, "blocks"),
        ({"score": 97.0}, "single sites"),
        ({"is_stuck": True}, "blocks"),
        ({"error": 0.05}, "blocks"),
    ],
)
def test_the_race_goes_to_the_least_error_among_moves_that_keep_up(sites, winner):
    blocks = Trial("blocks", score=100.0, spread=5.0, error=0.04, is_stuck=True)
    entries = [Trial("single sites", 0.02, score=100.0, spread=5.0)._replace(**sites), blocks]
    number, reason = best_trial(entries)
    assert entries[number].move == winner and reason.startswith(f"{winner!r} won")


def test_a_long_path_is_selected_on_regions_unless_the_graph_is_dense():
    assert next_run(last_run(spread=5.0), BLOCKS, BUDGET).selection is ByWeight
    long = last_run(spread=200.0)
    run = next_run(long, BLOCKS, BUDGET)
    assert run.selection is ByRegion and not run.pooled and "each group" in run.reason
    assert next_run(long._replace(error=0.2), BLOCKS, BUDGET).pooled
    assert next_run(long, StepSweeps(1, None), BUDGET).selection is ByWeight


def test_cheaper_sweeps_buy_more_chains_up_to_the_memory_or_the_users_number():
    def chains(chain_sweep, **budget):
        return next_run(last_run(chain_sweep=chain_sweep), BLOCKS, BUDGET._replace(**budget)).chains

    assert chains(1e-5) < chains(1e-6) < chains(1e-7)
    assert chains(1e-7, most_chains=512) == 512 and chains(1e-7, chains=24) == 24


def test_steps_are_closest_where_the_energy_varies_most():
    readings = [Reading(step / 10, 100.0 if step == 7 else 1.0, 0.0) for step in range(11)]
    run = next_run(last_run()._replace(readings=readings), BLOCKS, BUDGET).schedule
    assert run.lengths[8] - run.lengths[6] > 0.9 * run.lengths[-1]


def test_runs_grow_until_the_last_takes_most_of_the_budget():
    last, budget, shares = last_run(autocorrelation=0.9, share=0.001), BUDGET, []
    while is_worth_a_run(last, budget):
        shares.append(next_share(last, budget))
        last, budget = last._replace(share=shares[-1]), budget._replace(left=1 - sum(shares))
    assert shares == pytest.approx([0.085, 0.85 * 0.915])


@pytest.mark.parametrize("sweeps", [20, 50, 400])
def test_a_run_leaves_the_sweeps_that_the_verdict_needs(sweeps):
    last = last_run(autocorrelation=1.0, share=0.3)
    assert (1 - next_share(last, BUDGET._replace(sweeps=sweeps))) * sweeps > JUDGED_SWEEPS


def ferromagnets(side, couplings, field=0.0):
    agreeing = torch.tensor(couplings)[:, None, None, None] * (2 * torch.eye(2) - 1)
    edges = grid_edges(side)
    return dbcg.Model(
        [2] * side**2,
        [
            dbcg.FactorStack(edges, agreeing.expand(-1, len(edges), 2, 2)),
            dbcg.FactorStack(torch.arange(side**2), torch.tensor([-field, field])),
        ],
    )


@pytest.mark.parametrize("couplings", [[0.05, 1.5], [1.5, 0.05]])
def test_readings_see_the_slowest_model_wherever_it_stands(seed, couplings):
    options = {"method": "annealed", "alpha": 0, "beta": 0, "sweeps": 10, "chains": 64}
    sampler = dbcg.Sampler(ferromagnets(8, couplings), seed=seed, **options)
    sampler.step()
    plan, state = sampler._run.plan, sampler._run.state
    path = TemperedModel(SINGLE_SITES, plan.kernels.of(state.partitioning))
    states, randomness = state.states.clone(), Randomness.derived(torch.device("cpu"), seed)
    states[:] = torch.arange(states.shape[1]) % 3 % 2  # each chain is in one of the two modes
    selection = ByWeight(path, states, Carried(path.flat_weights(2, 64), 1.0), randomness)
    selection.before_sweeps(states, [1.0])
    selection.after_sweeps(states, path.sweep(states, [1.0], 0, randomness))
    assert selection.reading.autocorrelation > 0.9


def test_an_ordered_ferromagnet_is_turned_by_clusters_and_comes_out_right(seed):
    model = ferromagnets(12, [0.3, 0.7], field=0.004)
    exact = dbcg.marginals(model, method="exact")
    result = dbcg.marginals(
        model, method="annealed", alpha=0, beta=0, sweeps=400, chains=512, seed=seed
    )
    assert result.rounds[-1].move == "clusters" and "'clusters' won" in result.rounds[1].reason
    # 512 chains make at least 8 independent draws each.
    assert (result[70] - exact[70]).abs().max() < 6.5 * 0.5 / math.sqrt(512 * 8)
    assert ((result.log_z - exact.log_z).abs() < 8 * result.log_z_standard_error).all()
    assert result.log_z_standard_error.max() < 0.3


def test_blocks_win_on_a_cold_glass_and_an_easy_model_needs_no_race(seed):
    options = {"method": "annealed", "alpha": 4, "beta": 6, "sweeps": 40, "seed": seed}
    assert dbcg.marginals(spin_glass(12, 8.0), **options).rounds[-1].move == "blocks"
    easy = dbcg.marginals(complete_model(0, strength=0.05), **options | {"alpha": 0})
    assert "stays 'single sites'" in easy.rounds[-1].reason


def test_a_race_that_spent_the_budget_leaves_the_least_run():
    run = next_run(last_run(), BLOCKS, BUDGET._replace(left=0.0))
    assert run.chains == 16 and run.share == 0


def test_groups_that_took_anothers_chains_do_not_spare_the_race(seed):
    options = {"method": "annealed", "alpha": 0, "beta": 0, "sweeps": 40, "seed": seed}
    plan = dbcg.Sampler(complete_model(0, strength=0.05), **options)._run.plan
    state = trials.pilot(plan, plan.randomness(0))
    assert trials._mixes(state, plan)
    state.averages.log_z[0, 0] = -math.inf
    assert not trials._mixes(state, plan)
