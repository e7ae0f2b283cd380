"""Runs a tree of large contractions as matrix products, forwards and backwards."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from ..._arrays import Ragged, index_on, integers, owners
from ..._planning.cell_maps import Views
from ..._planning.costs import Costs
from ..._planning.exact.tree import Pair, Scope, Tree
from ..._runtime.randomness import draw_indices
from ..beam import Beam
from ..levels import choose
from .arithmetic import Linear, Logarithmic, OutOfRange, Table, Tropical
from .reorder import reorder

T = TypeVar("T")

Poll = Callable[[float], None]  # told the share of the work done; may raise to stop

_FORWARD = 0.4  # the forward pass's share of the time


class Pairwise:
    """A tree on a device."""

    def __init__(self, tree: Tree, device: torch.device, costs: Costs) -> None:
        self._tree, self._shares, core = tree, tree.shares(costs), tree.core
        layouts = [core.strides(scope) for scope in core.scopes]
        self._sizes = integers([core.cells(leaf) for leaf in tree.leaves])
        self._cells = index_on(device, Views.whole(core.network).cells(Ragged.of(tree.leaves)))
        strides = integers([[layout.get(v, 0) for layout in layouts] for v in tree.sliced])
        self._slice_strides = [index_on(device, row[owners(self._sizes)]) for row in strides]

    def beliefs(self, values: Tensor, poll: Poll) -> tuple[Tensor, Tensor]:
        """log Z, (models,), and each table's marginal, (models, cells)."""
        log_z, beliefs = values.new_full(values.shape[:1], -math.inf), torch.zeros_like(values)
        for _, cells, slice_poll in self._slices(poll):
            part_log_z, part = self._safely(values[:, cells], _Pass.beliefs, slice_poll)
            total = torch.logaddexp(log_z, part_log_z)
            beliefs = beliefs * (log_z - total).exp()[:, None]
            beliefs = beliefs.index_add(1, cells, part * (part_log_z - total).exp()[:, None])
            log_z = total
        return log_z, beliefs

    def log_z(self, values: Tensor, poll: Poll) -> Tensor:
        parts = (
            self._safely(values[:, cells], lambda forward: forward.log_z, slice_poll)
            for _, cells, slice_poll in self._slices(poll)
        )
        return functools.reduce(torch.logaddexp, parts)

    def draw(
        self, values: Tensor, states: Tensor, generator: torch.Generator, poll: Poll
    ) -> Tensor:
        """Draws the tree's variables into `states`, (variables, models, draws). Returns log Z."""
        log_z = values.new_full(values.shape[:1], -math.inf)
        for assignment, cells, slice_poll in self._slices(poll):
            drawn = states.clone()
            for variable, state in assignment:
                drawn[variable] = state
            part_log_z = self._safely(
                values[:, cells], lambda p, d=drawn: p.draw(d, generator), slice_poll
            )
            log_z = torch.logaddexp(log_z, part_log_z)
            # Each draw keeps this slice with its share of the weight so far.
            coin = torch.rand(states.shape[1:], generator=generator, device=states.device)
            states.copy_(drawn.where(coin < (part_log_z - log_z).exp()[:, None], states))
        return log_z

    def best(self, values: Tensor, states: Tensor, poll: Poll) -> Tensor:
        """Writes the tree's k best states into (variables, models, k), and returns their scores.

        Those are the best that the rest of the model can make of them, and -inf for no state.
        """
        width, arithmetic = states.shape[2], Tropical()
        best = values.new_full(states.shape[1:], -math.inf)
        for assignment, cells, slice_poll in self._slices(poll):
            found, beam = states.clone(), Beam.of_one(values, width)
            for variable, state in assignment:
                found[variable] = state
            peaks = _Pass(
                self._tree,
                self._shares,
                arithmetic,
                arithmetic.leaves(values[:, cells], self._sizes),
                lambda done, p=slice_poll: p(min(done / _FORWARD, 1)),  # type: ignore[misc]
            ).draw(found, beam)
            best, places = torch.cat([best, peaks[:, None] - beam.regrets], 1).topk(width)
            states.copy_(torch.cat([states, found], 2).gather(2, places.expand_as(states)))
        return best

    def _slices(self, poll: Poll) -> Iterator[tuple[list[tuple[int, int]], Tensor, Poll]]:
        sliced, core = self._tree.sliced, self._tree.core
        joint_states = itertools.product(*(range(core.cardinalities[v]) for v in sliced))
        for done, states in enumerate(joint_states):

            def slice_poll(share: float, done: int = done) -> None:
                poll((done + share) / core.cells(sliced))

            shifts = (stride * s for stride, s in zip(self._slice_strides, states, strict=True))
            yield list(zip(sliced, states, strict=True)), sum(shifts, self._cells), slice_poll

    def _safely(self, values: Tensor, query: Callable[..., T], poll: Poll) -> T:
        try:
            return query(
                _Pass(
                    self._tree, self._shares, Linear(), Linear().leaves(values, self._sizes), poll
                )
            )
        except OutOfRange:
            pass  # leaving the handler frees the failed pass
        leaves = Logarithmic().leaves(values, self._sizes)
        return query(_Pass(self._tree, self._shares, Logarithmic(), leaves, poll))


class _Pass:
    """One forward pass, kept for one backward pass."""

    def __init__(
        self,
        tree: Tree,
        shares: list[float],
        arithmetic: Linear | Logarithmic,
        leaves: list[Table],
        poll: Poll,
    ) -> None:
        self._tree, self._arithmetic, self._leaves, self._poll = tree, arithmetic, leaves, poll
        self._shares = shares
        self._scopes = [*tree.leaves, *tree.results]
        self._operands: list[tuple[Table, Table]] = []
        tables = dict(enumerate(leaves))
        for result, pair in enumerate(tree.pairs, len(leaves)):
            poll(_FORWARD * shares[result - len(leaves)])
            small = self._matrices(tables.pop(pair.small), pair.small, pair, pair.summed, pair.left)
            large = self._matrices(
                tables.pop(pair.large), pair.large, pair, pair.summed, pair.right
            )
            self._operands.append((small, large))
            product = arithmetic.product(_transposed(small), large, pair.batch_last)
            tables[result] = self._flat(product, result, pair, pair.left, pair.right)
        (root,) = tables.values()
        self.log_z, self._one = arithmetic.log(root), arithmetic.one(root)

    def beliefs(self) -> tuple[Tensor, Tensor]:
        """A table's marginal is the table times the contraction of all the others."""
        product = self._arithmetic.product
        others = {len(self._scopes) - 1: self._one}
        for result, pair in reversed(list(enumerate(self._tree.pairs, len(self._leaves)))):
            self._poll(1 - (1 - _FORWARD) * self._shares[len(self._operands)])
            small, large = self._operands.pop()
            above = self._matrices(others.pop(result), result, pair, pair.left, pair.right)
            for_small = product(large, _transposed(above), pair.batch_last)
            del large
            others[pair.small] = self._flat(for_small, pair.small, pair, pair.summed, pair.left)
            for_large = product(small, above, pair.batch_last)
            del above, for_small
            others[pair.large] = self._flat(for_large, pair.large, pair, pair.summed, pair.right)
            del for_large
        parts = [self._arithmetic.normalised(t, others[i]) for i, t in enumerate(self._leaves)]
        return self.log_z, torch.cat(parts, 1)

    def draw(self, states: Tensor, generator: torch.Generator | Beam) -> Tensor:
        """Draws each product's summed variables from the slices at what is already drawn."""
        core = self._tree.core
        for pair, operands in zip(self._tree.pairs[::-1], self._operands[::-1], strict=True):
            self._poll(1)
            if not pair.summed:
                continue
            if isinstance(generator, Beam):
                logits = self._conditionals(pair, operands, states).flatten(0, 1).T
                joint = generator.choose(logits[None], states).view(states.shape[1:])
            elif not (pair.batch or pair.left or pair.right):  # often the widest sum
                weights = self._conditionals(pair, operands, states[..., :1])[:, 0]
                joint = draw_indices(weights, states.shape[2], generator)
            else:
                piece = max(1, 2**21 // (core.cells(pair.summed) * states.shape[1]))
                weights_of = functools.partial(self._conditionals, pair, operands)
                drawn = [choose(weights_of(some).mT, generator) for some in states.split(piece, 2)]
                joint = torch.cat(drawn, 1).long()
            for variable, stride in core.strides(pair.summed).items():
                states[variable] = joint // stride % core.cardinalities[variable]
        return self.log_z

    def _conditionals(self, pair: Pair, operands: tuple[Table, Table], states: Tensor) -> Tensor:
        """Of the summed variables, (models, draws, cells)."""
        models = torch.arange(states.shape[1], device=states.device)[:, None]
        batch, left, right = (
            sum(
                (states[v].long() * stride for v, stride in self._tree.core.strides(scope).items()),
                torch.zeros_like(states[0], dtype=torch.int64),
            )
            for scope in (pair.batch, pair.left, pair.right)
        )
        small, large = (
            table.holding(table.values[models, batch, :, column])
            for table, column in zip(operands, (left, right), strict=True)
        )
        return self._arithmetic.normalised(small, large)

    def _matrices(self, table: Table, node: int, pair: Pair, rows: Scope, columns: Scope) -> Table:
        """A node's flat table as (models, batch, rows, columns)."""
        core = self._tree.core
        target = pair.layout(rows, columns)
        values = reorder(table.values, self._scopes[node], target, core.cardinalities)
        matrix = core.cells(rows), core.cells(columns)
        if pair.batch_last:
            return table.holding(values.reshape(len(values), *matrix, -1).permute(0, 3, 1, 2))
        return table.holding(values.reshape(len(values), -1, *matrix))

    def _flat(self, table: Table, node: int, pair: Pair, rows: Scope, columns: Scope) -> Table:
        """The inverse of `_matrices`."""
        values = table.values.permute(0, 2, 3, 1) if pair.batch_last else table.values
        layout, sizes = pair.layout(rows, columns), self._tree.core.cardinalities
        return table.holding(reorder(values.flatten(1), layout, self._scopes[node], sizes))


def _transposed(table: Table) -> Table:
    return table.holding(table.values.mT)
