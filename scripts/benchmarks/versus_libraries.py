"""Against pyAgrum and pgmpy: seconds to all exact marginals, or the samplers' error at equal time.

    python scripts/benchmarks/versus_libraries.py exact networks paper

Every run has one thread and a process of its own. Building a library's model is not timed.
Where a library has several algorithms, the best on each model is shown.
"""

import argparse
import logging
import math
import multiprocessing
import resource
import signal
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pyagrum as gum
import torch
from common import load_case, model_paths, name_of, print_header, print_row
from pgmpy.factors.discrete import DiscreteFactor, State, TabularCPD
from pgmpy.inference import BeliefPropagation, VariableElimination
from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork
from pgmpy.sampling import BayesianModelSampling

import dbcg_torch as dbcg

MEMORY = 9e9


def tables_of(case, bayesian, directed):
    """Sizes, (scope, table) pairs and evidence, by index.

    A sampler that needs a Bayesian network gets each Markov factor as an observed child.
    """
    model = case.model
    sizes = list(model.cardinalities)
    evidence = {
        model.variables.index(v): model.states(v).index(s) for v, s in case.evidence.items()
    }
    tables = [(list(factor.scope), factor.log_values.exp().numpy()) for factor in model.factors]
    if bayesian:
        return sizes, [(s, t / t.sum(-1, keepdims=True)) for s, t in tables], evidence
    if not directed:
        merged = {}
        for scope, table in tables:
            key = tuple(sorted(scope))
            merged[key] = merged.get(key, 1) * table.transpose(np.argsort(scope))
        return sizes, [(list(scope), table) for scope, table in merged.items()], evidence
    families = [([v], np.full(size, 1 / size)) for v, size in enumerate(sizes)]
    for scope, table in tables:
        evidence[len(sizes)] = 1
        families.append(
            ([*scope, len(sizes)], np.stack([1 - table / table.max(), table / table.max()], -1))
        )
        sizes.append(2)
    return sizes, families, evidence


def with_pyagrum(engine, case, bayesian, seconds):
    exact = engine == "exact"
    directed = bayesian or not exact
    sizes, tables, evidence = tables_of(case, bayesian, directed)
    network = gum.BayesNet() if directed else gum.MarkovRandomField()
    for variable, size in enumerate(sizes):
        network.add(gum.RangeVariable(f"v{variable}", "", 0, size - 1))
    for scope, table in tables:
        if directed:
            for parent in scope[:-1]:
                network.addArc(parent, scope[-1])
        target = network.cpt(scope[-1]) if directed else network.addFactor([f"v{v}" for v in scope])
        axes = [scope.index(int(name[1:])) for name in reversed(target.names)]
        target.fillWith(table.transpose(axes).ravel().tolist())

    def run():
        if exact:
            inference = (gum.LazyPropagation if directed else gum.ShaferShenoyMRFInference)(network)
        else:
            inference = getattr(gum, engine)(network)
            inference.setMaxTime(seconds)
            inference.setMaxIter(2**31 - 1)
            inference.setEpsilon(1e-300)
            inference.setMinEpsilonRate(1e-300)
        inference.setEvidence(evidence)
        inference.makeInference()
        return {v: inference.posterior(i).toarray() for i, v in hidden(case)}

    return run


def with_pgmpy(engine, case, bayesian, seconds):
    directed = bayesian or engine is BayesianModelSampling
    sizes, tables, evidence = tables_of(case, bayesian, directed)
    network = DiscreteBayesianNetwork() if directed else DiscreteMarkovNetwork()
    network.add_nodes_from(f"v{v}" for v in range(len(sizes)))
    for scope, table in tables:
        *parents, child = names = [f"v{v}" for v in scope]
        if directed:
            network.add_edges_from((parent, child) for parent in parents)
            columns = table.reshape(-1, table.shape[-1]).T
            network.add_cpds(TabularCPD(child, len(columns), columns, parents, table.shape[:-1]))
        else:
            network.add_edges_from((a, b) for a in names for b in names if a < b)
            network.add_factors(DiscreteFactor(names, table.shape, table))
    evidence = {f"v{v}": state for v, state in evidence.items()}

    def exact():
        inference = engine(network)
        query = partial(inference.query, evidence=evidence, show_progress=False)
        return {v: query([f"v{i}"]).normalize(inplace=False).values for i, v in hidden(case)}

    def weighted():
        started, sampler, size = time.perf_counter(), engine(network), 500
        counts = {v: np.zeros(sizes[i]) for i, v in hidden(case)}
        while size:
            before = time.perf_counter()
            given = [State(*pair) for pair in evidence.items()]
            frame = sampler.likelihood_weighted_sample(given, size, show_progress=False, n_jobs=1)
            for i, v in hidden(case):
                counts[v] += np.bincount(frame[f"v{i}"].astype(int), frame["_weight"], sizes[i])
            room = (started + seconds - time.perf_counter()) / (time.perf_counter() - before)
            size = int(size * min(room, 8)) if room > 0.5 else 0
        return {v: count / count.sum() for v, count in counts.items()}

    return weighted if engine is BayesianModelSampling else exact


def with_dbcg(method, case, _bayesian, seconds):
    return partial(dbcg.marginals, case.model, case.evidence, method=method, time=seconds, seed=0)


def hidden(case):
    return [(i, v) for i, v in enumerate(case.model.variables) if v not in case.evidence]


CONTENDERS = {
    "exact": {
        "dbcg_torch": [partial(with_dbcg, "exact")],
        "pyAgrum": [partial(with_pyagrum, "exact")],
        "pgmpy": [partial(with_pgmpy, e) for e in (VariableElimination, BeliefPropagation)],
    },
    "sampled": {
        "`annealed`": [partial(with_dbcg, "annealed")],
        "pyAgrum": [
            partial(with_pyagrum, f"{e}Sampling") for e in ("Weighted", "Gibbs", "LoopyImportance")
        ],
        "pgmpy": [partial(with_pgmpy, BayesianModelSampling)],
    },
}


def attempt(prepare, path, seconds, limit, outcome):
    warnings.simplefilter("ignore")
    logging.disable()
    torch.set_num_threads(1)
    gum.setNumberOfThreads(1)
    resource.setrlimit(resource.RLIMIT_DATA, (int(MEMORY), int(MEMORY)))
    case = load_case(path)
    try:
        run = prepare(case, ".bif" in path.name, seconds)
        signal.setitimer(signal.ITIMER_REAL, limit)  # its default action ends the process
        started = time.perf_counter()
        marginals = run()
        outcome[0] = time.perf_counter() - started
        outcome[1] = case.error({v: torch.as_tensor(marginals[v]) for v in case.hidden})
    except Exception as error:  # a peer's failure is a result
        print(f"{name_of(path)}, {prepare.args[0]}: {error!r:.100}", file=sys.stderr)


def score(task, prepare, path, seconds):
    """Seconds to a right answer, or the error; infinite if there was no answer."""
    context = multiprocessing.get_context("forkserver")
    outcome = context.Array("d", [math.nan, math.nan], lock=False)
    limit = seconds if task == "exact" else 2 * seconds
    process = context.Process(target=attempt, args=(prepare, path, seconds, limit, outcome))
    process.start()
    process.join()
    taken, error = outcome
    if task == "exact":
        return taken if error < 1e-4 else math.inf
    return math.inf if math.isnan(error) else error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=CONTENDERS)
    parser.add_argument("folders", nargs="+")
    parser.add_argument("--time", type=float, default=20.0)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    multiprocessing.set_forkserver_preload(
        ["common", "pyagrum", "pgmpy.inference", "pgmpy.sampling"]
    )
    task, paths = arguments.task, [path for f in arguments.folders for path in model_paths(f)]
    print_header("Model", *CONTENDERS[task])
    with ThreadPoolExecutor(arguments.jobs) as pool:
        submit = partial(pool.submit, score, task, seconds=arguments.time)
        runs = [
            [[submit(way, path) for way in ways] for ways in CONTENDERS[task].values()]
            for path in paths
        ]
        for path, by_library in zip(paths, runs, strict=True):
            best = (min(run.result() for run in runs) for runs in by_library)
            print_row(f"`{name_of(path)}`", *(f"{x:.2g}" if x < math.inf else "none" for x in best))
