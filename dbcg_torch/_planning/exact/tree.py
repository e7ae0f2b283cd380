"""A tree of pairwise contractions, each a batch of matrix products, and its cost."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..._arrays import Ragged, boundaries, integers
from ..._model.network import Network, products
from ..costs import Costs
from ..paths import Path

Scope = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Core:
    """The few wide tables that small steps leave, as plain lists for the search."""

    cardinalities: Sequence[int]
    scopes: Sequence[Scope]

    def cells(self, scope: Iterable[int]) -> int:
        return math.prod(map(self.cardinalities.__getitem__, scope))

    def strides(self, scope: Sequence[int]) -> dict[int, int]:
        strides, stride = {}, 1
        for variable in reversed(scope):
            strides[variable] = stride
            stride *= self.cardinalities[variable]
        return strides

    @functools.cached_property
    def network(self) -> Network:
        sizes, scopes = integers(self.cardinalities), Ragged.of(self.scopes)
        starts = boundaries(products(scopes, sizes))
        return Network(sizes, scopes, starts[:-1], int(starts[-1]))


class Pair(NamedTuple):
    """result[batch, left, right] = Σ small[batch, summed, left] × large[batch, summed, right]"""

    small: int
    large: int
    batch: Scope
    summed: Scope
    left: Scope
    right: Scope
    batch_last: bool  # many tiny products run faster elementwise, with the batch innermost

    def layout(self, first: Scope, second: Scope) -> Scope:
        return first + second + self.batch if self.batch_last else self.batch + first + second


@dataclass(frozen=True, eq=False)
class Tree:
    """Contracts all tables of `core`, once for each joint state of the `sliced` variables.

    Every variable must be in two tables or more.
    """

    core: Core
    path: Path
    sliced: Scope = ()

    @functools.cached_property
    def leaves(self) -> list[Scope]:
        return [tuple(v for v in scope if v not in self.sliced) for scope in self.core.scopes]

    @functools.cached_property
    def pairs(self) -> list[Pair]:
        cells = self.core.cells
        scopes = list(self.leaves)
        holders = Counter(variable for scope in scopes for variable in scope)
        pairs = []
        for operands in self.path:
            small, large = sorted(operands, key=lambda operand: cells(scopes[operand]))
            shared = set(scopes[small]).intersection(scopes[large])
            holders.subtract(shared)
            # Variables keep their order in the larger operand, whose copy then has long runs.
            batch = tuple(v for v in scopes[large] if v in shared and holders[v] > 1)
            summed = tuple(v for v in scopes[large] if v in shared and holders[v] == 1)
            left = tuple(v for v in scopes[small] if v not in shared)
            right = tuple(v for v in scopes[large] if v not in shared)
            batch_last = cells(summed + left + right) <= min(cells(batch), 256)
            pairs.append(Pair(small, large, batch, summed, left, right, batch_last))
            scopes.append(pairs[-1].layout(left, right))
        return pairs

    @functools.cached_property
    def results(self) -> list[Scope]:
        return [pair.layout(pair.left, pair.right) for pair in self.pairs]

    @functools.cached_property
    def _sizes(self) -> list[float]:
        return [self._size(scope) for scope in (*self.leaves, *self.results)]

    def _size(self, scope: Scope) -> float:
        return float(min(self.core.cells(scope), 10**100))

    @functools.cached_property
    def work(self) -> list[tuple[float, float]]:
        """For each pair, the cells that it moves and the terms that it multiplies."""
        return [
            (
                self._sizes[pair.small] + self._sizes[pair.large],
                self._size(pair.batch + pair.summed + pair.left + pair.right),
            )
            for pair in self.pairs
        ]

    def seconds(self, costs: Costs, models: int) -> float:
        return self._size(self.sliced) * sum(costs.pair(*work, models) for work in self.work)

    def shares(self, costs: Costs) -> list[float]:
        """The share of a pass that comes before each pair, and then 1."""
        before = list(itertools.accumulate((costs.pair(*w, 1) for w in self.work), initial=0.0))
        return [seconds / (before[-1] or 1) for seconds in before]

    @property
    def bytes(self) -> float:
        """For one model. Operands are kept for the backward pass, and a step has temporaries."""
        return 8 * (1.15 * sum(self._sizes) + 3 * max(self._sizes))

    def sliced_to_fit(self, memory: float, seconds: float, costs: Costs) -> "Tree":
        """Slices until the tree fits in `memory`, or stops once it takes more than `seconds`."""
        tree = self
        while tree.bytes > memory and tree.seconds(costs, 1) <= seconds:
            held: dict[int, float] = {}
            for scope in tree.results:
                for variable in scope:
                    held[variable] = held.get(variable, 0.0) + tree._size(scope)
            if not held:
                break
            total = sum(tree._sizes)

            def gain(v: int, held: dict[int, float] = held, total: float = total) -> float:
                """Memory saved for each factor by which the number of slices grows."""
                size = self.core.cardinalities[v]
                return -math.log1p(-held[v] * (1 - 1 / size) / total) / math.log(size)

            tree = Tree(self.core, self.path, (*tree.sliced, max(held, key=gain)))
        return tree
