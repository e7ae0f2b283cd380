"""The annealed sampler."""

import itertools
import math

import numpy as np
import pytest
import torch
from kernels import plan, ready
from oracle import (
    assert_frequencies,
    complete_model,
    enumerate_model,
    two_modes,
)

import dbcg_torch as dbcg
from dbcg_torch._contraction.engines.engine import Engine
from dbcg_torch._examples import spin_glass
from dbcg_torch._runtime.randomness import Randomness
from dbcg_torch._sampling.chains.fresh import uniform_states
from dbcg_torch._sampling.chains.kernel import _random_pairs

CPU = torch.device("cpu")
CHAINS = 100_000
CHEAP = {"method": "annealed", "alpha": 0, "beta": 0}


@pytest.mark.parametrize("strength", [0.0, 0.05])
def test_selection_on_regions_follows_a_change_of_temperature(engine, seed, strength):
    """To first order, which is what the tolerance is widened by."""
    model, *parts = plan(seed, 0, 0, zeros=0, variables=7, factors=8, strength=0.8)
    kernel, truth = ready(*parts), enumerate_model(model)
    start = (
        torch.from_numpy(truth.draw(4 * CHAINS, np.random.default_rng(seed)).T).int().contiguous()
    )
    states = start.clone()
    kernel.exchange(states, CHAINS, kernel.tables, strength, Randomness.derived(CPU, seed))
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
            if ((cells == options[0]) | (cells == options[1])).all():  # it cuts no region
                best = max(best, own[cells].sum())
        assert [own[tables(states[:, chain].numpy())].sum() for chain in pair] == [best, best]


def copies(model, count):
    size = len(model.variables)
    firsts = size * torch.arange(count)[:, None]
    stacks = [dbcg.FactorStack(firsts + torch.tensor(f.scope), f.log_values) for f in model.factors]
    return dbcg.Model(model.cardinalities * count, stacks)


def test_separate_pieces_are_not_weighed_as_one(seed):
    """Each of 150 pieces has two modes. Weighing whole chains would leave one ancestor."""
    piece = two_modes(5, 3.0, 0.28)
    truth = enumerate_model(piece)
    sampler = dbcg.Sampler(copies(piece, 150), sweeps=40, chains=256, seed=seed, **CHEAP)
    result = sampler.run()
    found = torch.stack([result[5 * number][1] for number in range(150)])
    assert sampler._run.state.averages.origin in ("regions", "pooled")
    # With one ancestor in each of 16 groups the spread would be 0.1, about a mean near one half.
    assert abs(found.mean() - truth.marginal(0)[1]) < 0.08 and found.std() < 0.085


def test_log_z_of_a_large_model_allows_for_chains_that_lag(seed):
    """With few steps on 6,000 variables, the lag is many times the spread between groups."""
    piece, count = complete_model(0, variables=6, strength=1.0), 1000
    options = {"sweeps": 40, "chains": 128, "seed": seed, "scan": "random"}  # it turns no clusters
    sampler = dbcg.Sampler(copies(piece, count), **options, **CHEAP)
    result, averages = sampler.run(), sampler._run.state.averages
    miss = float(result.log_z) - count * enumerate_model(piece).log_z
    assert averages.origin == "regions" and averages.log_z_bias.abs() > 0.5
    assert abs(miss) < 4 * result.log_z_standard_error


@pytest.mark.parametrize("size", [2, 7, 12, 64, 96])
def test_chains_are_paired_once_and_within_their_group(seed, size):
    pairs = _random_pairs(3, size, torch.Generator().manual_seed(seed))
    assert len(pairs) == 3 * (size // 2) and len(pairs.unique()) == pairs.numel()
    assert torch.equal(pairs // size, torch.arange(3).repeat_interleave(size // 2).expand(2, -1).T)


def test_a_timed_run_reports_its_pilot_at_once_and_resumes_from_it(tmp_path, seed):
    model, options = spin_glass(8, 8.0), {"time": 600, "seed": seed, "checkpoint": tmp_path / "run"}
    first = dbcg.Sampler(model, **options, **CHEAP).step()
    assert first.sweeps == 0 and first.marginals is not None
    resumed = dbcg.Sampler(model, **options, **CHEAP).result()
    assert "cut short" in resumed.warning
    torch.testing.assert_close(resumed[0].float(), first.marginals[0].float())


def test_an_estimate_comes_early_and_a_continued_run_anneals_again(seed):
    sampler = dbcg.Sampler(spin_glass(8, 8.0), sweeps=60, seed=seed, **CHEAP)
    first, short = sampler.run(), sampler._run.state.run.sweeps
    assert first.rounds[0].marginals is not None and first.rounds[0].sweeps <= 12
    sampler.run(sweeps=900)
    assert sampler._run.state.run.sweeps > 5 * short
