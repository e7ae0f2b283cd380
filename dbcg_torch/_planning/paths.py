"""Contraction paths through opt_einsum's interface, and their elimination orders."""

import random
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from opt_einsum import paths

from .._arrays import Array, Ragged, distinct, flags, integers
from .._model.network import Network, primal_graph
from .elimination import NO_BOUND, Elimination, Limit, Steps

Inputs = Sequence[frozenset[int]]
Path = list[tuple[int, ...]]

_TRIAL_CELLS = 3e6  # a trial pays if the work it could shorten is this many cells a variable
_MOST_TRIALS = 4
_MOST_OPERANDS = 10_000  # opt_einsum's paths name operands by position, which is quadratic


class MinFill(paths.PathOptimizer):
    """Contracts bucket by bucket along a min-fill order."""

    def __init__(self, rng: random.Random, noise: float = 0.0) -> None:
        self._rng, self._noise = rng, noise

    def __call__(
        self, inputs: Inputs, output: Collection[int], sizes: Mapping[int, int], _limit: Any = None
    ) -> Path:
        labels = sorted({label for scope in inputs for label in scope})
        number = {label: place for place, label in enumerate(labels)}
        scopes = Ragged.of([number[label] for label in scope] for scope in inputs)
        among = integers([number[label] for label in labels if label not in output])
        graph = primal_graph(scopes, len(labels))
        remaining = Elimination(graph, integers([sizes[label] for label in labels]), among)
        order = remaining.min_fill(Limit(any_size=NO_BOUND), self._rng, self._noise)
        return paths.ssa_to_linear(bucket_path(inputs, [labels[place] for place in order]))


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
                holders[variable].difference_update(path[-1])
                holders[variable].add(result)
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
    network: Network, known: Array, conditioned: bool, limit: Limit, uses: float, rng: random.Random
) -> Array:
    """The cheapest order within `limit` for the variables of `known`, which is one such order.

    The search is as long as `uses` contractions can repay, so a cheap one gets none.
    """
    best = Steps(network, known, conditioned)
    trials = min(int(best.total * uses / (_TRIAL_CELLS * max(len(known), 1))), _MOST_TRIALS)
    scopes = network.scopes.take(distinct(network.tables_of.take(known).values))
    if not trials or len(scopes) > _MOST_OPERANDS:
        return known
    if conditioned:
        scopes = scopes.where(flags(len(network.cardinalities), known)[scopes.values])
    inputs = list(dict.fromkeys(map(frozenset, scopes.tolist())))
    optimizers = [MinFill(rng, noise=trial / 2) for trial in range(trials)]
    if trials > 1 and np.bincount(scopes.values).max() < 100:  # greedy is quadratic at a hub
        optimizers.append(paths.greedy)
    sizes = {v: int(network.cardinalities[v]) for v in distinct(scopes.values).tolist()}
    output = frozenset(sizes).difference(known.tolist())
    for optimizer in optimizers:
        order = order_of(optimizer(inputs, output, sizes), inputs, output)
        steps = Steps(network, integers(order), conditioned)
        if limit.allows(steps) and steps.total < best.total:
            best = steps
    return best.order
