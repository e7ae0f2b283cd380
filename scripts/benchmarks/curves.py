"""Averages over a range of temperatures, and over many instances, against exact answers.

python scripts/benchmarks/curves.py ferromagnet binder glasses coldest --seeds 0 1 2
"""

import argparse
import math
import warnings

import spin_models
import torch
from common import print_header, print_row

import dbcg_torch as dbcg

SIDE, CRITICAL_COUPLING = 32, math.log(1 + math.sqrt(2)) / 2
EDGES = spin_models.lattice((SIDE, SIDE))


def within_three_errors(found, truth):
    return ((found.mean - truth).abs() <= 3 * found.standard_error)[found.trusted].double().mean()


def ferromagnet(**options):
    """Energies a spin at 64 temperatures, against the derivative of Kaufman's formula."""

    def energy(states):
        spins = 2.0 * states - 1
        return -(spins[..., EDGES[:, 0]] * spins[..., EDGES[:, 1]]).sum(-1) / SIDE**2

    couplings = torch.linspace(0.3, 0.6, 64, dtype=torch.float64)
    below, log_z, above = (
        couplings.new_tensor([spin_models.torus_log_z(SIDE, k + shift) for k in couplings.tolist()])
        for shift in (-1e-5, 0, 1e-5)
    )
    truth, model = (below - above) / 2e-5 / SIDE**2, dbcg.ising(1.0, edges=EDGES)
    found = dbcg.expectation(model, energy, temperatures=1 / couplings, **options)
    return {
        "Largest miss in log Z": (found.log_z - log_z).abs().max(),
        "In energy": (found.mean - truth).abs().max(),
        "Trusted": found.trusted.double().mean(),
        "Within three errors": within_three_errors(found, truth),
    }


def binder(**options):
    """At the critical point, as one of the 64 temperatures."""
    couplings = torch.linspace(0.3, 0.6, 64, dtype=torch.float64)
    critical = int((couplings - CRITICAL_COUPLING).abs().argmin())
    couplings[critical] = CRITICAL_COUPLING
    found = dbcg.expectation(
        dbcg.ising(1.0, edges=EDGES),
        lambda states: (2.0 * states - 1).mean(-1)[..., None] ** torch.tensor([2, 4]),
        temperatures=1 / couplings,
        **options,
    ).derive(lambda m: 1 - m[..., 1] / (3 * m[..., 0] ** 2))
    return {"Cumulant": found.mean[critical], "Standard error": found.standard_error[critical]}


def glasses(**options):
    """The energies of 1,000 open 4 × 4 × 4 glasses, sampled."""
    edges = spin_models.lattice((4, 4, 4), open_axes=[0, 1, 2])
    couplings = torch.randn(1000, len(edges), dtype=torch.float64, requires_grad=True)
    log_z = dbcg.log_partition(dbcg.ising(couplings, edges=edges), method="exact")
    truth = (torch.autograd.grad(log_z.sum(), couplings)[0] * couplings.detach()).sum(1)
    model = dbcg.ising(couplings.detach(), edges=edges)
    found = dbcg.expectation(model, model.log_score, method="annealed", **options)
    return {
        "Mean standard error": found.standard_error.mean(),
        "Trusted": found.trusted.double().mean(),
        "Within three errors": within_three_errors(found, truth),
    }


def coldest(**options):
    """What 47 warmer temperatures cost the marginals of a cold 60 × 12 glass, at widths of 6."""
    edges, temperatures = (
        spin_models.lattice((60, 12), open_axes=[0, 1]),
        torch.linspace(0.4, 2, 48),
    )
    model = dbcg.ising(torch.randn(len(edges)).double(), 0.1 * torch.randn(720).double(), edges)

    def roots(temperatures, **options):
        result = dbcg.marginals(model, temperatures=temperatures, **options)
        return torch.stack([marginal[0] for marginal in result.values()]).sqrt()

    truth, errors = roots(temperatures[:1], method="exact"), {}
    for name, some in (("Error in a curve", temperatures), ("Alone", temperatures[:1])):
        found = roots(some, method="annealed", alpha=6, beta=6, **options)
        errors[name] = (found - truth).norm(dim=1).mean() / math.sqrt(2)
    return errors


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (ferromagnet, binder, glasses, coldest)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", choices=jobs)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--time", type=float, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dbcg.ConvergenceWarning)
    for name in arguments.jobs:
        for seed in arguments.seeds:
            torch.manual_seed(seed)
            figures = jobs[name](time=arguments.time, seed=seed)
            if seed == arguments.seeds[0]:
                print_header("Job", "Seed", *figures)
            print_row(f"`{name}`", str(seed), *(f"{figure:.4g}" for figure in figures.values()))
