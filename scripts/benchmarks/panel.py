"""A quick panel with a model from every family, to see whether a rule of the annealer matters.

python scripts/benchmarks/panel.py glass formula --seeds 0 1 2

Each run has one thread. A cell is the mean over the seeds: the geometric one of errors, or for a
best state its shortfall in log10.
"""

import argparse
import csv
import functools
import math
import multiprocessing
import statistics
import warnings

import spin_models
import torch
from common import FLOOR, benchmark_path, load_case, model_paths, name_of, print_header, print_row

import dbcg_torch as dbcg

NARROW = {"alpha": 8, "beta": 8}
FILES = {  # folder, name and options
    "glass": ("paper", "Grids_17", NARROW),
    "wide-glass": ("hard", "spinglass26.f10", {}),
    "strip": ("frontier", "strip22x290.f2", {}),
    "diagnosis": ("paper", "Promedus_37", NARROW),
    "pedigree": ("paper", "linkage_11", NARROW),
    "relational": ("paper", "mastermind_03_08_03-0014", NARROW),
    "students": ("paper", "students_03_02-0015", NARROW),
    "dense": ("hard", "BN_13", {}),
    "protein": ("hard", "1aie", {}),
    "two-modes": ("hard", "two_modes_120", {}),
    "directed": ("frontier", "BN_72", {}),
    "formula": ("frontier", "2bitmax_6.cnf", {}),
}
SPINS = {
    "ferromagnet": lambda: spin_models.ferromagnet(16),
    "ordered": spin_models.large,
    "mean-field": lambda: spin_models.blocks(2, 50),
    "machine": lambda: spin_models.machine(2, 400, 12),
    "cubic-glass": lambda: spin_models.tube(2),
    "potts": lambda: spin_models.potts(2, (50, 6)),
}
BEST = {
    "best-glass": "grid40x40.f10",
    "best-torus": "grid40x40.f5.wrap",
    "best-pedigree": "pedigree51",
    "best-dense": "rus_50_100_4_1",
    "best-weighted": "wcsp_15",
}
JOBS = [*FILES, *SPINS, "curve", *BEST, "best-cut"]


@functools.cache
def case(folder, name):
    return load_case(next(path for path in model_paths(folder) if name_of(path) == name))


@functools.cache
def solved(job):
    torch.manual_seed(0)
    return SPINS[job]()


def distance(result, truth):
    found = torch.stack(list(result.values()), -2)
    return float((found.sqrt() - truth.clamp(min=0).sqrt()).norm(dim=-1).mean()) / 2**0.5


def sampled(job, **options):
    """The error, the miss in log Z, and the result."""
    options["method"] = "annealed"
    if job in FILES:
        known = case(*FILES[job][:2])
        result = dbcg.marginals(known.model, known.evidence, **options, **FILES[job][2])
        error, log_z = known.error(result), known.log_z
    elif job in SPINS:
        result, log_z = dbcg.marginals(solved(job).model, **options), solved(job).log_z
        error = distance(result, solved(job).marginals)
    else:
        couplings = torch.linspace(0.3, 0.6, 32, dtype=torch.float64)
        model = dbcg.ising(1.0, edges=spin_models.lattice((24, 24)))
        result = dbcg.marginals(model, temperatures=1 / couplings, **options)
        log_z = couplings.new_tensor([spin_models.torus_log_z(24, k) for k in couplings.tolist()])
        error = distance(result, torch.tensor(0.5))
    is_known = log_z is not None and result.log_z is not None
    miss = float((result.log_z - log_z).square().mean().sqrt()) if is_known else math.nan
    return error or math.nan, miss, result.converged, result.seconds


def searched(job, **options):
    if job in BEST:
        with (benchmark_path("best") / "best.tsv").open() as file:
            top = float(dict(csv.reader(file, delimiter="\t"))[BEST[job]])
        known = case("best", BEST[job])
        best = dbcg.most_probable(known.model, known.evidence, method="annealed", **options)
    else:
        pairs, couplings, score = spin_models.listed("G55")
        best, top = (
            dbcg.most_probable(dbcg.ising(couplings, edges=pairs), **options),
            score / math.log(10),
        )
    return top - float(best.log_score) / math.log(10), math.nan, best.exact, best.seconds


def run(job, seconds, seed):
    warnings.simplefilter("ignore", dbcg.ConvergenceWarning)
    return (searched if job.startswith("best") else sampled)(job, time=seconds, seed=seed)


def typical(values):
    return statistics.geometric_mean(max(value, FLOOR / 10) for value in values)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=JOBS, help=", ".join(JOBS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--time", type=float, default=5)
    options = parser.parse_args()
    print_header("Job", "Error", "Miss in log Z", "Converged", "Longest, s")
    with multiprocessing.Pool(2, torch.set_num_threads, (1,)) as pool:
        runs = {
            job: [pool.apply_async(run, (job, options.time, seed)) for seed in options.seeds]
            for job in options.jobs
        }
        for job, started in runs.items():
            errors, misses, verdicts, seconds = zip(*(each.get() for each in started), strict=True)
            error = (statistics.mean if job.startswith("best") else typical)(errors)
            cells = f"{error:.2g}", f"{typical(misses):.2g}", sum(verdicts), f"{max(seconds):.1f}"
            print_row(f"`{job}`", *cells)
