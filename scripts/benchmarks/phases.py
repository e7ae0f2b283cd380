"""Models with a barrier between their phases, whose answers are known without sampling.

python scripts/benchmarks/phases.py potts crowd triples honesty curve layer
"""

import argparse
import itertools
import math
import statistics
import time
import warnings

import spin_models
import torch
from common import print_header, print_row
from spin_models import Solved

import dbcg_torch as dbcg


def log_binomials(size):
    count = torch.arange(size + 1.0, dtype=torch.float64)
    return count, math.lgamma(size + 1) - (count + 1).lgamma() - (size - count + 1).lgamma()


def potts(states=30, side=16):
    """A torus at its transition. Baxter found the free energy there, and each of the q ordered
    phases weighs as much as the disordered one (Borgs and Kotecký). That is good to about 0.1.
    """
    theta, n = math.acosh(math.sqrt(states) / 2), torch.arange(1.0, 500, dtype=torch.float64)
    series = float(((-n * theta).exp() * (n * theta).tanh() / n).sum())
    log_z = side**2 * (math.log(states) / 2 + theta + 2 * series) + math.log(states + 1)
    table = math.log(1 + math.sqrt(states)) * torch.eye(states, dtype=torch.float64)
    model = dbcg.Model(
        [states] * side**2, [dbcg.FactorStack(spin_models.lattice((side, side)), table)]
    )
    return Solved(model, log_z, torch.tensor(1 / states))


def _crowd_log_z(size, fields, pull):
    """The labels take their variables in turn, so it is a product of polynomials."""
    count = torch.arange(size + 1.0, dtype=torch.float64)
    terms = fields[:, None] * count + pull * count * (count - 1) / (2 * size) - (count + 1).lgamma()
    product = terms[0]
    for term in terms[1:]:
        earlier = torch.nn.functional.pad(product, (size, 0), value=-1e12).unfold(0, size + 1, 1)
        product = (earlier + term.flip(0)).logsumexp(1)
    return product[-1] + math.lgamma(size + 1)


def crowd(size=100, states=10, pull=5.4):
    """A fully connected Potts model with weak fields."""
    fields = torch.randn(states, dtype=torch.float64).mul(2 / size).requires_grad_()
    log_z, everyone = _crowd_log_z(size, fields, pull), torch.arange(size)
    pairs = dbcg.FactorStack(torch.combinations(everyone), torch.eye(states).double() * pull / size)
    model = dbcg.Model([states] * size, [dbcg.FactorStack(everyone, fields.detach()), pairs])
    return Solved(model, log_z.detach(), torch.autograd.grad(log_z, fields)[0] / size)


def triples(size=48, pull=0.85):
    """Every three spins are coupled. Random signs hide the ordered state."""
    (count, ways), signs = log_binomials(size), 2.0 * torch.randint(2, (size,)).double() - 1
    total, coupling, spin = 2 * count - size, 6 * pull / size**2, torch.tensor([-1.0, 1]).double()
    scores = coupling * total * (total**2 - 3 * size + 2) / 6 + ways
    scopes = torch.combinations(torch.arange(size), 3)
    tables = coupling * signs[scopes].prod(1).view(-1, 1, 1, 1) * spin.outer(spin)[..., None] * spin
    mean = scores.softmax(0) @ total / size
    model = dbcg.Model([2] * size, [dbcg.FactorStack(scopes, tables)])
    return Solved(model, scores.logsumexp(0), (1 + mean * signs.outer(spin)) / 2)


def _transition(states):
    return 2 * (states - 1) / (states - 2) * math.log(states - 1)


def _measured(solved, **options):
    """The error, the miss in log Z, its standard error, and the verdict."""
    result = dbcg.marginals(solved.model, **options)
    gaps = torch.stack([*result.values()]).sqrt() - solved.marginals.sqrt()
    error, miss = gaps.norm(dim=1).mean() / math.sqrt(2), abs(result.log_z - solved.log_z)
    return float(error), float(miss), float(result.log_z_standard_error), result.converged


def family(make, seconds):
    runs = []
    for seed in range(3):
        torch.manual_seed(seed)
        runs.append(_measured(make(), time=seconds, seed=seed))
    error, miss, bar, _ = map(statistics.median, zip(*runs, strict=True))
    converged = sum(run[3] for run in runs)
    return f"An error of {error:.2g}, log Z off by {miss:.2g} ± {bar:.2g}, {converged} converged"


def honesty(_):
    """Short runs on both sides of the transition."""
    shapes, sides = [(100, 5), (100, 20), (200, 10), (300, 5), (300, 20)], (0.9, 1.0, 1.1, 1.5)
    cases = [
        (crowd, (n, q, side * _transition(q))) for (n, q), side in itertools.product(shapes, sides)
    ]
    cases += [(potts, (states,)) for states in (10, 20, 40)]
    misses, converged = [], []
    for seed, ((make, arguments), seconds) in enumerate(itertools.product(cases, (2, 6))):
        torch.manual_seed(seed)
        _, miss, bar, verdict = _measured(make(*arguments), time=seconds, seed=seed)
        misses.append(miss)
        converged += [(miss - 0.1 * (make is potts)) / bar] * verdict
    return (
        f"Of {len(misses)} runs, {len(converged)} converged, at most {max(converged):.2g} standard "
        f"errors off. The median miss of all is {statistics.median(misses):.2g}"
    )


def curve(seconds, size=100, states=10):
    """The mean score of a crowd at 16 temperatures across its jump."""
    torch.manual_seed(0)
    model = crowd(size, states, 1.0).model
    pulls = torch.linspace(4.2, 5.7, 16, dtype=torch.float64).requires_grad_()
    fields = model.factors[0].log_values / 5
    log_z = sum(_crowd_log_z(size, pull * fields, pull) for pull in pulls)
    (truth,), pulls = torch.autograd.grad(log_z, pulls), pulls.detach()

    def score(drawn):
        counts = torch.nn.functional.one_hot(drawn, states).sum(-2).double()
        return counts @ fields + (counts * (counts - 1)).sum(-1) / (2 * size)

    model = dbcg.Model(
        model.cardinalities, [dbcg.FactorStack(torch.arange(size), fields), model.factors[1]]
    )
    found = dbcg.expectation(model, score, temperatures=1 / pulls, time=seconds, seed=0)
    misses, jump = (found.mean - truth).abs(), float(truth.max() - truth.min())
    worst = float((misses / found.standard_error).where(found.trusted, 0).max())
    return (
        f"Every point is within {float(misses.max()) / jump:.0%} of the jump. "
        f"{int(found.trusted.sum())} of 16 are trusted, and those are within {worst:.2g} errors"
    )


def layer(_, size=40, coupling=0.05):
    """The field on fully connected spins drifts through 0."""
    (count, ways), everyone = log_binomials(size), torch.arange(size)
    log_partition, misses, total = dbcg.nn.LogPartition(seed=0), [], 2 * count - size
    edges, started = torch.combinations(everyone), time.perf_counter()
    for field in torch.linspace(0.1, -0.2, 61, dtype=torch.float64):
        value = log_partition(dbcg.ising(coupling, field.expand(size), edges=edges))
        truth = (coupling * (total**2 - size) / 2 + field * total + ways).logsumexp(0)
        misses.append(float(abs(value - truth)))
    each = (time.perf_counter() - started) / len(misses)
    return f"{len(misses)} calls of {1000 * each:.0f} ms are off by {max(misses):.2g} at most"


if __name__ == "__main__":
    families = {"potts": potts, "crowd": crowd, "triples": triples}
    others = {"honesty": honesty, "curve": curve, "layer": layer}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", choices=[*families, *others])
    parser.add_argument("--time", type=float, default=20)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dbcg.ConvergenceWarning)
    print_header("Job", "Result")
    for job in options.jobs:
        text = family(families[job], options.time) if job in families else others[job](options.time)
        print_row(f"`{job}`", text)
