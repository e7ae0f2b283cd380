"""What the benchmark scripts share: finding models, running one, and the board."""

import math
import multiprocessing
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import torch

import dbcg_torch as dbcg
from dbcg_torch._cli.commands import read_reference
from dbcg_torch._examples import mean_hellinger
from dbcg_torch._formats.solutions import read_log_z
from dbcg_torch._formats.text.source import read_source

FLOOR = 1e-4


@dataclass
class Case:
    model: dbcg.Model
    evidence: dict
    truth: dict | None
    log_z: float | None

    @property
    def hidden(self):
        return [name for name in self.model.variables if name not in self.evidence]

    def error(self, marginals):
        return mean_hellinger(marginals, self.truth, self.hidden) if self.truth else None


def benchmark_path(folder):
    """A folder as given, or by its name under DBCG_BENCHMARKS."""
    for path in (Path(folder), Path(os.environ.get("DBCG_BENCHMARKS", "."), folder)):
        if path.is_dir():
            return path
    sys.exit(f"no folder {folder}; set DBCG_BENCHMARKS to the folder of benchmark models")


def model_paths(folder):
    paths = benchmark_path(folder).iterdir()
    return sorted(
        path for path in paths if path.name.removesuffix(".gz").endswith((".uai", ".bif"))
    )


def name_of(path):
    return Path(path.name.removesuffix(".gz")).stem


def load_case(path):
    model, stem = dbcg.load(path), str(path).removesuffix(".gz")

    def beside(*endings):
        names = (stem.removesuffix(".bif") + ending for ending in endings)
        return next(filter(os.path.exists, names), None)

    evidence, truth, log_z = (
        beside(".evid", ".evidence.json"),
        beside(".MAR", ".marginals.json"),
        beside(".PR"),
    )
    return Case(
        model,
        dbcg.load_evidence(evidence, model) if evidence else {},
        truth and read_reference(truth, model),
        log_z and read_log_z(read_source(log_z)),
    )


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 976.6
    )


def measure(path, options):
    """One run as plain data. A failed run has error 1."""
    warnings.simplefilter("ignore", dbcg.ConvergenceWarning)
    warnings.filterwarnings("ignore", ".* ignores the option")  # all methods get the same widths
    row = {"model": name_of(path), "options": options, "interpreter_mb": peak_megabytes()}
    started = time.perf_counter()
    case = load_case(path)
    loaded = time.perf_counter()
    try:
        result = dbcg.marginals(case.model, case.evidence, **options)
    except dbcg.Error as error:
        return row | {"error": 1.0, "failure": str(error)}
    row |= {
        "load_seconds": loaded - started,
        "seconds": time.perf_counter() - loaded,
        "peak_mb": peak_megabytes(),
        "error": case.error(result),
        "method": result.method,
        "converged": result.converged,
        "reasons": list(dict.fromkeys(each.reason for each in result.rounds if each.reason)),
        "chains": result.chains,
        "sweeps": result.sweeps,
        "planning_seconds": result.rounds[-1].planning_seconds if result.rounds else None,
        "first_estimate": next((r.seconds for r in result.rounds if r.marginals), None),
        "warning": result.warning,
        "curve": [(r.seconds, case.error(r.marginals)) for r in result.rounds if r.marginals],
    }
    if not case.truth:  # for comparing seeds with each other
        row["marginals"], row["errors"] = (
            torch.cat([numbers[v] for v in case.hidden]).tolist()
            for numbers in (result, result.standard_errors)
        )
    if case.truth and not result.exact:
        misses = torch.cat([result[v] - case.truth[v] for v in case.hidden]).abs()
        errors = torch.cat([result.standard_errors[v] for v in case.hidden])
        row["covered"] = float(
            (misses <= 3 * errors + 5e-7).double().mean()
        )  # published to 6 digits
        row["states"] = len(misses)
        row["error_over_bars"] = float(misses.norm() / errors.norm().clamp(min=1e-12))
    if case.log_z is not None and result.log_z is not None:
        row["log_z_miss"] = float(result.log_z) - case.log_z
        row["log_z_standard_error"] = float(result.log_z_standard_error or 0)
    return row


def measure_all(runs, jobs):
    """Each (path, options) in a process of its own, so that peak memory is that run's.

    With several jobs, each run gets one thread.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["common"])
    threads = torch.get_num_threads() if jobs == 1 else 1
    with ProcessPoolExecutor(
        jobs, context, torch.set_num_threads, (threads,), max_tasks_per_child=1
    ) as pool:
        yield from pool.map(measure, *zip(*runs, strict=True))


def board(errors):
    """The geometric mean of errors, each floored."""
    logs = [math.log(max(error, FLOOR)) for error in errors if error is not None]
    return math.exp(sum(logs) / len(logs)) if logs else math.nan


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print_row(*cells)
    print_row(*["---"] * len(cells))
