"""Planar models that are too wide to contract exactly, with log Z from a determinant.

python scripts/benchmarks/planar.py lattice lattices mesh dimers quimb
"""

import argparse
import itertools
import math
import statistics
import time

import numpy as np
import torch
from common import peak_megabytes, print_header, print_row
from scipy import sparse, spatial
from scipy.sparse.linalg import splu
from spin_models import lattice as lattice_edges

import dbcg_torch as dbcg


def _kac_ward(places, edges, couplings):
    """Z squared is a determinant over walks that never turn back. `places` are complex."""
    arrows = np.concatenate([edges, edges[:, ::-1]])
    headings, leaving = places[arrows[:, 1]] - places[arrows[:, 0]], [[] for _ in places]
    for number, tail in enumerate(arrows[:, 0]):
        leaving[tail].append(number)
    turns = [
        (a, b)
        for a, (tail, head) in enumerate(arrows)
        for b in leaving[head]
        if arrows[b, 1] != tail
    ]
    a, b = np.array(turns).T
    phases, found = np.sqrt(np.exp(1j * np.angle(headings[b] / headings[a]))), []
    for own in couplings:
        walks = sparse.csc_array((phases * np.tanh(own)[a % len(edges)], (a, b)), [len(arrows)] * 2)
        pivots = splu(sparse.eye_array(len(arrows), format="csc") - walks).U.diagonal()
        found.append(np.log(abs(pivots)).sum() / 2 + np.log(np.cosh(own)).sum())
    return torch.tensor(found) + len(places) * math.log(2)


def _glasses(places, edges, count):
    couplings = torch.randn(count, len(edges), dtype=torch.float64)
    model = dbcg.ising(couplings, edges=torch.randperm(len(places))[edges])
    return model, _kac_ward(places, edges, couplings.numpy())


def lattice(side=96, count=1):
    places = np.add.outer(np.arange(side), 1j * np.arange(side)).ravel()
    return _glasses(places, lattice_edges((side, side), (0, 1)).numpy(), count)


def lattices():
    return lattice(32, 64)


def mesh(size=2000):
    points = torch.rand(size, 2).double().numpy()
    triangles = spatial.Delaunay(points).simplices.tolist()
    edges = {pair for each in triangles for pair in itertools.combinations(sorted(each), 2)}
    return _glasses(points @ np.array([1, 1j]), np.array(sorted(edges)), 1)


def dimers(side=32):
    """A variable for each place of a domino. Kasteleyn's product counts the tilings."""
    edges = lattice_edges((side, side), (0, 1))
    covers = [(edges == cell).any(1).nonzero().flatten() for cell in range(side**2)]
    once = [
        dbcg.CountFactor(each, (torch.arange(len(each) + 1) == 1).double().log()) for each in covers
    ]
    terms = 4 * (torch.arange(1, side // 2 + 1).double() * math.pi / (side + 1)).cos().square()
    return dbcg.Model([2] * len(edges), once), (terms[:, None] + terms).log().sum()


def measured(make, seconds):
    runs = []
    for seed in range(3):
        torch.manual_seed(seed)
        model, log_z = make()
        result = dbcg.marginals(model, time=seconds, seed=seed)
        bar = max(float(each.max()) for each in result.standard_errors.values())
        runs.append(
            (float((result.log_z - log_z).abs().max()), bar, result.seconds, result.converged)
        )
    miss, bar, taken, converged = map(statistics.median, zip(*runs, strict=True))
    return (
        f"{miss:.1g}",
        f"{bar:.1g}" + "*" * bool(converged),
        f"{taken:.1f}",
        f"{peak_megabytes():.0f}",
    )


def _copy_tensor(shape):
    tensor = np.zeros(shape)
    np.fill_diagonal(tensor, 1)
    return tensor


def beside_quimb(side=64, bond=16):
    """Its bond is the least that brings log Z within 1e-6. Times are medians of later calls."""
    import quimb.tensor

    torch.manual_seed(0)
    edges = lattice_edges((side, side), (0, 1)).numpy()
    couplings = torch.randn(len(edges), dtype=torch.float64)
    places = np.add.outer(np.arange(side), 1j * np.arange(side)).ravel()
    log_z, model = _kac_ward(places, edges, [couplings.numpy()]), dbcg.ising(couplings, edges=edges)
    network = quimb.tensor.TN2D_from_fill_fn(_copy_tensor, side, side, 2)
    for (a, b), coupling in zip(edges.tolist(), couplings.tolist(), strict=True):
        one, other = (network[network.site_tag(*divmod(site, side))] for site in (a, b))
        one.gate_(np.exp(coupling * np.array([[1, -1], [-1, 1]])), *one.bonds(other))

    def theirs():
        found = network.contract_boundary(
            max_bond=bond, cutoff=0, equalize_norms=1.0, strip_exponent=True
        )
        return math.log(found[0]) + found[1] * math.log(10)

    runs = {"ours": [], "quimb": []}
    for _, (name, call) in itertools.product(
        range(6), zip(runs, (lambda: dbcg.log_partition(model), theirs), strict=True)
    ):
        started = time.perf_counter()
        runs[name].append((abs(float(call() - log_z)), time.perf_counter() - started))
    for name, found in runs.items():
        miss, taken = map(statistics.median, zip(*found[1:], strict=True))
        print_row(f"`quimb`: {name}", f"{miss:.1g}", "", f"{taken:.2f}", "")


if __name__ == "__main__":
    families = {job.__name__: job for job in (lattice, lattices, mesh, dimers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", choices=[*families, "quimb"])
    parser.add_argument("--time", type=float, default=20)
    options = parser.parse_args()
    print_header("Job", "Miss in log Z", "Error bar of a probability", "Seconds", "Peak MB")
    for job in options.jobs:
        if job in families:
            print_row(f"`{job}`", *measured(families[job], options.time))
        else:
            beside_quimb()
