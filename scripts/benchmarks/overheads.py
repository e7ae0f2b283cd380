"""The cost of a small call, of a batch of models, and of sharing chains between two ranks."""

import json
import os
import statistics
import subprocess
import sys
import time
from functools import partial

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


def samples_a_second(ranks, copies=1):
    """Of `copies` separate jobs at once, each of `ranks` ranks with one thread."""
    launch = ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1"]
    model = benchmark_path("paper") / "Grids_16.uai"
    command = [sys.executable, *launch * (ranks > 1), "-m", "dbcg_torch", "marginals", model]
    command += ["--method=sbcg", "--time=4", "--seed=0", "--format=json"]
    start = partial(subprocess.Popen, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    jobs = [start(command, env=os.environ | {"OMP_NUM_THREADS": "1"}) for _ in range(copies)]
    results = [json.loads(job.communicate()[0]) for job in jobs]
    return sum(result["chains"] * result["sweeps"] / result["seconds"] for result in results)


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
    # Interleaved and repeated, since the speed of a shared machine drifts.
    repeats = [[samples_a_second(*shape) for shape in ((1,), (2,), (1, 2))] for _ in range(3)]
    one, two, apart = map(statistics.median, zip(*repeats, strict=True))
    print(
        f"sbcg: {one:,.0f} samples a second on one rank; {two / one:.2f}x that on two, "
        f"and {apart / one:.2f}x from two unconnected processes"
    )
