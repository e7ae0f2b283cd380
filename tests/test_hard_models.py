"""Large, directed and constrained models, and runs that are asked early or continued."""

import itertools
import math
from dataclasses import replace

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
    two_modes,
)
from test_moves import CHAINS, CPU, plan, ready

import dbcg_torch as dbcg
from dbcg_torch._contraction.engines.engine import Engine
from dbcg_torch._examples import spin_glass
from dbcg_torch._planning.logic.counting import count_models
from dbcg_torch._runtime.randomness import Randomness
from dbcg_torch._sampling.annealing.effort import population
from dbcg_torch._sampling.annealing.runs import next_share
from dbcg_torch._sampling.annealing.selection import energies_of, select
from dbcg_torch._sampling.chains.moves import _random_pairs
from dbcg_torch._sampling.chains.population import TemperedModel
from dbcg_torch._sampling.chains.starts import uniform_states
from dbcg_torch._sampling.estimates.averages import Averages, Segment
from dbcg_torch._sampling.estimates.diagnostics import estimate
from dbcg_torch._sampling.state import Annealing
from dbcg_torch._sampling.verdict import judge
from dbcg_torch._settings import Settings
from dbcg_torch._solving.problems import simplifying
from dbcg_torch._solving.problems.problem import Problem, parts_of

CHEAP = {"method": "annealed", "alpha": 0, "beta": 0}


@pytest.mark.parametrize("strength", [0.0, 0.05])
def test_selection_on_clusters_follows_a_change_of_temperature(engine, seed, strength):
    """To first order, which is what the tolerance is widened by."""
    model, *parts = plan(seed, 0, 0, zeros=0, variables=7, factors=8, strength=0.8)
    moves, truth = ready(*parts), enumerate_model(model)
    start = (
        torch.from_numpy(truth.draw(4 * CHAINS, np.random.default_rng(seed)).T).int().contiguous()
    )
    states = start.clone()
    moves.exchange(states, CHAINS, moves.tables, strength, Randomness.derived(CPU, seed))
    assert (states != start).float().mean() > 0.1
    energy = np.log(truth.probabilities)
    energy -= truth.probabilities @ energy
    variance, found = truth.probabilities @ energy**2, truth.frequencies(states.T) @ energy
    noise = 6.5 * math.sqrt(2 * variance / (4 * CHAINS))
    assert found == pytest.approx(strength * variance, abs=noise)
    if not strength:
        assert_frequencies(truth.frequencies(states.T), truth.probabilities, 2 * CHAINS)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("chains", [14, 80])
def test_the_strongest_selection_takes_the_best_mix_of_each_pair(engine, seed, chains, dtype):
    """Three models, each with its own values. The counts leave some of the kernel's lanes idle."""
    network = plan(seed, 0, 0, zeros=0, variables=9, factors=9)[2].network
    generator = torch.Generator().manual_seed(seed)
    values = torch.randint(2**20, (3, network.size), generator=generator).to(dtype)
    start = uniform_states(network, 3 * chains, generator)
    pairs, states = _random_pairs(3, chains, generator), start.clone()
    Engine.choose(CPU).exchanger(network)(values, states, pairs, 1e300, generator)

    def tables(state):
        scopes = network.scopes.tolist()
        within = [
            np.ravel_multi_index(state[s], network.cardinalities[s]) if s else 0 for s in scopes
        ]
        return network.starts + within

    for pair in pairs.tolist()[:: chains // 14]:
        first, second = start[:, pair].T.numpy()
        own, options = values[pair[0] // chains].double().numpy(), (tables(first), tables(second))
        best = 0
        for sides in itertools.product(*map(set, zip(first, second, strict=True))):
            cells = tables(np.array(sides))
            if ((cells == options[0]) | (cells == options[1])).all():  # it cuts no cluster
                best = max(best, own[cells].sum())
        assert [own[tables(states[:, chain].numpy())].sum() for chain in pair] == [best, best]


def copies(model, count):
    size = len(model.variables)
    firsts = size * torch.arange(count)[:, None]
    stacks = [dbcg.FactorStack(firsts + torch.tensor(f.scope), f.log_values) for f in model.factors]
    return dbcg.Model(model.cardinalities * count, stacks)


def test_separate_pieces_are_not_weighed_as_one(engine, seed):
    """Each of 150 pieces has two modes. Weighing whole chains would leave one ancestor."""
    piece = two_modes(5, 3.0, 0.28)
    truth = enumerate_model(piece)
    sampler = dbcg.Sampler(copies(piece, 150), sweeps=40, chains=256, seed=seed, **CHEAP)
    result = sampler.run()
    found = torch.stack([result[5 * number][1] for number in range(150)])
    assert sampler._run.state.averages.origin in ("clusters", "pooled")
    # With one ancestor in each of 16 groups the spread would be 0.1, about a mean near one half.
    assert abs(found.mean() - truth.marginal(0)[1]) < 0.08 and found.std() < 0.085


def test_log_z_of_a_large_model_allows_for_chains_that_lag(seed):
    """With few steps on 6,000 variables, the lag is many times the spread between groups."""
    piece, count = complete_model(0, variables=6), 1000
    sampler = dbcg.Sampler(copies(piece, count), sweeps=40, chains=128, seed=seed, **CHEAP)
    result, averages = sampler.run(), sampler._run.state.averages
    miss = float(result.log_z) - count * enumerate_model(piece).log_z
    assert averages.origin == "clusters" and averages.lag > 0
    assert abs(miss) < 4 * result.log_z_standard_error


@pytest.mark.parametrize("size", [2, 7, 12, 64, 96])
def test_chains_are_paired_once_and_within_their_group(seed, size):
    pairs = _random_pairs(3, size, torch.Generator().manual_seed(seed))
    assert len(pairs) == 3 * (size // 2) and len(pairs.unique()) == pairs.numel()
    assert torch.equal(pairs // size, torch.arange(3).repeat_interleave(size // 2).expand(2, -1).T)


@pytest.mark.parametrize(("memory", "local"), [(0.0, False), (0.97, True)])
def test_slow_chains_are_selected_on_clusters(seed, autocorrelation, local):
    sampler = dbcg.Sampler(spin_glass(8, 4.0), sweeps=1000, chains=256, seed=seed, **CHEAP)
    sampler.step()
    sampling, state = sampler._run.plan, sampler._run.state
    run = state.run._replace(spreads=[(0.0, 20.0, autocorrelation), (1.0, 20.0, autocorrelation)])
    moves = sampling.moves(state.partitioning)
    assert bool(population(replace(state, annealing=run), sampling, moves, 1.0)[2]) == local


@pytest.mark.parametrize(("memory", "again"), [(0.1, False), (0.8, True)])
def test_chains_that_agree_anneal_again_if_they_froze_on_the_way(seed, autocorrelation, again):
    sampler = dbcg.Sampler(complete_model(0), sweeps=600, chains=256, seed=seed, **CHEAP)
    while (state := sampler._run.round()).run.position < 1:
        pass
    run = state.run._replace(
        spreads=[(0.0, 1.0, 0.0), (0.5, 1.0, autocorrelation), (0.6, 1.0, autocorrelation)]
    )
    assert (next_share(replace(state, annealing=run), sampler._run.plan) is not None) == again


def test_one_reading_of_no_memory_does_not_stop_selection(seed):
    _, *parts = plan(seed, 0, 0, zeros=0, variables=7, factors=8, strength=0.8)
    tempered, randomness = TemperedModel(ready(*parts)), Randomness.derived(CPU, seed)
    start = uniform_states(tempered.moves.network, 256, randomness.generator)
    for earlier in (0.0, 0.9):
        run = Annealing([0, 1], [0, 1], 1, tempered.flat_weights(1, 256), [(0, 1, earlier)], 256)
        energies = energies_of(tempered, start, run)
        states, _ = select(tempered, start.clone(), energies, run, 0.5, randomness)
        assert torch.equal(states, start) == (not earlier)


def test_a_timed_run_reports_its_pilot_at_once_and_resumes_from_it(tmp_path, seed):
    model, options = spin_glass(8, 8.0), {"time": 600, "seed": seed, "checkpoint": tmp_path / "run"}
    first = dbcg.Sampler(model, **options, **CHEAP).step()
    assert first.sweeps == 0 and first.marginals is not None
    resumed = dbcg.Sampler(model, **options, **CHEAP).result()
    assert "cut short" in resumed.warning
    torch.testing.assert_close(resumed[0].float(), first.marginals[0].float())


def test_a_rare_state_that_one_group_met_has_a_wide_error_bar():
    """One chain in 1,024 is there. Five is within chance, but the groups' spread denies it."""
    means = torch.zeros(1, 8, 202, dtype=torch.float64)
    means[..., 2:], means[0, 0, 1] = 0.5, 1 / 128
    means[..., 0] = 1 - means[..., 1]
    averages = Averages(
        [Segment(1000, means, torch.zeros(0), torch.zeros(0))], 128, origin="clusters"
    )
    found = estimate(averages, np.full(101, 2))
    assert found.marginals[0, 1] + 3 * found.standard_errors[0, 1] > 5 / 1024


def test_an_estimate_comes_early_and_a_continued_run_anneals_again(seed):
    sampler = dbcg.Sampler(spin_glass(8, 8.0), sweeps=60, seed=seed, **CHEAP)
    first, short = sampler.run(), sampler._run.state.run.sweeps
    assert first.rounds[0].marginals is not None and first.rounds[0].sweeps <= 12
    sampler.run(sweeps=900)
    assert sampler._run.state.run.sweeps > 5 * short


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


def bayesian(seed, sizes=(2, 3, 2, 2, 3, 2, 2, 3)):
    """With shuffled numbering, and the child on any axis."""
    rng = np.random.default_rng(seed)
    order, factors = rng.permutation(len(sizes)).tolist(), []
    for place, child in enumerate(order):
        scope = rng.permutation([child, *rng.permutation(order[:place])[:3]]).astype(int).tolist()
        table = rng.random([sizes[v] for v in scope]) + 0.2
        factors.append(
            dbcg.Factor(scope, np.log(table / table.sum(scope.index(child), keepdims=True)))
        )
    return dbcg.Model(sizes, factors), order


@pytest.mark.parametrize("observed", [None, 4])
def test_descendants_are_drawn_forwards(engine, seed, observed):
    model, order = bayesian(seed)
    evidence = {} if observed is None else {order[observed]: 1}
    truth, options = (
        enumerate_model(model, evidence),
        {"sweeps": 30, "chains": 4096, "seed": seed, **CHEAP},
    )
    result = dbcg.marginals(model, evidence, factor_marginals=True, **options)
    assert {str(v) for v in order[5:]} <= set(result.rounds[-1].partition.collapsed)
    assert float(result.log_z) == pytest.approx(
        truth.log_z, abs=20 / 4096**0.5 if evidence else 1e-9
    )
    assert_marginals(result, truth, 4096)
    for factor, found in zip(model.factors, result.factor_marginals, strict=True):
        assert_frequencies(found, truth.marginal(*factor.scope), 4096)
    draws = dbcg.sample(model, 4000, evidence, **options)
    assert_frequencies(truth.frequencies(draws), truth.probabilities, 4000)


def test_rows_that_sum_to_less_than_one_are_not_drawn_forwards(seed):
    model = from_tables([2, 2], {(0,): [0.5, 0.5], (0, 1): [[0.1, 0.1], [0.5, 0.5]]})
    result = dbcg.marginals(model, sweeps=30, chains=4096, seed=seed, **CHEAP)
    assert_marginals(result, enumerate_model(model), 4096)


@pytest.mark.parametrize("excess", [[9e-5, 9e-5], [9e-5, -6e-5]])
def test_rows_that_sum_to_nearly_one_count_in_log_z(seed, excess):
    rows = (torch.tensor([[0.9, 0.1], [0.2, 0.8]]) * (1 + torch.tensor(excess)[:, None])).double()
    steps = dbcg.FactorStack(torch.arange(1000).unfold(0, 2, 1), rows.log())
    model = dbcg.Model([2] * 1000, [dbcg.Factor((0,), [-math.log(2)] * 2), steps])
    truth = torch.linalg.matrix_power(rows, 999).sum(1).mean().log()
    result = dbcg.marginals(model, sweeps=10, chains=64, seed=seed, **CHEAP)
    assert truth > 0.03 and abs(result.log_z - truth) < 3 * result.log_z_standard_error < 0.03


def test_rows_whose_sums_add_up_against_one_state_are_doubted(seed):
    rows = torch.tensor([[0.5, 0.50009], [0.5, 0.49991]], dtype=torch.float64).log()
    children = dbcg.FactorStack([(0, child) for child in range(1, 3000)], rows)
    model = dbcg.Model([2] * 3000, [dbcg.Factor((0,), [-math.log(2)] * 2), children])
    result = dbcg.marginals(model, sweeps=10, chains=256, seed=seed, **CHEAP)
    truth = 1 / (1 + (0.99991 / 1.00009) ** 2999)
    assert "rows that sum to nearly 1" in result.warning
    assert abs(result[0][0] - truth) < 3 * result.standard_errors[0][0]


def formula(seed, variables=11):
    """Satisfiable, with weights, and with variables equivalent or forced in a roundabout way."""
    rng, factors = np.random.default_rng(seed), []
    solution = rng.integers(2, size=variables)

    def forbid(scope, states):
        if (solution[scope] != states).any():
            table = np.zeros([2] * len(scope))
            table[tuple(states)] = -np.inf
            factors.append(dbcg.Factor(scope, table))

    for size in [2] * 6 + [3] * 6:
        forbid(rng.choice(variables, size, replace=False).tolist(), rng.integers(2, size=size))
    a, b, c, d, e = rng.choice(variables, 5, replace=False).tolist()
    for one, other in itertools.pairwise([a, b, c, a]):
        forbid([one, other], [solution[one], 1 - solution[other]])
    for state in (0, 1):
        forbid([d, e], [1 - solution[d], state])
    return dbcg.Model(
        [2] * variables, factors + [dbcg.Factor([v], rng.normal(size=2)) for v in range(variables)]
    )


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.booleans())
def test_proving_and_counting_keep_a_formulas_answers(number, proves):
    model = formula(number)
    truth, problem = enumerate_model(model), Problem(model, parts_of(model, None), Settings())
    if proves:
        simplifying.use_constraints(problem)
        assert problem.proved and len(problem.simplifier.variables) < 11
    values = problem.simplifier.push(*problem.parts)[0].numpy()
    assert count_models(problem.simplifier.network, values, 0, lambda _: True) == pytest.approx(
        truth.log_z
    )


@pytest.mark.parametrize("number", range(3))
def test_a_proved_formula_is_sampled_and_resumed(monkeypatch, tmp_path, seed, number):
    monkeypatch.setattr(simplifying, "_LEAST_VARIABLES", 0)
    model, options = (
        formula(seed + number),
        {"sweeps": 30, "chains": 4096, "factor_marginals": True},
    )
    options |= {"method": "annealed", "seed": seed, "checkpoint": tmp_path / "run"}
    truth, first = enumerate_model(model), dbcg.marginals(model, **options)
    monkeypatch.setattr(simplifying, "_LEAST_VARIABLES", 99)
    resumed = dbcg.marginals(model, **options)
    torch.testing.assert_close(dict(resumed), dict(first))
    for factor, found in zip(model.factors, resumed.factor_marginals, strict=True):
        assert_frequencies(found, truth.marginal(*factor.scope), 4096)
