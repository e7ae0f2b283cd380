"""Maximal blocks that each leave out different variables.

A disjoint partition freezes whatever a constraint ties to another block. Cycling through blocks
that overlap does not, and the measured dependence says which variables are safest to leave out.
"""

import random
from collections.abc import Sequence

import numpy as np

from ..._arrays import Array, Ragged, flags
from ..._model.network import Network
from ..elimination import Deadline, Elimination, Limit, Steps, induced
from .blocks import MAX_BLOCK
from .dependence import Dependence

_NOISE = 0.3  # on the log of each variable's priority
_PATCH = 256  # variables in a block of a large model; it mixes as well, and stays in the cache
_CUTS = 3  # after so many, what is still left out goes one variable at a time


def overlapping_pass(
    network: Network,
    beta: Limit,
    dependence: Dependence,
    earlier: Sequence[Ragged],
    rng: random.Random,
    past_deadline: Deadline,
) -> Ragged:
    """Blocks that hold as many variables as the limit allows, then the same for those left out.

    Min-fill finds them: whenever it is stuck, it leaves out a well-connected variable of low
    priority. Only the graph and the dependence steer it, so it takes time linear in the model.
    """
    priority, sizes = _priorities(network, dependence, earlier, rng), network.cardinalities
    left = network.variables
    largest = MAX_BLOCK if len(left) <= MAX_BLOCK else _PATCH
    parts: list[Ragged] = []
    while len(left) and len(parts) < _CUTS and not past_deadline():
        remaining = Elimination(
            induced(network.neighbours, left), sizes[left], np.arange(len(left))
        )
        remaining.cut_by(priority[left], largest)
        kept = remaining.min_fill(beta, rng, past_deadline=past_deadline)
        parts.append(_largest_first(_retraced(network, left[kept], beta, past_deadline).trees()))
        left = left[~flags(len(left), kept)]
    return Ragged.joined([*parts, Ragged.singles(left)])


def _retraced(network: Network, order: Array, beta: Limit, past_deadline: Deadline) -> Steps:
    """With the cut variables gone from the start, min-fill may find a cheaper order."""
    inside, first = np.sort(order), Steps(network, order, True)
    graph = induced(network.neighbours, inside)
    again = Elimination(graph, network.cardinalities[inside], np.arange(len(inside)))
    if len(found := again.min_fill(beta, past_deadline=past_deadline)) < len(order):
        return first
    return min(first, Steps(network, inside[found], True), key=lambda steps: steps.total)


def _largest_first(blocks: Ragged) -> Ragged:
    return blocks.take(np.argsort(-blocks.lengths, kind="stable"))


def _priorities(
    network: Network, dependence: Dependence, earlier: Sequence[Ragged], rng: random.Random
) -> Array:
    """High for variables that depend strongly on others, or that earlier passes left out."""
    count = dependence.variables
    left_out = np.ones(count)
    for blocks in earlier:
        left_out[blocks.values] += (blocks.lengths < blocks.lengths.max() / 8)[blocks.owners]
    measured = dependence.among(network.variables)
    strength = np.bincount(measured.pairs.ravel(), np.tile(measured.values, 2) ** 2, count)
    strength = strength / (strength[network.variables].mean() + 1e-12)
    noise = np.random.default_rng(rng.getrandbits(64)).lognormal(0, _NOISE, count)
    return np.sqrt(left_out * (0.1 + strength) * noise)
