"""Elimination orders: finding one by min-fill, and following one."""

import functools
import math
import random
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Ragged, flags, integers
from .._model.network import Network
from .loops.buckets import Buckets
from .loops.greedy import Greedy

Deadline = Callable[[], bool]  # says that the time for planning is up

NO_BOUND = 2**62
_WIDEST = 64  # every variable has two states or more, so no wider table could be held
_BETWEEN_LOOKS = 2000  # eliminations between two looks at the clock
_TIE = 1e-3  # the weight of a vertex's degree beside its fill


def never() -> bool:
    return False


@dataclass(frozen=True)
class Limit:
    """Bounds one elimination: the paper's α or β, and the cells of the table that it sums."""

    width: int = _WIDEST
    cells: float = math.inf
    any_size: int = 0  # with so few neighbours, a table of any size is allowed

    def allows(self, steps: "Steps") -> bool:
        widths = steps.separators.lengths
        fits = (widths <= self.width) & (steps.cells <= self.cells)
        return bool((fits | (widths <= self.any_size)).all())


class Elimination:
    """A graph from which vertices go, in one or several greedy runs."""

    def __init__(self, neighbours: Ragged, cardinalities: Array, among: Array) -> None:
        """Only the vertices `among` may go."""
        self._greedy = Greedy(neighbours.bounds, neighbours.values, np.log(cardinalities))
        self._bias = np.where(flags(len(cardinalities), among), 0, np.inf)
        self._ones = np.ones(len(cardinalities))

    @property
    def order(self) -> Array:
        return np.array(self._greedy.order[: self._greedy.count])

    def cut_by(self, priority: Array, largest_block: int) -> None:
        """From now on, being stuck leaves out a well-connected vertex of low priority."""
        self._greedy.cut_by(priority, largest_block)

    def min_fill(
        self,
        limit: Limit,
        rng: random.Random | None = None,
        noise: float = 0.0,
        most_fill: int = NO_BOUND,
        past_deadline: Deadline = never,
    ) -> Array:
        """Eliminates for as long as the limit allows some vertex, and returns those that went.

        `rng` breaks ties, and scales each vertex's fill by up to 1 + `noise`.
        """
        before = self._greedy.count
        luck = randoms(rng, len(self._ones)) if rng else 0
        self._aim(limit, self._ones + noise * luck, _TIE, _TIE * luck)
        while self._greedy.run(_BETWEEN_LOOKS, most_fill, NO_BOUND) and not past_deadline():
            pass
        return self.order[before:]

    def take_best(self, limit: Limit, scale: float, bias: Array, count: int, edges: int) -> Array:
        """Up to `count` of least `scale × fill + bias`, while all have added at most `edges`."""
        before = self._greedy.count
        self._aim(limit, scale * self._ones, 0, bias)
        self._greedy.run(count, NO_BOUND, edges)
        return self.order[before:]

    def _aim(self, limit: Limit, scale: Array, tie: float, bias: Array | float) -> None:
        bounds = min(limit.width, _WIDEST), math.log(limit.cells), limit.any_size
        self._greedy.aim(*bounds, scale, tie, self._bias + bias)


class Steps:
    """What following `order` takes. Other variables are `conditioned` on, or else stay."""

    def __init__(
        self, network: Network, order: Array, conditioned: bool, skipped: Array | None = None
    ) -> None:
        self.network, self.order = network, integers(order)
        skipped = np.zeros(len(network.scopes), bool) if skipped is None else skipped
        self.buckets = Buckets(network, self.order, conditioned, skipped.view(np.uint8))

    def field(self, name: str) -> Array:
        """One of the arrays of `Buckets`."""
        return np.asarray(getattr(self.buckets, name))

    @functools.cached_property
    def separators(self) -> Ragged:
        bounds = self.field("separator_bounds")
        return Ragged(self.field("separators")[: bounds[-1]], bounds)

    @functools.cached_property
    def cells(self) -> Array:
        """Of the table that each step sums, as floats."""
        return self.field("separator_cells") * self.network.cardinalities[self.order]

    @property
    def total(self) -> float:
        return float(self.cells.sum())

    def remainder(self) -> Network:
        """The scopes that are left, without cells."""
        scopes, sizes = self.network.scopes, self.network.cardinalities
        untouched = scopes.sums(flags(len(sizes), self.order)[scopes.values]) == 0
        roots = self.separators.take(np.flatnonzero(self.field("parent") < 0))
        left = Ragged.joined([scopes.take(np.flatnonzero(untouched)), roots])
        return Network(sizes, left, np.zeros(len(left), np.int64), 0)

    def trees(self) -> Ragged:
        """The variables of each connected piece, in an order as good as the given one."""
        order = np.asarray(self.buckets.postorder())
        roots = flags(len(self.network.cardinalities), self.order[self.field("parent") < 0])
        return Ragged(order, np.concatenate([[0], np.flatnonzero(roots[order]) + 1]))


def induced(neighbours: Ragged, vertices: Array) -> Ragged:
    """The subgraph on sorted `vertices`, numbered by their places."""
    place = np.full(len(neighbours), -1)
    place[vertices] = np.arange(len(vertices))
    rows = neighbours.take(vertices)
    return Ragged(place[rows.values], rows.bounds).where(place[rows.values] >= 0)


def randoms(rng: random.Random, count: int) -> Array:
    return np.random.default_rng(rng.getrandbits(64)).random(count)
