"""Prints the board of a folder of models: the geometric mean of their errors.

python scripts/benchmarks/benchmark.py paper --methods gibbs sbg sbcg dbcg --alpha 8 --beta 8
"""

import argparse
import json
import math
import statistics
from itertools import product
from pathlib import Path

import numpy as np
from common import board, measure_all, model_paths, name_of, print_header, print_row


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", help="paths, or names under DBCG_BENCHMARKS")
    parser.add_argument("--methods", "--method", nargs="+", default=["auto"])
    parser.add_argument("--only", nargs="+", help="models whose names start with one of these")
    parser.add_argument("--time", type=float, default=20.0)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    for name in ("alpha", "beta", "chains"):
        parser.add_argument(f"--{name}", type=int)
    parser.add_argument("--memory")
    parser.add_argument("--device")
    parser.add_argument("--jobs", type=int, default=1, help="runs at once, on one thread each")
    parser.add_argument("--save", type=Path, help="append each run to this file, as a JSON line")
    return parser.parse_args()


def cell(rows):
    """The median over seeds: of the error, or without true marginals of the miss in log10 Z."""
    if any("failure" in row for row in rows):
        return "failed"
    if rows[0]["error"] is not None:
        text = f"{statistics.median(row['error'] for row in rows):.2g}"
    elif misses := [abs(row["log_z_miss"]) / math.log(10) for row in rows if "log_z_miss" in row]:
        text = f"log10 Z off by {statistics.median(misses):.2f}"
    elif len(rows) > 1:
        first, second = (np.array([row["marginals"], row["errors"]]) for row in rows[:2])
        within = abs(first[0] - second[0]) <= 3 * np.hypot(first[1], second[1]) + 1e-9
        text = f"seeds agree on {within.mean():.1%}"
    else:
        text = "-"
    if all(row["method"] == "exact" for row in rows):
        return f"{text} (exact, {max(row['seconds'] for row in rows):.1f} s)"
    if all(row["method"] == "compressed" and row["converged"] for row in rows):
        return f"{text}* (compressed, {max(row['seconds'] for row in rows):.1f} s)"
    return text + "*" * all(row["converged"] for row in rows)


def summarise(method, rows):
    """What the boards do not show: cost, and whether the verdicts can be trusted."""
    done = [row for row in rows if "failure" not in row]
    sampled = [row for row in done if row["method"] not in ("exact", "compressed", "bp")]
    exact = [row for row in done if row["method"] == "exact"]
    trusted = [row for row in done if row["converged"] and row["error"] is not None]
    facts = [f"{len(rows) - len(done)} of {len(rows)} failed", f"{len(exact)} exact"]

    def add(label, values, how=max):
        if values := list(values):
            facts.append(label.format(how(values)))

    add("longest {:.1f} s", (row["seconds"] for row in done))
    add("first estimate by {:.1f} s", (row["first_estimate"] for row in sampled))
    add("slowest load {:.1f} s", (row["load_seconds"] for row in done))
    add("peak {:.0f} MB", (row["peak_mb"] for row in done))
    shares = [row["planning_seconds"] / row["options"]["time"] for row in sampled]
    add("planning median {:.0%}", shares, statistics.median)
    add("most {:.0%}", shares)
    facts.append(f"{sum(row['converged'] for row in sampled)} sampled runs converged")
    add("worst trusted error {:.2g}", (row["error"] for row in trusted))
    add(
        "least share within 3 errors {:.3f}", (r["covered"] for r in trusted if "covered" in r), min
    )
    add(
        "of all their states {:.3f}",
        ((row["covered"], row["states"]) for row in trusted if "covered" in row),
        lambda pairs: np.average(
            [share for share, _ in pairs], weights=[count for _, count in pairs]
        ),
    )
    with_log_z = [row for row in trusted if "log_z_miss" in row]
    add(
        "exact log Z off by {:.1g}",
        (abs(r["log_z_miss"]) for r in with_log_z if r["method"] == "exact"),
    )
    add(
        "sampled log Z off by {:.1f} errors",
        (abs(r["log_z_miss"]) / r["log_z_standard_error"] for r in with_log_z if r in sampled),
    )
    add(
        "the median by {:.1f}",
        (abs(r["log_z_miss"]) / r["log_z_standard_error"] for r in with_log_z if r in sampled),
        statistics.median,
    )
    print(f"{method}: {', '.join(facts)}")


def report(rows, methods):
    """Prints each model's line as soon as its runs are in."""
    print_header("Model", *methods)
    finished = []
    for runs in rows:
        finished += runs
        columns = ([row for row in runs if row["options"]["method"] == m] for m in methods)
        print_row(f"`{runs[0]['model']}`", *map(cell, columns))
    by_method = {m: [row for row in finished if row["options"]["method"] == m] for m in methods}
    print_row(
        "**Board**", *(f"**{board(r['error'] for r in runs):.2g}**" for runs in by_method.values())
    )
    print("\n* marked converged")
    for method, runs in by_method.items():
        summarise(method, runs)


def main():
    arguments = parse_arguments()
    paths = [path for folder in arguments.folders for path in model_paths(folder)]
    paths = [path for path in paths if name_of(path).startswith(tuple(arguments.only or [""]))]
    shared = {
        n: getattr(arguments, n) for n in ("time", "alpha", "beta", "chains", "memory", "device")
    }
    settings = [
        shared | {"method": m, "seed": s} for m, s in product(arguments.methods, arguments.seeds)
    ]
    results = measure_all(list(product(paths, settings)), arguments.jobs)

    def by_model():
        for _ in paths:
            runs = [next(results) for _ in settings]
            if arguments.save:
                arguments.save.parent.mkdir(parents=True, exist_ok=True)
                with arguments.save.open("a") as file:
                    file.writelines(json.dumps(row) + "\n" for row in runs)
            yield runs

    report(by_model(), arguments.methods)


if __name__ == "__main__":
    main()
