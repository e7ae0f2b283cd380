"""The cost of a small call, of a batch of models, and of sharing chains between two ranks."""

import json
import os
import statistics
import subprocess
import sys
import time

import torch
from common import benchmark_path

import dbcg_torch as dbcg


def milliseconds(call, repeats=9):
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        call()
        times.append(1e3 * (time.perf_counter() - started))
    return times[0], statistics.median(times)


def ladder(unary):
    """40 variables of width 4, with unaries of shape (*batch, 40, 2)."""
    edges = [(v, v + step) for step in (1, 4) for v in range(40 - step)]
    pairwise = torch.randn(len(edges), 2, 2, generator=torch.Generator().manual_seed(0))
    factors = [dbcg.Factor((v,), unary[..., v, :]) for v in range(40)]
    return dbcg.Model([2] * 40, factors + list(map(dbcg.Factor, edges, pairwise)))


def samples_a_second(ranks):
    launch = ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1"]
    model = benchmark_path("paper") / "Grids_16.uai"
    command = [
        "-m",
        "dbcg_torch",
        "marginals",
        model,
        "--method=dbcg",
        "--time=10",
        "--format=json",
    ]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, *launch, *command], env=environment, capture_output=True, check=True
    )
    result = json.loads(done.stdout)
    return result["chains"] * result["sweeps"] / result["seconds"]


if __name__ == "__main__":
    unary = torch.randn(64, 40, 2)
    singles, batch = [ladder(row) for row in unary], ladder(unary)
    first, usual = milliseconds(lambda: dbcg.marginals(singles[0]))
    print(f"40 variables: {first:.0f} ms for the first call, then {usual:.0f} ms")
    _, apart = milliseconds(lambda: [dbcg.marginals(model) for model in singles], 3)
    _, together = milliseconds(lambda: dbcg.marginals(batch))
    print(
        f"64 models: {apart:.0f} ms apart, {together:.0f} ms as a batch ({apart / together:.0f}x)"
    )
    one, two = samples_a_second(1), samples_a_second(2)
    print(f"Samples a second: {one:,.0f} on one rank, {two:,.0f} on two ({two / one:.2f}x)")
