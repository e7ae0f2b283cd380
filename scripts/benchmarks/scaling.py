"""Seconds and memory against the number of variables, planning included. A process for each."""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import torch
from common import peak_megabytes, print_header, print_row

import dbcg_torch as dbcg
from dbcg_torch._examples import grid_edges

SIDES = (100, 316, 1000)
JOBS = {
    "chain": ("Exact marginals of a chain", dbcg.marginals),
    "layer": (
        "First layer call on a grid, 16 chains",
        lambda m: dbcg.nn.LogPartition(chains=16, sweeps=2)(m),
    ),
    "timed": ("`marginals` on a grid, `time=10`", lambda model: dbcg.marginals(model, time=10)),
}


def measure(job, side, device):
    count = side * side
    edges = torch.arange(count).unfold(0, 2, 1) if job == "chain" else grid_edges(side)
    unary, agree = torch.randn(count, 2, device=device), 0.3 * torch.eye(2, device=device)
    dbcg.marginals(dbcg.Model([2], []), method="gibbs", sweeps=1)  # imports
    before, started = peak_megabytes(), time.perf_counter()
    factors = [dbcg.FactorStack(torch.arange(count), unary), dbcg.FactorStack(edges, agree)]
    JOBS[job][1](dbcg.Model([2] * count, factors))
    return f"{time.perf_counter() - started:.2f} s, {peak_megabytes() - before:,.0f} MB"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device, context = parser.parse_args().device, multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["common"])
    print_header("Variables", *(f"{side * side:,}" for side in SIDES))
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for job, (label, _) in JOBS.items():
            print_row(label, *(pool.submit(measure, job, side, device).result() for side in SIDES))
