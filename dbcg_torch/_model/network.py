"""The shape of a model, as arrays."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Ragged, boundaries, distinct, flags


class Totals(NamedTuple):
    """Variables that always equal the sum of their members' states, though no table says so.

    Each is in its unary table alone, which has the scores of a count.
    """

    variables: Array
    members: Ragged

    def among(self, kept: Array) -> "Totals":
        """Numbered as those variables are. The others have one state, and so add nothing."""
        members = self.members.where(np.isin(self.members.values, kept))
        values = np.searchsorted(kept, members.values)
        return Totals(np.searchsorted(kept, self.variables), Ragged(values, members.bounds))


@dataclass(frozen=True, eq=False)
class Network:
    """Tables in one vector of `size` cells, each with its last variable fastest.

    Tables with one start share their cells. A network that `merge_nested` returns begins with one
    unary table for each of its variables, then a table over no variable. Beliefs over its first
    cells are therefore the marginals.
    """

    cardinalities: Array
    scopes: Ragged
    starts: Array
    size: int
    labels: Array | None = None  # each state's number before some were pruned, if any were
    totals: Totals | None = None

    @property
    def arrays(self) -> tuple[Array, ...]:
        """All that tells it from another."""
        members = (self.totals.members.values, self.totals.members.bounds) if self.totals else ()
        return self.cardinalities, self.scopes.values, self.scopes.bounds, self.starts, *members

    @functools.cached_property
    def gibbs_cells(self) -> int:
        """The work of a sweep of plain Gibbs, which no narrowing reduces."""
        return int(self.cardinalities[self.scopes.values].sum()) + 1

    @functools.cached_property
    def sizes(self) -> Array:
        """The cells of each table."""
        return products(self.scopes, self.cardinalities)

    @functools.cached_property
    def strides(self) -> Array:
        """Of each element of `scopes.values`."""
        return strides_of(self.scopes, self.cardinalities)

    @functools.cached_property
    def stored_sizes(self) -> Array:
        """The vector of cells as consecutive runs, one for each distinct table."""
        return np.diff(distinct(self.starts), append=self.size)

    @functools.cached_property
    def state_starts(self) -> Array:
        return boundaries(self.cardinalities)

    @functools.cached_property
    def tables_of(self) -> Ragged:
        return Ragged.grouped(self.scopes.values, self.scopes.owners, len(self.cardinalities))

    @functools.cached_property
    def variables(self) -> Array:
        """Those in some table. Collapsing leaves gaps in the numbering."""
        return np.flatnonzero(np.bincount(self.scopes.values))

    @functools.cached_property
    def free(self) -> Array:
        """The `variables` that are not totals."""
        return (
            np.setdiff1d(self.variables, self.totals.variables) if self.totals else self.variables
        )

    @functools.cached_property
    def free_cells(self) -> Array:
        """Flags the cells of their unary tables."""
        is_free = np.repeat(np.isin(self.variables, self.free), self.cardinalities[self.variables])
        return flags(self.size, np.flatnonzero(is_free))

    @property
    def constant(self) -> int:
        """The cell of the table over no variable."""
        return int(self.starts[len(self.variables)])

    @functools.cached_property
    def neighbours(self) -> Ragged:
        """The primal graph."""
        return primal_graph(self.scopes, len(self.cardinalities))


def primal_graph(scopes: Ragged, variables: int) -> Ragged:
    wide = scopes.take(np.flatnonzero(scopes.lengths > 1))
    others = wide.take(wide.owners)
    members = np.repeat(wide.values, others.lengths)
    apart = members != others.values
    return Ragged.grouped(members[apart], others.values[apart], variables)


def products(scopes: Ragged, cardinalities: Array) -> Array:
    result, filled = np.ones(len(scopes), np.int64), scopes.lengths > 0
    if filled.any():
        result[filled] = np.multiply.reduceat(
            cardinalities[scopes.values], scopes.bounds[:-1][filled]
        )
    return result


def strides_of(scopes: Ragged, cardinalities: Array) -> Array:
    strides = np.ones(len(scopes.values), np.int64)
    firsts, places = scopes.bounds[:-1], scopes.bounds[1:] - 1
    while (inner := places > firsts).any():
        firsts, places = firsts[inner], places[inner]
        strides[places - 1] = strides[places] * cardinalities[scopes.values[places]]
        places = places - 1
    return strides
