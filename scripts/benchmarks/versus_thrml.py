"""Against thrml (block Gibbs in JAX) on the grids: updates a second, and error at equal time."""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import torch
from common import benchmark_path, load_case, print_header, print_row
from thrml import Block, SamplingSchedule, SpinNode, sample_states
from thrml.models import IsingEBM, IsingSamplingProgram

import dbcg_torch as dbcg

CHAINS = 256
GRIDS = ("uai2014/Grids_15", "paper/Grids_16", "paper/Grids_17", "paper/Grids_18")
# Sweeps between recorded states. The larger one all but frees thrml from its estimator.
THINNINGS = (1, 10)
SWEEPS_A_CALL = 100


def as_ising(model):
    """Fields, edges and couplings over spins ±1."""
    fields, edges, couplings = np.zeros(len(model.variables)), [], []
    spins = np.array([-1.0, 1.0])
    for factor in model.factors:
        table = factor.log_values.numpy()
        if len(factor.scope) == 1:
            fields[factor.scope] += spins @ table / 2
        else:
            fields[list(factor.scope)] += spins @ table.sum(1) / 4, spins @ table.sum(0) / 4
            edges.append(factor.scope)
            couplings.append(spins @ table @ spins / 4)
    return fields, edges, couplings


def run_thrml(case, seconds, thinning):
    """Two colours, all chains under one jit. Compilation is not timed."""
    fields, edges, couplings = as_ising(case.model)
    nodes = [SpinNode() for _ in fields]
    pairs = [(nodes[a], nodes[b]) for a, b in edges]
    ebm = IsingEBM(nodes, pairs, jnp.array(fields), jnp.array(couplings), jnp.array(1.0))
    colours = list(map(sorted, networkx.bipartite.sets(networkx.Graph(edges))))
    blocks = [Block([nodes[v] for v in colour]) for colour in colours]
    program = IsingSamplingProgram(ebm, blocks, [])
    schedule = SamplingSchedule(thinning, SWEEPS_A_CALL // thinning, thinning)

    @jax.jit
    @jax.vmap
    def advance(key, state):
        samples = sample_states(key, program, schedule, state, [], blocks)
        return [s[-1] for s in samples], jnp.concatenate([s.mean(0) for s in samples])

    def keys(number):
        return jax.random.split(jax.random.key(number), CHAINS)

    state = [jax.random.bernoulli(keys(0)[i], 0.5, (CHAINS, len(c))) for i, c in enumerate(colours)]
    jax.block_until_ready(advance(keys(1), state))
    means, started = [], time.perf_counter()
    while time.perf_counter() - started < seconds:
        state, mean = advance(keys(2 + len(means)), state)
        means.append(np.asarray(mean).mean(0, np.float64))
    rate = len(means) * SWEEPS_A_CALL * CHAINS * len(nodes) / (time.perf_counter() - started)
    up = np.mean(means[len(means) // 5 :], 0).clip(0, 1)
    order = colours[0] + colours[1]
    marginals = {str(v): torch.tensor([1 - p, p]) for v, p in zip(order, up, strict=True)}
    return rate, case.error(marginals)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time", type=float, default=4.0)
    seconds = parser.parse_args().time
    warnings.simplefilter("ignore", dbcg.ConvergenceWarning)
    print_header(
        "Model",
        "thrml, M updates/s",
        "`gibbs`, M updates/s",
        "thrml error",
        "`gibbs`",
        "`annealed`",
    )
    for grid in GRIDS:
        folder, name = grid.split("/")
        case = load_case(benchmark_path(folder) / f"{name}.uai")
        rates, errors = zip(*(run_thrml(case, seconds, n) for n in THINNINGS), strict=True)
        gibbs = dbcg.marginals(case.model, method="gibbs", chains=CHAINS, time=seconds, seed=0)
        annealed = dbcg.marginals(case.model, method="annealed", time=seconds, seed=0)
        ours = gibbs.sweeps * CHAINS * len(gibbs) / gibbs.seconds
        shown = (f"{error:.2g}" for error in (min(errors), case.error(gibbs), case.error(annealed)))
        print_row(f"`{name}`", f"{max(rates) / 1e6:.0f}", f"{ours / 1e6:.0f}", *shown)
