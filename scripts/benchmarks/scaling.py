"""Sweeps a second against the number of chains, and time and memory against model size."""

import tempfile
from pathlib import Path

from common import benchmark_path, measure_all, print_header, print_row

import dbcg_torch as dbcg
from dbcg_torch._examples import spin_glass

CHAINS = (16, 64, 256, 1024, 4096)
SIDES = (16, 32, 64, 101)


def against_chains():
    path = benchmark_path("paper") / "Grids_16.uai"
    print_header("Sweeps a second", *(f"{chains:,} chains" for chains in CHAINS))
    for method in ("gibbs", "sbcg"):
        runs = [(path, {"method": method, "chains": n, "time": 3, "seed": 0}) for n in CHAINS]
        rates = (row["sweeps"] / row["seconds"] for row in measure_all(runs, jobs=1))
        print_row(f"`{method}`", *(f"{rate:,.0f}" for rate in rates))


def against_size(folder):
    def grid(side):
        dbcg.save(spin_glass(side, 1.0), folder / f"{side}.uai")
        return folder / f"{side}.uai"

    options = {"method": "dbcg", "chains": 64, "sweeps": 100, "seed": 0}
    runs = [(grid(side), options) for side in SIDES]
    runs += [
        (grid(32), options | {"method": "sbcg", "sweeps": n, "round_sweeps": 25})
        for n in (500, 4000)
    ]
    print_header("Grid", "Method", "Sweeps", "Seconds", "Peak MB")
    for row in measure_all(runs, jobs=1):
        side = row["model"]
        print_row(
            f"{side}×{side}",
            f"`{row['method']}`",
            row["sweeps"],
            f"{row['seconds']:.1f}",
            f"{row['peak_mb']:.0f}",
        )


if __name__ == "__main__":
    against_chains()
    print()
    with tempfile.TemporaryDirectory() as scratch:
        against_size(Path(scratch))
