"""Contraction paths through opt_einsum's interface, and their elimination orders."""

import random
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from opt_einsum import paths

from .elimination import EliminationGraph, Limit, follow, min_fill
from .network import primal_graph

Inputs = Sequence[frozenset[int]]
Path = list[tuple[int, ...]]

_TRIAL_CELLS = 3e6  # a trial pays if the work it could shorten is this many cells a variable
_MOST_TRIALS = 4


class MinFill(paths.PathOptimizer):
    """Contracts bucket by bucket along a min-fill order."""

    def __init__(self, rng: random.Random, noise: float = 0.0) -> None:
        self._rng, self._noise = rng, noise

    def __call__(
        self, inputs: Inputs, output: Collection[int], sizes: Mapping[int, int], _limit: Any = None
    ) -> Path:
        graph = primal_graph(inputs)
        among = [variable for variable in graph if variable not in output]
        unbounded = Limit(sizes)  # type: ignore[arg-type]
        steps = min_fill(EliminationGraph(graph), unbounded, among, self._rng, self._noise)
        return paths.ssa_to_linear(bucket_path(inputs, [variable for variable, _ in steps]))


def bucket_path(inputs: Inputs, order: Iterable[int]) -> Path:
    """Bucket elimination as pairwise steps, smallest operands first. Results take new numbers."""
    scopes = dict(enumerate(inputs))
    holders = defaultdict(set)
    for operand, scope in scopes.items():
        for variable in scope:
            holders[variable].add(operand)
    path: Path = []

    def join(operands: Iterable[int]) -> int:
        result, *others = sorted(operands, key=lambda operand: (len(scopes[operand]), operand))
        for other in others:
            path.append((result, other))
            scope = scopes.pop(result) | scopes.pop(other)
            result = len(inputs) + len(path) - 1
            scopes[result] = scope
            for variable in scope:
                holders[variable] = holders[variable].difference(path[-1]) | {result}
        return result

    for variable in order:
        result = join(holders[variable])
        scopes[result] -= {variable}
    if scopes:
        join(scopes)
    return path


def numbered(path: Path, operands: int) -> Path:
    """An opt_einsum path with each result under a new number instead of a moving position."""
    live = list(range(operands))
    steps: Path = []
    for positions in path:
        result, *others = (live.pop(position) for position in sorted(positions, reverse=True))
        for other in others:
            steps.append((result, other))
            result = operands + len(steps) - 1
        live.append(result)
    return steps


def order_of(path: Path, inputs: Inputs, output: Collection[int]) -> list[int]:
    """The order in which an opt_einsum path sums out the variables."""
    holders = Counter(variable for scope in inputs for variable in scope)
    order = [variable for variable, count in holders.items() if count == 1]
    scopes = list(inputs)
    for left, right in numbered(path, len(inputs)):
        shared = scopes[left] & scopes[right]
        holders.subtract(shared)
        finished = [variable for variable in shared if holders[variable] == 1]
        order += finished
        scopes.append((scopes[left] | scopes[right]).difference(finished))
    return [variable for variable in order if variable not in output]


def cheapest_order(
    scopes: Iterable[Iterable[int]], known: list[int], limit: Limit, uses: float, rng: random.Random
) -> list[int]:
    """The cheapest order within `limit` for the variables of `known`, which is one such order.

    The search is as long as `uses` contractions can repay, so a cheap one gets none.
    """
    inputs = list(dict.fromkeys(map(frozenset, scopes)))
    graph = primal_graph(inputs)
    best, best_cost = known, limit.total(follow(graph, known))
    trials = min(int(best_cost * uses / (_TRIAL_CELLS * len(known))), _MOST_TRIALS)
    optimizers = [MinFill(rng, noise=trial / 2) for trial in range(trials)]
    if trials > 1 and max(map(len, graph.values())) < 100:  # greedy is quadratic at a hub
        optimizers.append(paths.greedy)
    output = frozenset(graph).difference(known)
    sizes = {variable: limit.cardinalities[variable] for variable in graph}
    for optimizer in optimizers:
        order = order_of(optimizer(inputs, output, sizes), inputs, output)
        steps = follow(graph, order)
        if all(limit.allows(*step) for step in steps) and limit.total(steps) < best_cost:
            best, best_cost = order, limit.total(steps)
    return best
