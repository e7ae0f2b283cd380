"""A wide factor as small tables, joined by hidden variables that hold its automaton's states.

Two chains read the inputs from either end, and meet in a table that has the factor's values. They
lie along one path, and a count's have a quarter of the cells that a single chain would.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._arrays import Array, integers
from ..factors import FactorStack
from .factor import Automaton, WideFactor


class _Link(NamedTuple):
    """One table. `inputs` are places in the order of reading, and the others places on the path."""

    states: tuple[int, ...]  # the hidden variables that it reads
    inputs: range
    output: int | None = None  # the one that it sets


class Chain:
    """The shapes of one wide factor's tables, which are made only when asked for.

    Each link reads `width` inputs. If that is all of them, the one table is the factor's own.
    """

    def __init__(
        self,
        factor: WideFactor,
        automaton: Automaton,
        ranks: Array,
        cardinalities: Array,
        width: int,
    ) -> None:
        self._factor, self._automaton = factor, automaton
        order = np.lexsort((ranks[factor._inputs], cardinalities[factor._inputs]))
        self._inputs, self._columns = np.take_along_axis(factor._inputs, order, 1), order[0]
        self._sizes = sizes = cardinalities[self._inputs[0]]
        runs = [
            range(at, min(at + width, len(sizes))) for at in range(0, len(sizes), max(width, 1))
        ]
        runs, middle = runs or [range(0)], len(runs) // 2
        forwards = automaton.state_counts(self._columns, sizes)
        backwards = automaton.state_counts(self._columns[::-1], sizes[::-1])[::-1]
        # Hidden variable i lies between runs i and i + 1.
        counts = [forwards[run[-1]] for run in runs[:middle]]
        self.hidden_sizes = integers(counts + [backwards[run[0]] for run in runs[middle + 1 :]])

        def hidden(*places: int) -> tuple[int, ...]:
            return tuple(place for place in places if 0 <= place < len(runs) - 1)

        self._middle = _Link(hidden(middle - 1, middle), runs[middle])
        self._links = [_Link(hidden(i - 1), runs[i], i) for i in range(middle)]
        self._links += [_Link(hidden(i), runs[i], i - 1) for i in range(middle + 1, len(runs))]

    @property
    def cells(self) -> float:
        """Of one factor of the stack, but for the child."""
        return sum(
            math.prod(map(float, self._shape(link))) for link in (self._middle, *self._links)
        )

    def middle_totals(self) -> Tensor:
        return self._totals([self._middle])

    def tables(self, first_hidden: int) -> list[FactorStack]:
        """The middle one first. Each factor of the stack has its hidden variables in one run."""
        child, totals = self._factor._child, self.middle_totals()
        scopes = self._scopes([self._middle], first_hidden)
        values = self._automaton.log_values(totals, scopes.shape[1])
        stacks = [FactorStack(scopes if child is None else np.append(scopes, child)[None], values)]
        by_shape = defaultdict(list)
        for link in self._links:
            by_shape[len(link.states), self._shape(link)].append(link)
        for (_, shape), links in by_shape.items():
            values = self._automaton.next_states(self._totals(links), shape[-1])
            stacks.append(FactorStack(self._scopes(links, first_hidden), values))
        return stacks

    def _shape(self, link: _Link) -> tuple[int, ...]:
        output = [] if link.output is None else [link.output]
        parts = (
            self.hidden_sizes[[*link.states]],
            self._sizes[link.inputs],
            self.hidden_sizes[output],
        )
        return tuple(np.concatenate(parts).tolist())

    def _scopes(self, links: Sequence[_Link], first_hidden: int) -> Array:
        firsts = first_hidden + len(self.hidden_sizes) * np.arange(len(self._inputs))[:, None, None]
        states = integers([link.states for link in links]) + firsts
        outputs = integers([[link.output] * (link.output is not None) for link in links]) + firsts
        inputs = self._inputs[:, integers([link.inputs for link in links])]
        return np.concatenate(np.concatenate([states, inputs, outputs], 2))

    def _totals(self, links: Sequence[_Link]) -> Tensor:
        """(*batch, links or 1, *the states of what they read, ·)"""
        automaton, first = self._automaton, links[0]
        terms = [
            automaton.state_terms(int(self.hidden_sizes[place]))[None] for place in first.states
        ]
        for offset, size in enumerate(self._sizes[first.inputs].tolist()):
            columns = self._columns[[link.inputs[offset] for link in links]]
            terms.append(automaton.terms(columns, size))
        totals = automaton.state_terms(1)  # of no terms
        for axes, term in enumerate(terms):
            spread = term.reshape(*term.shape[:-2], *[1] * axes, *term.shape[-2:])
            totals = totals.unsqueeze(-2) + spread
        return totals
