"""Fully connected models with a barrier between their phases, solved by counting states."""

import math

import torch

import dbcg_torch as dbcg


def _model(size, unary, pair):
    everyone = torch.arange(size)
    stacks = dbcg.FactorStack(everyone, unary), dbcg.FactorStack(torch.combinations(everyone), pair)
    return dbcg.Model([len(unary)] * size, stacks)


def _solved(size, unary, pair, log_z):
    """The model, its log Z, and the marginal that all its variables have."""
    (counts,) = torch.autograd.grad(log_z, unary)
    return _model(size, unary.detach(), pair), float(log_z.detach()), counts / size


def potts(pull, size=60, states=12, tilt=1.0):
    """It orders at a jump, where the pull is near 5.2. Its labels differ by `tilt` nats."""
    unary = torch.linspace(0, tilt / size, states, dtype=torch.float64).requires_grad_()
    count = torch.arange(size + 1.0, dtype=torch.float64)
    terms = unary[:, None] * count + pull / size * count * (count - 1) / 2 - (count + 1).lgamma()
    totals = terms[0]
    for term in terms[1:]:
        sums = ((totals[: n + 1] + term[: n + 1].flip(0)).logsumexp(0) for n in range(size + 1))
        totals = torch.stack([*sums])
    pair = pull / size * torch.eye(states, dtype=torch.float64)
    return _solved(size, unary, pair, totals[-1] + math.lgamma(size + 1))


def spins(coupling, field, size=40, cost=math.inf):
    """Spins of -1 and 1; and also of 0 if being other than that has a finite cost (Blume-Capel)."""
    values = torch.tensor([-1.0, 0, 1] if cost < math.inf else [-1.0, 1], dtype=torch.float64)
    unary = (field * values - (cost * values**2 if cost < math.inf else 0)).requires_grad_()
    counts = torch.cartesian_prod(*[torch.arange(size + 1.0, dtype=torch.float64)] * len(values))
    counts = counts[counts.sum(1) == size]
    pairs = ((counts @ values) ** 2 - counts @ values**2) / 2
    ways = math.lgamma(size + 1) - (counts + 1).lgamma().sum(1)
    log_z = (coupling * pairs + counts @ unary + ways).logsumexp(0)
    return _solved(size, unary, coupling * values.outer(values), log_z)


def relabelled(model, seed):
    """Each variable numbers its states in its own way, so no simple rule turns a phase."""
    (unary, pair), count = model.factors, model.cardinalities[0]
    generator = torch.Generator().manual_seed(seed)
    names = torch.rand(len(model.cardinalities), count, generator=generator).argsort(1)
    first, second = names[torch.tensor(pair.scopes)].unbind(1)
    tables = unary.log_values[names], pair.log_values[first[:, :, None], second[:, None]]
    return dbcg.Model(
        model.cardinalities, map(dbcg.FactorStack, (unary.scopes, pair.scopes), tables)
    )
