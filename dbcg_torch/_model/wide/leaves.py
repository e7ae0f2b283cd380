"""Noisy nodes that nothing observed depends on. They change no other variable's distribution, so
inference leaves them out, and their own is worked out from their parents'.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._arrays import LOG_ZERO, Array, boundaries, index_on, owners, positions, ranges
from ..network import Network
from .noisy import NoisyMax


@dataclass(frozen=True, eq=False)
class Leaves:
    """A *column* is one level of one leaf, but for its top level. The log probability that the leaf
    stays at or below it is a sum of `terms`, one for the state of each parent, and its leak.
    """

    children: Array
    sizes: Array  # of the children
    levels: Array  # each child's states in turn, from the lowest
    cells: Array  # the same, among the states of all the variables
    variables: Array  # this and the next two are for each term
    states: Array  # among those of all the variables
    columns: Array
    terms: Tensor  # (*batch, terms), in float64; in a problem, the batch is its models or 1
    leaks: Tensor  # (*batch, columns)

    @classmethod
    def of(cls, factors: Sequence[NoisyMax], network: Network, device: torch.device) -> "Leaves":
        children = np.array([factor._child for factor in factors])
        sizes, batch = network.cardinalities[children], _batch_of(factors)
        parents = np.concatenate([factor._inputs[0] for factor in factors])
        leaf = owners([factor._inputs.size for factor in factors]).repeat(
            network.cardinalities[parents]
        )
        states = ranges(network.state_starts[parents], network.cardinalities[parents])
        columns = ranges(boundaries(sizes - 1)[leaf], sizes[leaf] - 1)
        states = states.repeat(sizes[leaf] - 1)
        values = [factor.log_values.detach().expand(*batch, -1, -1) for factor in factors]
        terms, leaks = (
            torch.cat([each[..., rows, :].flatten(-2) for each in values], -1).to(device).double()
            for rows in (slice(-1), slice(-1, None))
        )
        kept = np.flatnonzero((terms != 0).reshape(batch.numel(), -1).any(0).cpu().numpy())
        levels = np.concatenate([factor._levels for factor in factors])
        return cls(
            *(children, sizes, levels, network.state_starts[children].repeat(sizes) + levels),
            *(owners(network.cardinalities)[states[kept]], states[kept], columns[kept]),
            terms[..., index_on(device, kept)].clamp(min=LOG_ZERO),
            leaks.clamp(min=LOG_ZERO),
        )

    def flattened(self, batch: torch.Size, device: torch.device) -> "Leaves":
        def flat(values: Tensor) -> Tensor:
            shape = values.shape[:-1] if values.shape[:-1].numel() == 1 else batch
            return values.to(device).expand(*shape, -1).reshape(shape.numel(), values.shape[-1])

        return replace(self, terms=flat(self.terms), leaks=flat(self.leaks))

    def rows(self, rows: slice | Tensor) -> "Leaves":
        if len(self.leaks) == 1:
            return self
        return replace(self, terms=self.terms[rows], leaks=self.leaks[rows])

    def at_most(self, states: Tensor, first_states: Array) -> Tensor:
        """The probability of each column, (columns, models, draws).

        `states` is (variables, models, draws), and `first_states` numbers each variable's first.
        """
        device, (_, models, draws) = states.device, states.shape
        needed, place = np.unique(self.states, return_inverse=True)
        holders = np.searchsorted(first_states, needed, side="right") - 1
        wanted = index_on(device, needed - first_states[holders])[:, None, None]
        present = (states[index_on(device, holders)] == wanted).double()
        places = index_on(device, np.stack([self.columns, place]))
        shape = (self.leaks.shape[1], len(needed))
        sums = [
            torch.sparse_coo_tensor(places, terms, shape, check_invariants=False) @ some.flatten(1)
            for terms, some in zip(self.terms, present.chunk(len(self.terms), 1), strict=True)
        ]
        return (torch.cat(sums, 1).view(-1, models, draws) + self.leaks.T[..., None]).exp()

    def by_state(self, model: int, states: Array) -> Tensor:
        """One model's terms, (these states, columns). The states are sorted."""
        device, row = self.terms.device, np.searchsorted(states, self.states)
        kept = np.flatnonzero(np.append(states, -1)[row] == self.states)
        places = index_on(device, row[kept]), index_on(device, self.columns[kept])
        terms = self.terms[model % len(self.terms), index_on(device, kept)]
        return terms.new_zeros(len(states), self.leaks.shape[1]).index_put_(places, terms)

    def at_most_if_independent(self, marginals: Tensor) -> Tensor:
        """(models, columns), from the (models, states) marginals of independent parents."""
        device = marginals.device
        pairs, pair = np.unique(
            np.stack([self.columns, self.variables]), axis=1, return_inverse=True
        )
        changes = marginals[:, index_on(device, self.states)] * self.terms.expm1()
        means = changes.new_ones(len(changes), pairs.shape[1])
        means = means.index_add(1, index_on(device, pair.ravel()), changes).clamp(min=0)
        totals = self.leaks.expand(len(means), -1)
        return totals.index_add(1, index_on(device, pairs[0]), means.log()).exp()

    def probabilities(self, at_most: Tensor) -> Tensor:
        """From (..., columns) to those of the `cells`."""
        leaf, level, top = owners(self.sizes), positions(self.sizes), at_most.shape[-1]
        column = np.arange(len(leaf)) - leaf
        upper = np.where(level == self.sizes[leaf] - 1, top, column)
        lower = np.where(level == 0, top + 1, column - 1)
        ends = at_most.new_tensor([1, 0]).expand(*at_most.shape[:-1], 2)
        padded, device = torch.cat([at_most, ends], -1), at_most.device
        return (padded[..., index_on(device, upper)] - padded[..., index_on(device, lower)]).clamp(
            min=0
        )

    def drawn(self, states: Tensor, first_states: Array, generator: torch.Generator) -> Tensor:
        """(variables, models, draws) states, with the leaves drawn given their parents."""
        device, shape = states.device, (len(self.children), *states.shape[1:])
        uniform = torch.rand(shape, generator=generator, dtype=torch.float64, device=device)
        leaf = index_on(device, owners(self.sizes - 1))
        passed = (uniform[leaf] >= self.at_most(states, first_states)).long()
        places = index_on(device, boundaries(self.sizes)[:-1, None, None]).repeat(1, *shape[1:])
        chosen = index_on(device, self.levels)[places.index_add_(0, leaf, passed)]
        return states.index_copy(0, index_on(device, self.children), chosen.to(states.dtype))


def _batch_of(factors: Sequence[NoisyMax]) -> torch.Size:
    return torch.Size(np.broadcast_shapes(*{factor._batch_shape for factor in factors}))
