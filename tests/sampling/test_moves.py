"""Sweeps and weights keep the right distribution."""

import random

import numpy as np
import pytest
import torch
from kernels import plan, posed, ready
from oracle import assert_frequencies, enumerate_model
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

import dbcg_torch as dbcg
from dbcg_torch._arrays import Ragged
from dbcg_torch._contraction.collapsed import Collapsed
from dbcg_torch._contraction.engines.engine import Engine
from dbcg_torch._contraction.sweeps.sweeper import Tables
from dbcg_torch._planning.stages.stage import plan_collapse
from dbcg_torch._runtime.randomness import Randomness
from dbcg_torch._sampling.annealing.loop import anneal
from dbcg_torch._sampling.annealing.path import TemperedModel, hardened
from dbcg_torch._sampling.annealing.selection import ByWeight, Carried
from dbcg_torch._sampling.chains.fresh import uniform_states
from dbcg_torch._sampling.chains.histograms import AllPairs
from dbcg_torch._sampling.chains.kernel import Kernel, Sweeps
from dbcg_torch._sampling.chains.population import log_mean_weight
from dbcg_torch._sampling.moves.table import SINGLE_SITES
from dbcg_torch._settings import Settings

CPU = torch.device("cpu")
CHAINS = 100_000


@pytest.mark.parametrize("scan", ["systematic", "random"])
@pytest.mark.parametrize(("alpha", "beta", "passes"), [(0, 0, 0), (0, 1, 0), (2, 1, 0), (2, 1, 2)])
def test_a_sweep_leaves_the_joint_distribution_unchanged(engine, seed, alpha, beta, passes, scan):
    model, *parts = plan(seed, alpha, beta, passes)
    kernel, truth = ready(*parts, scan=scan), enumerate_model(model)
    start = torch.from_numpy(truth.draw(CHAINS, np.random.default_rng(seed)).T).int().contiguous()
    states, randomness = start.clone(), Randomness.derived(CPU, seed)
    kernel.sweep(states, Sweeps(range(2)), randomness)
    states = kernel.complete(states, randomness)
    assert (states != start).float().mean() > 0.05
    assert_frequencies(truth.frequencies(states.T), truth.probabilities, CHAINS)


def test_a_sweep_reads_wide_binary_tables_at_the_right_slice(engine, seed):
    """Each step has one to four given variables, which the kernel reads in different ways."""
    rng = np.random.default_rng(seed)
    scopes = [(0, 5), (1, 2, 5), (3, 5, 4, 2), (4, 0, 3, 1, 2)]
    model = dbcg.Model([2] * 6, [dbcg.Factor(s, rng.standard_normal([2] * len(s))) for s in scopes])
    problem, truth = posed(model), enumerate_model(model)
    collapse_plan = plan_collapse(problem.simplifier.network, np.zeros(0, np.int64))
    kernel = ready(problem.simplified_values(), collapse_plan, [Ragged.singles(np.arange(6))])
    states = torch.from_numpy(truth.draw(CHAINS, rng).T).int().contiguous()
    kernel.sweep(states, Sweeps(range(2)), Randomness.derived(CPU, seed))
    assert_frequencies(truth.frequencies(states.T), truth.probabilities, CHAINS)


@pytest.mark.parametrize("alpha", [0, 2])
def test_one_block_draws_the_joint_distribution_from_any_start(engine, seed, alpha):
    model, *parts = plan(seed, alpha, 6)
    kernel, truth, randomness = ready(*parts), enumerate_model(model), Randomness.derived(CPU, seed)
    states = torch.zeros(6, CHAINS, dtype=torch.int32)
    kernel.sweep(states, Sweeps(range(1)), randomness)
    states = kernel.complete(states, randomness)
    assert_frequencies(truth.frequencies(states.T), truth.probabilities, CHAINS)


def test_collapsing_keeps_the_distribution_of_the_rest(seed):
    model, problem, collapse_plan, passes = plan(seed, 3, 0, variables=8, factors=13)
    kernel, truth = ready(problem, collapse_plan, passes), enumerate_model(model)
    rest = collapse_plan.network.variables.tolist()
    joint = truth.marginal(*rest) if rest else np.ones(())
    states = torch.from_numpy(truth.states.T).int().contiguous()
    scores = kernel.scores(states) + kernel.log_offset
    expected = joint[tuple(truth.states[:, v] for v in rest)]
    assert len(rest) < 8
    np.testing.assert_allclose((scores - truth.log_z).exp(), expected, rtol=1e-4, atol=1e-12)


def test_annealing_weights_are_proper(engine, seed):
    """With few steps, chains are far from equilibrium and only the weights make them right."""
    model, *parts = plan(seed, 0, 0, strength=0.3)
    kernel, truth, randomness = ready(*parts), enumerate_model(model), Randomness.derived(CPU, seed)
    groups, size = 4000, 16
    tempered = TemperedModel(SINGLE_SITES, kernel)
    states = uniform_states(kernel.network, groups * size, randomness.generator)
    selection = ByWeight(
        tempered, states, Carried(tempered.flat_weights(groups, size), 0), randomness
    )
    *_, states = anneal(tempered, states, [[0.1], [0.5], [1]], randomness, selection)
    weights = selection.log_weights
    states, weights = hardened(kernel, tempered.hardening(), states, weights, randomness)
    ratio = (log_mean_weight(weights) + kernel.log_offset - truth.log_z).exp().numpy()
    means = (states == 0).double().view(6, groups, size).mean(2).numpy()
    estimates = np.vstack([ratio, ratio * means])
    expected = [1, *(truth.marginal(v)[0] for v in range(6))]
    errors = estimates.std(1) / groups**0.5
    assert errors.max() < 0.02
    np.testing.assert_array_less(np.abs(estimates.mean(1) - expected), 6.5 * errors)


class WithoutCudaRuntime(TorchFunctionMode):
    """A few methods ask the CUDA runtime even about fake tensors. Those run on CPU copies."""

    def __torch_function__(self, function, _types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves(args) if isinstance(leaf, torch.Tensor)]
        guarded = ("__getitem__", "__setitem__", "contiguous", "copy_")
        if function.__name__ not in guarded or not tensors[0].is_cuda:
            return function(*args, **kwargs or {})
        assert {tensor.device for tensor in tensors} == {tensors[0].device}
        copy = torch.ops.aten._to_copy
        result = function(*tree_map_only(torch.Tensor, lambda t: copy(t, device=CPU), args))
        return None if result is None else copy(result, device=tensors[0].device)


@pytest.mark.parametrize("estimator", ["histogram", "mixture", "rao-blackwell"])
def test_a_round_on_a_fake_cuda_device_uses_no_cpu_tensor(estimator):
    _, values, collapse_plan, passes = plan(0, 2, 1, variables=9, factors=20)
    loaded = ready(values, collapse_plan, passes)
    with FakeTensorMode(allow_non_fake_inputs=True), WithoutCudaRuntime():
        cuda = torch.device("cuda", 0)
        kernel = Kernel(collapse_plan, Engine("torch", cuda), Settings(estimator=estimator), True)
        # Loading looks at the values, which a fake tensor does not have.
        kernel._summed_out = Collapsed(kernel._collapser, values.to(cuda))
        kernel.tables = Tables(loaded.tables.values.to(cuda))
        kernel.has_zeros, kernel._allows_products, kernel._site_tables = True, False, None
        kernel.set_passes(passes)
        randomness = Randomness(random.Random(0), torch.Generator())
        states, beliefs = torch.zeros(9, 16, dtype=torch.int32, device=cuda), kernel.new_beliefs(2)
        kernel.sweep(states, Sweeps(range(2), beliefs), randomness)
        states = kernel.complete(states, randomness)
        marginals = kernel.push_down(beliefs.total().unsqueeze(0), collapse_plan.source.constant)
        counts = AllPairs(collapse_plan.source, cuda).added(None, states)
        energies = TemperedModel(SINGLE_SITES, kernel, 16.0).energies(states)
        assert {t.device for t in (states, marginals, counts, energies)} == {cuda}
        with pytest.raises(RuntimeError, match="device"):  # the mode does catch a stray tensor
            states + torch.ones(9, 16)
