"""Plans an exact contraction, searching for as long as that can pay."""

import bisect
import importlib
import itertools
import math
import random
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .elimination import EliminationGraph, Limit, Step, min_fill
from .network import CellMap, Network, merge_nested
from .paths import MinFill, bucket_path, numbered
from .stage import Reduction, plan_reduction
from .tree import Tree

_SMALL_STEP = 2**12  # cells; larger steps are faster as matrix products
_WIDEST = 2**64  # no search brings a step of this many cells within reach
_LARGEST_SEARCH = 6000  # tables
_SECONDS_PER_SMALL_CELL = 4e-8, 2.5e-7  # for each model, and once
_BYTES_PER_SMALL_CELL = 60, 150
_PLANNING_SECONDS = 2e-4  # for each table, before any search
# What one table adds to each kind of trial.
_MIN_FILL_SECONDS, _GREEDY_SECONDS, _ANNEAL_SECONDS = 1e-4, 6e-4, 1.5e-3
_IMPORTING = threading.Lock()


@dataclass(frozen=True)
class Allowance:
    seconds: float  # for the search and the contraction together
    searching: float  # the seconds of which the search takes a share
    memory: float
    models: int
    timed: bool  # whether the search reads the clock, or counts its trials and so is repeatable


@dataclass(frozen=True, eq=False)
class ExactPlan:
    """Small steps run level by level; the wide core that they leave runs as a tree."""

    reduction: Reduction
    core_map: CellMap
    tree: Tree


@dataclass(frozen=True, eq=False)
class ExactCost:
    seconds: float
    bytes: float
    whole_seconds: float  # these two without slicing
    whole_bytes: float
    plan: ExactPlan | None  # None unless it fits the allowance
    lower_bound: bool = False  # no complete order was found, so the figures are too low


def plan_exact(network: Network, allowance: Allowance, rng: random.Random) -> ExactCost:
    started = time.monotonic()
    sizes = network.cardinalities
    graph = EliminationGraph(network.graph)
    small = Limit(sizes, cells=_SMALL_STEP)
    # Steps that add at most one edge are as good as free; a search could not place them better.
    safe = list(min_fill(graph, small, max_fill=1))
    cheap = list(min_fill(graph, small))
    wide = list(min_fill(graph, Limit(sizes, width=64, cells=_WIDEST)))
    if graph.neighbours:
        figures = _WIDEST * 1e-9, _WIDEST * 8.0
        return ExactCost(*figures, *figures, plan=None, lower_bound=True)

    steps = safe + cheap
    loads = _loads(network, steps)
    rough = _small_seconds(loads[-1], allowance), small.total(wide) * 2e-9
    if allowance.seconds < rough[0] + min(rough[1], _PLANNING_SECONDS * len(network.scopes)):
        # There is no time even to compile the plan, and so to cost it properly.
        size = _for_batch(loads[-1], allowance, _BYTES_PER_SMALL_CELL) + 8 * small.total(wide)
        return ExactCost(sum(rough), size, sum(rough), size, plan=None)

    # Small steps take memory too, and cannot be sliced, so the tree takes over any excess.
    room = allowance.memory / _for_batch(1, allowance, _BYTES_PER_SMALL_CELL)
    fitting = max(0, bisect.bisect(loads, room / 3 if wide or loads[-1] > room else room) - 1)
    safe, wide = safe[:fitting], steps[fitting:] + wide
    cost = _Split(network, steps[:fitting], allowance).along([variable for variable, _ in wide])
    tables = len(network.scopes) - len(sizes) - len(safe)
    first_round = 0.3 + 1.5 * _ANNEAL_SECONDS * tables
    cheap_enough = cost.plan and cost.seconds < min(first_round, allowance.seconds)
    no_time = _patience(cost, allowance) < 0.3 + 8 * _MIN_FILL_SECONDS * tables
    if not wide or tables > _LARGEST_SEARCH or cheap_enough or no_time:
        return _within(cost, allowance.seconds)

    split = _Split(network, safe, allowance)
    spent = 0.0
    for tree, effort in _trials(split.core, rng):
        spent = time.monotonic() - started if allowance.timed else spent + effort
        found = split.cost(tree)
        cost = min(cost, found, key=lambda c: c.seconds if c.plan else 1e9 * c.whole_seconds)
        if spent + _ANNEAL_SECONDS * tables / 2 > _patience(cost, allowance):
            break
    return _within(cost, allowance.seconds - spent)


def _patience(cost: ExactCost, allowance: Allowance) -> float:
    """The seconds that a search deserves: many when it is close, few when it is hopeless."""
    overshoot = cost.whole_seconds / allowance.seconds
    overshoot *= 1 if cost.plan else math.sqrt(max(1, cost.whole_bytes / allowance.memory))
    share = 0.5 if overshoot < 2 else 0.3 if overshoot < 16 else 0.2 if overshoot < 2**18 else 0
    return min(share * allowance.searching, cost.seconds if cost.plan else math.inf)


def _within(cost: ExactCost, seconds: float) -> ExactCost:
    return cost if cost.seconds <= seconds else replace(cost, plan=None)


def _loads(network: Network, steps: list[Step]) -> list[float]:
    """The cells up to each small step. One with many operands counts for more."""
    place = {variable: number for number, (variable, _) in enumerate(steps)}
    operands = Counter(
        min([place.get(variable, len(steps)) for variable in scope], default=len(steps))
        for scope in (*network.scopes, *(clique for _, clique in steps))
    )
    size = Limit(network.cardinalities).size
    weighted = (size(*step) * max(1, operands[number] / 4) for number, step in enumerate(steps))
    return list(itertools.accumulate(weighted, initial=float(network.size)))


def _for_batch(cells: float, allowance: Allowance, rates: tuple[float, float]) -> float:
    return cells * (rates[0] * allowance.models + rates[1])


def _small_seconds(cells: float, allowance: Allowance) -> float:
    """Beyond a few million cells the index arrays leave the cache, and take twice as long."""
    return _for_batch(cells + 1.3 * max(0, cells - 4e6), allowance, _SECONDS_PER_SMALL_CELL)


class _Split:
    """Some small steps, and the core that they leave."""

    def __init__(self, network: Network, steps: list[Step], allowance: Allowance) -> None:
        self._allowance = allowance
        cells = _loads(network, steps)[-1]
        self._bytes = _for_batch(cells, allowance, _BYTES_PER_SMALL_CELL)
        self._seconds = _small_seconds(cells, allowance)
        self._reduction = plan_reduction(network, [variable for variable, _ in steps])
        left = self._reduction.network
        core, cell_map = merge_nested(left, np.arange(left.size), left.size, keep_unaries=False)
        # A product sums only shared variables, so a variable in one table gets a partner of ones.
        lonely = [(v,) for v, tables in core.tables_of.items() if len(tables) == 1]
        self.core = Network(core.cardinalities, [*core.scopes, *lonely])
        self._core_map = CellMap(cell_map.source, cell_map.target, left.size, self.core.size)

    def along(self, order: list[int]) -> ExactCost:
        inputs = list(map(frozenset, self.core.scopes))
        return self.cost(Tree(self.core, bucket_path(inputs, order)))

    def cost(self, whole: Tree) -> ExactCost:
        allowance, models = self._allowance, self._allowance.models
        room = allowance.memory - self._bytes
        tree = whole.sliced_to_fit(room, allowance.seconds, models) if room > 0 else whole
        plan = ExactPlan(self._reduction, self._core_map, tree)
        return ExactCost(
            self._seconds + tree.seconds(models),
            self._bytes + tree.bytes(models),
            self._seconds + whole.seconds(models),
            self._bytes + whole.bytes(models),
            plan if tree.bytes(models) <= room else None,
        )


def _trials(core: Network, rng: random.Random) -> Iterator[tuple[Tree, float]]:
    """Ever more trees, each with the seconds that it should have taken to find.

    No one heuristic wins, so starts come from min-fill and from greedy pairing. The best of each
    kind is refined by cotengra's simulated annealing, and so, more often, is the best of all.
    """
    cotengra = _import_cotengra()
    inputs = list(map(frozenset, core.scopes))
    sizes = {variable: core.cardinalities[variable] for variable in core.variables}
    labelled = (
        [tuple(map(cotengra.get_symbol, scope)) for scope in core.scopes],
        (),
        {cotengra.get_symbol(variable): size for variable, size in sizes.items()},
    )

    def seconds(tree: Tree) -> float:
        return tree.seconds(1)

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

    best: list[Tree] = []
    while True:
        for start, count, effort in (
            (by_min_fill, 8, _MIN_FILL_SECONDS),
            (by_greedy, max(1, min(4, 800 // len(inputs))), _GREEDY_SECONDS),
        ):
            starts = []
            for _ in range(count):
                starts.append(start())
                yield starts[-1], effort * len(inputs)
            fresh = min(starts, key=seconds)
            if not best or seconds(fresh) < 32 * seconds(best[0]):
                fresh = refined(fresh)
                best = [min([*best, fresh], key=seconds)]
                yield fresh, _ANNEAL_SECONDS * len(inputs)
        for _ in range(3):
            best = [min([*best, refined(best[0])], key=seconds)]
            yield best[0], _ANNEAL_SECONDS * len(inputs)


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
