"""Candidate trees for a wide core: paths from opt_einsum optimisers, refined by annealing."""

import itertools
import random
from collections.abc import Iterator

import numpy as np

from ..._arrays import Ragged, integers
from ..costs import LOOP_SLOWDOWN, ROTATION_SECONDS, TREE_SECONDS_PER_TABLE, Costs
from ..elimination import Deadline, randoms
from ..loops.rotating import RotatingTree
from ..paths import MinFill, Path, numbered
from .tree import Core, Tree

_TEMPERATURES = 20
_FIRST_SWEEPS, _MOST_SWEEPS = 10, 160  # at each of them


def trials(
    core: Core, costs: Costs, rng: random.Random, past_deadline: Deadline
) -> Iterator[tuple[Tree, float]]:
    """Ever more trees, each with the seconds that it should have taken to find.

    No one start wins, so fresh ones take turns with the best so far, annealed ever more slowly.
    """
    inputs = list(map(frozenset, core.scopes))
    sizes = {variable: core.cardinalities[variable] for variable in core.network.variables.tolist()}
    best: list[Tree] = []
    for number in itertools.count():
        if number % 2 == 0:
            path = MinFill(rng, noise=2 * rng.random() * bool(number))(inputs, (), sizes)
            start, heat = Tree(core, numbered(path, len(inputs))), rng.uniform(0.15, 0.6)
        else:
            start, heat = best[0], rng.uniform(0.08, 0.3)
        sweeps = max(2, min(_FIRST_SWEEPS << number // 2, _MOST_SWEEPS) // LOOP_SLOWDOWN)
        tree = _annealed(start, costs, heat, sweeps, rng, past_deadline)
        best = [min([*best, start, tree], key=lambda candidate: candidate.seconds(costs, 1))]
        rotating = _TEMPERATURES * sweeps * ROTATION_SECONDS
        yield best[0], len(inputs) * (rotating + TREE_SECONDS_PER_TABLE)


def _annealed(
    tree: Tree, costs: Costs, heat: float, sweeps: int, rng: random.Random, past_deadline: Deadline
) -> Tree:
    scopes = Ragged.of([*tree.leaves, *tree.results])
    left, right = (integers([pair[side] for pair in tree.path]) for side in (0, 1))
    sizes = np.array(tree.core.cardinalities, float)
    rotating = RotatingTree(
        scopes.bounds, scopes.values, left, right, sizes, costs.moved_cell, costs.product
    )
    best = rotating.cost(), left.copy(), right.copy()
    for temperature in np.geomspace(heat, 0.02, _TEMPERATURES):
        rotating.sweep(sweeps, (1 - randoms(rng, 1021)) ** -temperature)
        if rotating.cost() < best[0]:
            best = rotating.cost(), left.copy(), right.copy()
        if past_deadline():
            break
    return Tree(tree.core, _path(best[1].tolist(), best[2].tolist()))


def _path(left: list[int], right: list[int]) -> Path:
    """The pairs with children before their parents. The last one given is the root."""
    leaves = len(left) + 1
    order = [len(left) - 1] if left else []
    for pair in order:
        order += [child - leaves for child in (left[pair], right[pair]) if child >= leaves]
    number = {leaves + pair: leaves + place for place, pair in enumerate(order[::-1])}
    return [
        tuple(number.get(child, child) for child in (left[pair], right[pair]))
        for pair in order[::-1]
    ]
