"""Models with hard constraints, whose answers are known without sampling.

python scripts/benchmarks/constraints.py matching assignment queens latin balanced packing counts
"""

import argparse
import math
import resource
import time
import warnings

import torch
import torch.utils.checkpoint
from common import print_header, print_row
from phases import family, log_binomials
from spin_models import Solved

import dbcg_torch as dbcg


def _different(pairs, states):
    return dbcg.FactorStack(pairs, (1 - torch.eye(states, dtype=torch.float64)).log())


def _permutations(scores):
    rows = torch.arange(len(scores))
    factors = dbcg.FactorStack(rows, scores), _different(torch.combinations(rows), len(rows))
    return dbcg.Model([len(rows)] * len(rows), factors)


def matching(size=20):
    """Z is a permanent. Each row in turn takes a column, on a cube of which columns are taken."""
    scores = torch.randn(size, size, dtype=torch.float64).mul(2).requires_grad_()

    def with_row(cube, weights):
        halves = ((cube.view(2**column, 2, -1)[:, :1], column) for column in range(size))
        return sum(
            torch.nn.functional.pad(free, (0, 0, 1, 0)).flatten() * weights[column]
            for free, column in halves
        )

    cube = torch.zeros(2**size, dtype=torch.float64).index_fill(0, torch.tensor(0), 1)
    for weights in scores.exp():
        cube = torch.utils.checkpoint.checkpoint(with_row, cube, weights, use_reentrant=False)
    log_z = cube[-1].log()
    return Solved(
        _permutations(scores.detach()), log_z.detach(), *torch.autograd.grad(log_z, scores)
    )


def assignment(size=60):
    """Each row favours a column of its own, so Z is a sum over the rows that must get theirs."""
    bonus = torch.tensor(math.log(size / 2), dtype=torch.float64, requires_grad=True)
    (count, ways), own = log_binomials(size), torch.eye(size).double()[torch.randperm(size)]
    log_z = (ways + count * bonus.expm1().log() + (size + 1 - count).lgamma()).logsumexp(0)
    share, offsets = torch.autograd.grad(log_z, bonus)[0] / size, torch.randn(size).double()
    marginals = torch.where(own > 0, share, (1 - share) / (size - 1))
    return Solved(
        _permutations(bonus.detach() * own + offsets), log_z.detach() + offsets.sum(), marginals
    )


def queens():
    """On a board of 27, whose count is in OEIS A000170. Its marginals are not known."""
    rows, columns = torch.combinations(torch.arange(27)), torch.arange(27)
    gaps = (columns - columns[:, None]).abs()
    is_safe = (gaps > 0) & (gaps != (rows[:, 1] - rows[:, 0]).view(-1, 1, 1))
    model = dbcg.Model([27] * 27, [dbcg.FactorStack(rows, is_safe.double().log())])
    return Solved(model, math.log(234907967154122528), torch.tensor(math.nan))


def latin():
    """Of order 11, whose count is in OEIS A002860."""
    cells = torch.arange(121).view(11, 11)
    pairs = torch.cat([*map(torch.combinations, torch.cat([cells, cells.T]))])
    log_z = math.log(776966836171770144107444346734230682311065600000)
    return Solved(dbcg.Model([11] * 121, [_different(pairs, 11)]), log_z, torch.tensor(1 / 11))


def balanced(size=80, up=100):
    """Three fully connected magnets, with so many spins up in all."""
    fields = torch.randn(3, 1, dtype=torch.float64).mul(0.5 / size).requires_grad_()
    (count, ways), coupling = log_binomials(size), 1.3 / size
    first, second, third = (
        coupling * ((2 * count - size) ** 2 - size) / 2 + fields * (2 * count - size) + ways
    )
    rest = (up - count - count[:, None]).long()
    log_z = (first + second[:, None] + third[rest.clamp(0, size)])[
        (rest >= 0) & (rest <= size)
    ].logsumexp(0)
    means = torch.autograd.grad(log_z, fields)[0].repeat_interleave(size, 0) / size
    edges = torch.cat([*map(torch.combinations, torch.arange(3 * size).view(3, -1))])
    spins = dbcg.ising(coupling, fields.detach().repeat_interleave(size), edges=edges)
    fixed = dbcg.CountFactor(range(3 * size), (torch.arange(3 * size + 1) == up).double().log())
    model = dbcg.Model(spins.cardinalities, [*spins.factors, fixed])
    return Solved(model, log_z.detach(), torch.cat([1 - means, 1 + means], 1) / 2)


def packing(seconds, size=750):
    """The largest independent set that is found in half of the time, for each way to write it."""
    torch.manual_seed(0)
    edges, sizes = (torch.rand(size, size) < 0.15).triu(1).nonzero(), []
    for penalty in (math.inf, 1e4, 1.02):
        apart = dbcg.FactorStack(edges, torch.tensor([[0, 0], [0, -penalty]]))
        model = dbcg.Model(
            [2] * size, [dbcg.FactorStack(range(size), torch.tensor([0, 1.0])), apart]
        )
        sizes.append(round(float(dbcg.most_probable(model, time=seconds / 2, seed=0).log_score)))
    return "{} members with -inf, {} with -1e4, and {} with a penalty of 1.02".format(*sizes)


def counts(seconds, size=10_000):
    """Exactly k of many variables, of which half are three times as likely to be on."""
    unary, found = torch.tensor([[1, 1], [1, 3.0]]).double().log().repeat(size // 2, 1), []
    for on in (100, size // 2):
        fixed = dbcg.CountFactor(range(size), (torch.arange(size + 1) == on).double().log())
        model, started = (
            dbcg.Model([2] * size, [dbcg.FactorStack(range(size), unary), fixed]),
            time.perf_counter(),
        )
        result, (count, ways) = (
            dbcg.marginals(model, time=seconds, seed=0),
            log_binomials(size // 2),
        )
        log_z = ((ways + count * math.log(3))[: on + 1] + ways[: on + 1].flip(0)).logsumexp(0)
        found.append(
            f"k = {on:,}: {result.method} in {time.perf_counter() - started:.1f} s, log Z off by "
            f"{abs(result.log_z - log_z):.2g}, {resource.getrusage(0).ru_maxrss / 1e6:.1f} GB"
        )
    return "; ".join(found)


if __name__ == "__main__":
    families = {job.__name__: job for job in (matching, assignment, queens, latin, balanced)}
    others = {"packing": packing, "counts": counts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", choices=[*families, *others])
    parser.add_argument("--time", type=float, default=20)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dbcg.ConvergenceWarning)
    print_header("Job", "Result")
    for job in options.jobs:
        text = family(families[job], options.time) if job in families else others[job](options.time)
        print_row(f"`{job}`", text)
