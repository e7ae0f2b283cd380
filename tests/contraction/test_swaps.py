"""Swaps, on all three engines."""

import math

import numpy as np
import pytest
import torch
from builders import randn
from kernels import posed
from oracle import FALSE_ALARM

import dbcg_torch as dbcg
from dbcg_torch._contraction.engines.engine import Engine
from dbcg_torch._sampling.chains.fresh import with_totals

CHAINS = 4093  # for each of two models, and no whole number of tiles


def pruned_problem(seed):
    """Variables 0 and 1 must differ, and each has lost another state. 2 and 3 are binary."""
    gates = torch.tensor([[0, 1, 1, 1], [1, 1, 0, 1]]).log()
    factors = [dbcg.FactorStack([0, 1], gates), dbcg.Factor((0, 1), (1 - torch.eye(4)).log())]
    shapes = {(0,): [4], (2, 3): [2, 2], (1, 3, 0): [4, 2, 4]}
    factors += [dbcg.Factor(scope, randn(seed, 2, *shape) / 2) for scope, shape in shapes.items()]
    return posed(dbcg.Model([4, 4, 2, 2], factors))


def counted_problem(seed):
    """Two counts that overlap, of which one has zeros."""
    scores = randn(seed, 2, 5) / 4 + torch.tensor([1, 1, 1, 0, 1]).log()
    factors = [dbcg.CountFactor([0, 1, 2], scores), dbcg.CountFactor([1, 3], randn(seed, 3) / 4)]
    factors += [dbcg.FactorStack([[1, 3], [1, 2]], torch.tensor([[0.3, 1], [0, 0.8]]).log())]
    return posed(dbcg.Model([3, 2, 2, 2], factors), totals=[0, 1])


@pytest.mark.parametrize(
    ("make", "pair"),
    [(pruned_problem, pair) for pair in ([0, 1], [3, 2], [1, 3])]
    + [(counted_problem, pair) for pair in ([0, 0], [0, 1], [3, 1])],
)
def test_a_swap_is_in_detailed_balance(any_engine, device, seed, make, pair):
    problem, engine = make(seed), Engine.choose(device)
    network, values = problem.simplifier.network, problem.simplified_values()
    sizes = network.cardinalities
    every = with_totals(network, torch.from_numpy(np.indices(sizes).reshape(len(sizes), -1)).int())
    every, generator = every.unique(dim=1).contiguous(), torch.Generator().manual_seed(seed)
    scores = problem.engine.scorer(network, np.arange(len(network.scopes)))
    weights = scores(values, every.repeat(1, 2)).view(2, -1).softmax(1)
    start = every[:, weights.multinomial(CHAINS, True, generator=generator).flatten()]
    states = start.contiguous().to(device, copy=True)
    generator = torch.Generator(device).manual_seed(seed)
    engine.swapper(network)(values.float().to(device), states, np.array([pair]), generator)
    states = states.cpu()
    assert torch.equal(states, with_totals(network, states.clone()))
    for before, after in zip(start.chunk(2, 1), states.chunk(2, 1), strict=True):
        sources, targets = (np.ravel_multi_index(each.numpy(), sizes) for each in (before, after))
        flows = np.zeros([sizes.prod()] * 2)
        np.add.at(flows, (sources, targets), 1)
        assert (sources != targets).any()
        # Given their sum, the flows either way are binomial, so Hoeffding's bound holds.
        assert ((flows - flows.T) ** 2 <= 2 * math.log(2 / FALSE_ALARM) * (flows + flows.T)).all()


def test_it_is_the_states_that_the_user_numbered_which_are_swapped(any_engine, device):
    problem = pruned_problem(0)
    states = torch.tensor([0, 2, 0, 0], device=device).int()[:, None].repeat(1, 64)  # 1 and 3
    values, generator = problem.simplified_values().clamp(max=0), torch.Generator(device)
    values = values.where(values < -1e9, 0).float().to(device)
    swap = Engine.choose(device).swapper(problem.simplifier.network)
    swap(values, states, np.array([[0, 1]]), generator)
    ends = problem.simplifier.joint_states(states.cpu())[:2].unique(dim=1).T.tolist()
    assert ends in ([[3, 1]], [[1, 3], [3, 1]])
