"""Single-site sweeps and the cluster move, on all three engines."""

import itertools

import numpy as np
import pytest
import torch
from builders import randn
from kernels import CPU, posed
from oracle import assert_frequencies, enumerate_model

import dbcg_torch as dbcg
from dbcg_torch._arrays import Ragged
from dbcg_torch._contraction.engines.engine import Engine
from dbcg_torch._contraction.engines.job import SiteJob
from dbcg_torch._contraction.levels import choose
from dbcg_torch._planning.partition.blocks import colour
from dbcg_torch._planning.stages.sites import plan_sites

CHAINS = 6141  # for each model: three groups, and no whole number of tiles
SIZES = {"binary": [2] * 4, "mixed": [3, 2, 4]}
TEMPERING = 0.7


def scaled(model, factor):
    tables = (dbcg.Factor(each.scope, factor * each.log_values) for each in model.factors)
    return dbcg.Model(model.cardinalities, tables)


def compiled(models, device):
    """The sites of a batch of models with one structure, and its values."""
    tables = zip(*([each.log_values for each in model.factors] for model in models), strict=True)
    factors = map(dbcg.Factor, [each.scope for each in models[0].factors], map(torch.stack, tables))
    problem = posed(dbcg.Model(models[0].cardinalities, factors))
    network = problem.simplifier.network
    sites = plan_sites(network, colour(network, Ragged.singles(network.variables)))
    return Engine.choose(device).sites(sites), problem.simplified_values().float().to(device)


def pairwise_model(seed, sizes, scopes=None):
    """Tables lean towards equal or unequal states, so that bonds form."""
    scopes = scopes or [
        pair[:: 1 - 2 * (sum(pair) % 2)] for pair in itertools.combinations(range(len(sizes)), 2)
    ]
    factors = [
        dbcg.Factor((), 0.3),
        *(dbcg.Factor([v], randn(seed + v, k)) for v, k in enumerate(sizes)),
    ]
    for number, (a, b) in enumerate(scopes):
        lean = (1.2 if number % 3 else -1.2) * torch.eye(sizes[a], sizes[b])
        factors.append(dbcg.Factor((a, b), lean + randn(seed + number, sizes[a], sizes[b]) / 2))
    return dbcg.Model(sizes, factors)


def in_equilibrium(seed, sizes, device):
    models = [pairwise_model(seed + 50 * row, sizes) for row in range(2)]
    truths = [enumerate_model(scaled(model, TEMPERING)) for model in models]
    draws = np.concatenate([truth.draw(CHAINS, np.random.default_rng(seed)) for truth in truths])
    states = torch.from_numpy(draws.T).int().contiguous().to(device)
    return models, truths, states, torch.Generator(device).manual_seed(seed)


def assert_unchanged_in_distribution(states, start, truths):
    assert (states != start).float().mean() > 0.05
    for rows, truth in zip(states.cpu().T.chunk(2), truths, strict=True):
        assert_frequencies(truth.frequencies(rows), truth.probabilities, CHAINS)


@pytest.mark.parametrize("eager", [False, True])
@pytest.mark.parametrize("kind", SIZES)
def test_a_sweep_keeps_the_distribution_and_gives_its_beliefs(
    any_engine, device, seed, kind, eager
):
    models, truths, start, generator = in_equilibrium(seed, SIZES[kind], device)
    program, values = compiled(models, device)
    states, beliefs = start.clone(), values.new_zeros(6, sum(SIZES[kind]) + 1).double()
    job = SiteJob(values, states, generator, [TEMPERING], beliefs=beliefs, eager=eager)
    program.sweep(program.prepare(values), job)
    assert_unchanged_in_distribution(states, start, truths)
    for found, truth in zip(beliefs.cpu().view(2, 3, -1).sum(1), truths, strict=True):
        expected = np.concatenate([truth.marginal(v) for v in range(len(truth.sizes))])
        assert_frequencies(found[:-1] / CHAINS, expected, CHAINS)


@pytest.mark.parametrize("chains", [CHAINS, 6144])  # which take tiles of 8 and of 16
def test_a_sweep_reads_more_states_than_a_vector_holds(engine, seed, chains):
    model = pairwise_model(seed, [18, 3, 35])
    (program, values), truth = compiled([model], CPU), enumerate_model(model)
    states = torch.from_numpy(truth.draw(chains, np.random.default_rng(seed)).T).int().contiguous()
    job = SiteJob(values, states, torch.Generator().manual_seed(seed), [1.0] * 3)
    program.sweep(program.prepare(values), job)
    for variable, row in enumerate(states):
        expected = truth.marginal(variable)
        assert_frequencies(row.bincount(minlength=len(expected)) / chains, expected, chains)


@pytest.mark.parametrize("kind", SIZES)
def test_turning_clusters_keeps_the_distribution(any_engine, device, seed, kind):
    models, truths, start, generator = in_equilibrium(seed, SIZES[kind], device)
    (program, values), states = compiled(models, device), start.clone()
    for pair in [(0, 1), (0, 2), (2, 3)] if kind == "mixed" else [(0, 1)] * 2:
        program.turn_clusters(values, states, TEMPERING, pair, generator)
    assert_unchanged_in_distribution(states, start, truths)


def test_an_ordered_region_turns_whole_whatever_its_numbering_and_signs(any_engine, device, seed):
    rng = np.random.default_rng(seed)
    order, signs = rng.permutation(40).tolist(), rng.integers(2, size=40)
    tables = {
        (a, b): 30 * torch.eye(2).roll(int(signs[a] ^ signs[b]), 0)
        for a, b in itertools.pairwise(order)
    }
    program, values = compiled(
        [dbcg.Model([2] * 40, map(dbcg.Factor, tables, tables.values()))], device
    )
    start = torch.from_numpy(signs).int()[:, None].repeat(1, 4000).to(device)
    program.turn_clusters(
        values, states := start.clone(), 1.0, (0, 1), torch.Generator(device).manual_seed(seed)
    )
    turned = (states != start).cpu()
    assert (turned == turned[0]).all()
    assert_frequencies(turned[0].double().mean(0, keepdim=True), np.array([0.5]), 4000)


@pytest.mark.parametrize(
    ("sizes", "density"), [([2] * 43, 0.9), ([2] * 50, 0.01), ([2, 17, 3], 1.0)]
)
def test_sweeps_give_each_chains_score_and_only_gain_when_cold(
    any_engine, device, seed, sizes, density
):
    """Dense rows share panels, long runs come in chunks, and 17 states exceed a vector."""
    if density == 0.9 and Engine.choose(device).name == "triton" and device.type == "cpu":
        pytest.skip("too slow in the interpreter, and only the C kernel has panels")
    rng, pairs = np.random.default_rng(seed), itertools.combinations(range(len(sizes)), 2)
    scopes = [pair for pair in pairs if rng.random() < density]
    models = [pairwise_model(seed + 9000 * row, sizes, scopes) for row in range(2)]
    program, values = compiled(models, device)
    states, scores = values.new_zeros(len(sizes), 38).int(), values.new_empty(1, 38).double()
    generator = torch.Generator(device).manual_seed(seed)
    for tempering in (0.1, 1e6):
        before = states.T.cpu().clone()
        job = SiteJob(values, states, generator, [tempering], scores=scores)
        program.sweep(program.prepare(values), job)
        after, earlier = (
            torch.cat([m.log_score(s) for m, s in zip(models, rows.chunk(2), strict=True)])
            for rows in (states.T.cpu(), before)
        )
        torch.testing.assert_close(scores[0].cpu(), after, atol=1e-3, rtol=0)
    assert (after >= earlier - 1e-3).all() and (after > earlier).any()


def test_the_origin_is_not_tempered(any_engine, device, seed):
    program, values = compiled([pairwise_model(seed, [2, 3])], device)
    origin = torch.tensor([[0, -1e30, -1e30, -1e30, 0.0]], device=device)
    states, generator = values.new_ones(2, 50).int(), torch.Generator(device).manual_seed(seed)
    program.sweep(program.prepare(values), SiteJob(values, states, generator, [0.0], origin))
    assert states.unique(dim=1).tolist() == [[0], [2]]


@pytest.mark.parametrize("rare", [0, 2])
def test_a_state_too_rare_to_resolve_is_never_drawn(rare, seed):
    """In 10^8 updates, a generator of 23 bits meets its least number a dozen times."""
    if Engine.choose(CPU).name != "compiled":
        pytest.skip("the C kernel is not built")
    unary, path = -40.0 * (torch.arange(3) == rare), torch.arange(128)
    pairs = dbcg.FactorStack(path.unfold(0, 2, 1), torch.eye(3) / 64)
    problem = posed(dbcg.Model([3] * 128, [dbcg.FactorStack(path, unary), pairs]))
    network, values = problem.simplifier.network, problem.simplified_values().float()
    program = problem.engine.sites(plan_sites(network, [path.numpy()[::2], path.numpy()[1::2]]))
    states, scores = torch.ones(128, 1024).int(), torch.empty(800, 1024).double()
    job = SiteJob(values, states, torch.Generator().manual_seed(seed), [1.0] * 800, scores=scores)
    program.sweep(program.prepare(values), job)
    assert scores.min() > -20


@pytest.mark.parametrize("count", [2, 3])
def test_nor_does_a_uniform_number_of_0_draw_it_in_torch(count, monkeypatch):
    monkeypatch.setattr(torch, "rand", lambda shape, **_: torch.zeros(shape))
    weights = torch.tensor([-40.0, 0, 0])[None, :count, None].exp()
    assert choose(weights, torch.Generator()) == 1
