"""Checks a partition that the user gave."""

from collections import Counter

import numpy as np

from ...._arrays import Array, Ragged, integers
from ...._contraction.simplifier import Simplifier
from ...._errors import InputError
from ...._model.model import Model
from ...._model.names import quoted
from ...._model.network import Network
from ...._planning.elimination import Elimination, Limit, Steps, induced
from ...._planning.partition.partitioner import Partitioning
from ...._settings import Partition


def checked_partitioning(
    model: Model, simplifier: Simplifier, partition: Partition, widths: tuple[int, int, int]
) -> Partitioning:
    """Variables that the evidence fixes may be listed or not. Hidden ones are blocks of one."""
    parts = [
        list(map(model._names.index, part)) for part in (partition.collapsed, *partition.blocks)
    ]
    parts += [[v] for v in simplifier.variables.tolist() if v >= len(model.cardinalities)]
    listed = Counter(variable for part in parts for variable in part)
    if twice := [model.variables[v] for v, count in listed.items() if count > 1]:
        raise InputError(f"the partition lists {quoted(twice)} more than once")
    renumbered = {old: new for new, old in enumerate(simplifier.variables.tolist())}
    if missing := [model.variables[v] for v in renumbered if v not in listed]:
        raise InputError(f"the partition leaves out {quoted(missing)}")
    collapsed, *blocks = (
        integers([renumbered[v] for v in part if v in renumbered]) for part in parts
    )

    def order(network: Network, part: Array, conditioned: bool, width: int, what: str) -> Array:
        """The user's own order if it is narrow enough, or else min-fill's."""
        if (conditioned and len(part) == 1) or Limit(width).allows(
            Steps(network, part, conditioned)
        ):
            return part
        inside = np.sort(part) if conditioned else np.arange(len(network.cardinalities))
        graph, sizes = induced(network.neighbours, inside), network.cardinalities[inside]
        found = inside[
            Elimination(graph, sizes, np.searchsorted(inside, part)).min_fill(Limit(width))
        ]
        if len(found) < len(part):
            members = quoted([model.variables[v] for v in simplifier.variables[part]], 6)
            raise InputError(what.format(members, width))
        return found

    alpha, beta, gamma = widths
    if len(collapsed) and not alpha:
        raise InputError("the partition collapses variables, which alpha = 0 and 'sbg' do not")
    network = simplifier.network
    collapsed = order(
        network, collapsed, False, alpha, "the collapsed set ({}) is wider than alpha = {}"
    )
    steps = Steps(network, collapsed, False)
    left = steps.remainder()
    edges = len(steps.separators.values) + len(left.neighbours.values) // 2
    if (added := edges - len(network.neighbours.values) // 2) > gamma:
        raise InputError(f"collapsing adds {added} edges, more than gamma = {gamma}")
    what = "a block ({}) is wider than beta = {}"
    return Partitioning(
        collapsed,
        [Ragged.of(order(left, block, True, beta, what) for block in blocks if len(block))],
    )
