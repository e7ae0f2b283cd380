"""Candidate trees for a wide core, from opt_einsum optimisers."""

import importlib
import random
import sys
import threading
from collections.abc import Iterator
from typing import Any

from .costs import TRIAL_SECONDS_PER_TABLE, Costs
from .paths import MinFill, numbered
from .tree import Core, Tree

_IMPORTING = threading.Lock()


def trials(core: Core, costs: Costs, rng: random.Random) -> Iterator[tuple[Tree, float]]:
    """Ever more trees, each with the seconds that it should have taken to find.

    No one heuristic wins, so starts come from min-fill and from greedy pairing. The best of each
    kind is refined by cotengra's simulated annealing, and so, more often, is the best of all.
    """
    cotengra = _import_cotengra()
    inputs = list(map(frozenset, core.scopes))
    sizes = {variable: core.cardinalities[variable] for variable in core.network.variables.tolist()}
    labelled = (
        [tuple(map(cotengra.get_symbol, scope)) for scope in core.scopes],
        (),
        {cotengra.get_symbol(variable): size for variable, size in sizes.items()},
    )

    def seconds(tree: Tree) -> float:
        return tree.seconds(costs, 1)

    def by_min_fill() -> Tree:
        path = MinFill(rng, noise=2 * rng.random())(inputs, (), sizes)
        return Tree(core, numbered(path, len(inputs)))

    def by_greedy() -> Tree:
        optimizer = cotengra.RandomGreedyOptimizer(
            max_repeats=1, seed=rng.getrandbits(32), accel=False, parallel=False
        )
        return Tree(core, numbered(optimizer(*labelled), len(inputs)))

    def refined(tree: Tree) -> Tree:
        annealer = cotengra.ContractionTree.from_path(*labelled, ssa_path=tree.path)
        annealer.simulated_anneal_(
            tstart=rng.uniform(0.3, 1.0),
            tsteps=20,
            numiter=5,
            minimize="combo-64",
            seed=rng.getrandbits(32),
        )
        return Tree(core, list(annealer.get_ssa_path()))

    annealing = TRIAL_SECONDS_PER_TABLE["anneal"] * len(inputs)
    best: list[Tree] = []
    while True:
        for start, count, effort in (
            (by_min_fill, 8, TRIAL_SECONDS_PER_TABLE["min-fill"]),
            (by_greedy, max(1, min(4, 800 // len(inputs))), TRIAL_SECONDS_PER_TABLE["greedy"]),
        ):
            starts = []
            for _ in range(count):
                starts.append(start())
                yield starts[-1], effort * len(inputs)
            fresh = min(starts, key=seconds)
            if not best or seconds(fresh) < 32 * seconds(best[0]):
                fresh = refined(fresh)
                best = [min([*best, fresh], key=seconds)]
                yield fresh, annealing
        for _ in range(3):
            best = [min([*best, refined(best[0])], key=seconds)]
            yield best[0], annealing


def _import_cotengra() -> Any:
    """Late, since it is slow, and without its accelerator, which is under the AGPL."""
    with _IMPORTING:
        hiding = "cotengrust" not in sys.modules
        if hiding:
            sys.modules["cotengrust"] = None  # type: ignore[assignment]
        try:
            return importlib.import_module("cotengra")
        finally:
            if hiding:
                del sys.modules["cotengrust"]
