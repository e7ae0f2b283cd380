"""The models that an experimenter tries first: marginals and log Z, or the best state.

python scripts/benchmarks/experiments.py ferromagnet tube G22 --seeds 0 1 2
"""

import argparse
import statistics
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import spin_models
import torch
from common import print_header, print_row

import dbcg_torch as dbcg

FAMILIES = ("ferromagnet", "large", "blocks", "machine", "tube", "potts")


def marginals(name, seconds, seed):
    solved = getattr(spin_models, name)()
    result = dbcg.marginals(solved.model, method="annealed", time=seconds, seed=seed)
    found = torch.stack(list(result.values()), 1)
    distances = (found.sqrt() - solved.marginals.clamp(min=0).sqrt()).norm(dim=2) / 2**0.5
    misses, updates, swept = result.log_z - solved.log_z, 0, 0
    for each in result.rounds:
        updates, swept = updates + (each.sweeps - swept) * each.chains, each.sweeps
    return {
        "Error": float(distances.mean()),
        "Miss in log Z": float(misses.square().mean().sqrt()),
        "Its standard error": float(result.log_z_standard_error.square().mean().sqrt()),
        "Converged": int(result.converged),
        "Updates a second": updates * distances.numel() / result.seconds,
    }


def simulated_annealing(pairs, couplings, seconds, seed):
    """The best score of dwave-samplers, in runs of a quarter of the time on each thread."""
    from dwave.samplers import SimulatedAnnealingSampler

    energies = {tuple(pair): -j for pair, j in zip(pairs.tolist(), couplings.tolist(), strict=True)}
    deadline, threads = time.monotonic() + seconds, torch.get_num_threads()

    def work(thread):
        best, sweeps, number = -torch.inf, 2000, 1000 * (threads * seed + thread)
        while (started := time.monotonic()) < deadline - seconds / 25:
            options = {"num_sweeps": sweeps, "seed": (number := number + 1)}
            reads = SimulatedAnnealingSampler().sample_ising({}, energies, **options)
            best, now = max(best, -reads.first.energy), time.monotonic()
            sweeps = max(1, int(sweeps * min(seconds / 4, deadline - now) / (now - started)))
        return best

    with ThreadPoolExecutor(threads) as pool:
        return max(pool.map(work, range(threads)))


def best_state(name, seconds, seed, with_peer):
    """How far below the best known score each is, or below the better of the two."""
    is_listed = name != "sk"
    pairs, couplings, known = (
        spin_models.listed(name) if is_listed else spin_models.sherrington_kirkpatrick()
    )
    model = dbcg.ising(couplings, edges=pairs)
    scores = {"Ours": float(dbcg.most_probable(model, time=seconds, seed=seed).log_score)}
    if with_peer:
        scores["dwave-samplers"] = simulated_annealing(pairs, couplings, seconds, seed)
    top, unit = known or max(scores.values()), 2 if name.startswith("G") else 1  # a cut edge adds 2
    return {who: round((top - score) / unit, 4) + 0.0 for who, score in scores.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", help=f"{', '.join(FAMILIES)}, sk, or a name in spins/")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--time", type=float, help="20 s for marginals and 10 s for the best state")
    parser.add_argument("--peer", action="store_true", help="run dwave-samplers too")
    options, columns = parser.parse_args(), None
    warnings.simplefilter("ignore", dbcg.ConvergenceWarning)
    for job in options.jobs:
        runs = []
        for seed in options.seeds:
            torch.manual_seed(seed)
            runs.append(
                marginals(job, options.time or 20, seed)
                if job in FAMILIES
                else best_state(job, options.time or 10, seed, options.peer)
            )
        if columns != (columns := list(runs[0])):
            print_header("Job", *columns)
        print_row(f"`{job}`", *(f"{statistics.median(r[c] for r in runs):.2g}" for c in columns))
