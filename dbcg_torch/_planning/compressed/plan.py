"""Two sweeps across a network in different directions, and what they cost."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._model.network import Network
from .drawing import drawn
from .graph import Graph
from .steps import Steps
from .sweep import swept

# On a CPU, there and back. The clock corrects these once it has timed a sweep.
STEP_SECONDS = 1.5e-4  # of calls, whatever the bond and the batch
_CELL_SECONDS, _PRODUCT_SECONDS = 5e-8, 4e-10
_EDGE_SECONDS = 1e-4  # to plan
_SHIFT = 0.4  # of a step, to move the centre by one site
_LEAST_BOND = 10
_WIDER = 2  # times; a longer line loses more to rounding, so it is no fair check


class Cost(NamedTuple):
    """Of a sweep there and back."""

    calls: float  # seconds
    arithmetic: float  # seconds for each model
    bytes: float  # for each model

    def seconds(self, models: int) -> float:
        return self.calls + models * self.arithmetic


@dataclass(frozen=True, eq=False)
class CompressedPlan:
    directions: tuple[Steps, Steps]
    crossings: int  # how far the graph is from planar

    def cost(self, bond: int) -> Cost:
        """In the dearer direction."""
        return Cost(*np.max([_cost(*each, bond) for each in self._sizes], 0).tolist())

    @functools.cached_property
    def _sizes(self) -> list[tuple[Steps, Array]]:
        """For each step, the joint states and the sums of the states, before it and after."""
        found = []
        for plan in self.directions:
            shapes = [(form.shape(form.before), form.shape(form.after)) for form in plan.forms]
            sizes = np.array([[*map(math.prod, pair), *map(sum, pair)] for pair in shapes], float)
            found.append((plan, sizes.reshape(-1, 4)[[step.form for step in plan.steps]].T))
        return found


def plan_compressed(network: Network, most_crossings: float) -> CompressedPlan | None:
    """The second direction is across the first, or else against it."""
    graph = Graph.of(network)
    drawing = drawn(graph.neighbours)
    along, across = drawing.points.T
    if (first := swept(graph, drawing, along.tolist(), most_crossings)) is None:
        return None
    steps = Steps.of(first, network)
    limit = min(most_crossings, _WIDER * first.crossings + steps.width)
    second = swept(graph, drawing, across.tolist(), limit, _WIDER * steps.width)
    second = second or swept(graph, drawing, (-along).tolist(), most_crossings)
    if second is None:
        return None
    crossings = max(first.crossings, second.crossings, surplus_edges(network))
    return CompressedPlan((steps, Steps.of(second, network)), crossings)


def surplus_edges(network: Network) -> int:
    """Beyond those that a planar graph can have. Each has a crossing at least."""
    arities = network.scopes.lengths
    nodes = len(network.cardinalities) + int((arities > 2).sum())
    return max(0, _edges(network) - 3 * nodes)


def least_bond(network: Network) -> int:
    """A smaller one seldom settles. It must hold one variable's states, with some to spare."""
    sizes = network.cardinalities
    return int(max(_LEAST_BOND, 1.25 * np.median(sizes) if len(sizes) else 0))


def least_seconds(network: Network, models: int, bond: int) -> float:
    """For planning, and for a sweep in each direction."""
    steps = len(network.cardinalities) + surplus_edges(network)
    cells = bond**2 * np.square(network.cardinalities, dtype=float).sum()
    return (
        _EDGE_SECONDS * _edges(network) + 2 * STEP_SECONDS * steps + _CELL_SECONDS * models * cells
    )


def _edges(network: Network) -> int:
    arities = network.scopes.lengths
    return int((arities == 2).sum() + arities[arities > 2].sum())


def _cost(plan: Steps, sizes: Array, bond: int) -> Cost:
    before, after, _, stored = sizes
    cells, more = bond**2 * np.maximum(before, after), 1 + plan.shifts / max(len(plan.steps), 1)
    products = cells * (bond + np.minimum(before, after))
    steps = 1 + _SHIFT * (more - 1)
    return Cost(
        steps * STEP_SECONDS * len(plan.steps),
        steps * (_CELL_SECONDS * cells + _PRODUCT_SECONDS * products).sum(),
        8 * (more * bond**2 * stored.sum() + 8 * (cells + before * after).max(initial=1)),
    )
