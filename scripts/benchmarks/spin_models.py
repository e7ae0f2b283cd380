"""Families of spin models, each with exact answers that come from no sampler."""

import gzip
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from common import benchmark_path

import dbcg_torch as dbcg


class Solved(NamedTuple):
    model: dbcg.Model
    log_z: torch.Tensor  # (models,)
    marginals: torch.Tensor  # (models, variables, states)


def lattice(shape, open_axes=()):
    """The pairs of neighbours. Other axes wrap around."""
    numbers, pairs = np.arange(math.prod(shape)).reshape(shape), []
    for axis, length in enumerate(shape):
        places = np.arange(length - (axis in open_axes))
        ends = (numbers.take(at, axis, mode="wrap").ravel() for at in (places, places + 1))
        pairs.append(np.column_stack(list(ends)))
    return torch.from_numpy(np.concatenate(pairs))


def _normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def _by_contraction(model):
    exact = dbcg.marginals(model, method="exact")
    return Solved(model, exact.log_z, torch.stack(list(exact.values()), 1))


def _by_gradient(model, log_z, fields):
    """The gradient of log Z in a spin's field is its mean."""
    up = (1 + torch.autograd.grad(log_z.sum(), fields)[0]) / 2
    return Solved(model, log_z.detach(), torch.stack([1 - up, up], -1))


def torus_log_z(side, coupling):
    """Kaufman's sum of four products (1949)."""
    mean = math.cosh(2 * coupling) ** 2 / math.sinh(2 * coupling)
    gammas = np.arccosh(mean - np.cos(np.pi * np.arange(2 * side) / side))
    gammas[0] = 2 * coupling + math.log(math.tanh(coupling))  # it changes sign at the transition
    halves, shift = side * gammas / 2, side * np.abs(gammas[1::2]).sum() / 2
    total = 0.0
    for half, sign in itertools.product((halves[::2], halves[1::2]), (1, -1)):
        scaled = np.exp(half - abs(half)) + sign * np.exp(-half - abs(half))
        total += scaled.prod() * math.exp(abs(half).sum() - shift)
    return side**2 * math.log(2 * math.sinh(2 * coupling)) / 2 + shift + math.log(total / 2)


def ferromagnet(side=32, couplings=None):
    """Square, at 16 couplings across the transition."""
    couplings = couplings or np.linspace(0.3, 0.6, 16).tolist()
    pairs, strengths = lattice((side, side)), torch.tensor(couplings, dtype=torch.float64)
    model = dbcg.ising(strengths[:, None], edges=pairs)
    log_z = strengths.new_tensor([torus_log_z(side, coupling) for coupling in couplings])
    return Solved(model, log_z, strengths.new_full((len(couplings), side**2, 2), 0.5))


def large():
    return ferromagnet(64, [0.5])


def blocks(models=4, size=100):
    """Three fully connected groups, with modes of unequal weight. Solved by counting spins."""
    between = 0.004 * _normal(models, 3, 3)
    strengths = (between + between.mT + 2.2 * torch.eye(3)) / size
    pulls = (0.5 / size * _normal(models, 3)).requires_grad_()
    totals = torch.cartesian_prod(*[torch.arange(-size, size + 1, 2.0).double()] * 3)
    ways = math.lgamma(size + 1) - sum(((size + s * totals) / 2 + 1).lgamma() for s in (1, -1))
    squares = torch.einsum("ta,mab,tb->mt", totals, strengths, totals)
    itself = size * torch.einsum("maa->m", strengths)[:, None]
    log_z = ((squares - itself) / 2 + pulls @ totals.T + ways.sum(1)).logsumexp(1)
    group, pairs = torch.arange(3 * size) // size, torch.triu_indices(3 * size, 3 * size, 1).T
    model = dbcg.ising(strengths[:, *group[pairs].T], pulls.detach()[:, group], pairs)
    up = (1 + torch.autograd.grad(log_z.sum(), pulls)[0][:, group] / size) / 2
    return Solved(model, log_z.detach(), torch.stack([1 - up, up], -1))


def machine(models=2, visible=400, hidden=16):
    """A restricted Boltzmann machine, solved by summing over its hidden layer."""
    weights = 0.12 * _normal(models, hidden, visible)
    fields = (0.05 * _normal(models, hidden + visible)).requires_grad_()
    layers = 2.0 * (torch.arange(2**hidden)[:, None] >> torch.arange(hidden) & 1).double() - 1
    inputs = layers @ weights + fields[:, None, hidden:]
    log_z = (inputs.logaddexp(-inputs).sum(2) + fields[:, :hidden] @ layers.T).logsumexp(1)
    pairs = torch.cartesian_prod(torch.arange(hidden), torch.arange(hidden, hidden + visible))
    return _by_gradient(dbcg.ising(weights.flatten(1), fields.detach(), pairs), log_z, fields)


def tube(models=16):
    """Cold three-dimensional glasses, 48 × 4 × 4."""
    pairs = lattice((48, 4, 4), open_axes=[0])
    couplings, fields = 1.5 * _normal(models, len(pairs)), 0.15 * _normal(models, 48 * 16)
    return _by_contraction(dbcg.ising(couplings, fields, pairs))


def potts(models=4, shape=(100, 7)):
    """Ordered three-state strips in weak fields, with their variables shuffled."""
    count = math.prod(shape)
    pairs = torch.randperm(count)[lattice(shape, open_axes=[0, 1])]
    fields = dbcg.FactorStack(torch.arange(count), 0.05 * _normal(models, count, 3))
    agreement = dbcg.FactorStack(pairs, 1.3 * torch.eye(3, dtype=torch.float64))
    return _by_contraction(dbcg.Model([3] * count, [fields, agreement]))


def sherrington_kirkpatrick(count=500):
    """The pairs and their couplings. Its best score is not known."""
    pairs = torch.triu_indices(count, count, 1).T
    return pairs, _normal(len(pairs)) / math.sqrt(count), None


def listed(name):
    """The pairs, the couplings and the best known score of a file in `spins/`."""
    folder = benchmark_path("spins")
    head, *rows = (line.split("\t") for line in (folder / "best.tsv").read_text().splitlines())
    known = next(float(row[head.index("best_score")]) for row in rows if row[0] == name)
    with gzip.open(folder / f"{name}.txt.gz", "rt") as file:
        lines = torch.from_numpy(np.loadtxt(file, skiprows=1))
    return lines[:, :2].long() - 1, -lines[:, 2], known
