"""A long count as a hidden Markov model, whose links all share one table.

A hidden variable holds the count so far and the state of one input. So the links are matrices, and
a contraction stores two vectors for each input where a `Chain` stores a square.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._arrays import Array
from ..factors import FactorStack
from .factor import Automaton, WideFactor


class SharedChain:
    """It offers what a `Chain` does."""

    def __init__(
        self, factor: WideFactor, automaton: Automaton, ranks: Array, cardinalities: Array
    ) -> None:
        order = np.lexsort((ranks[factor._inputs], cardinalities[factor._inputs]))
        self._automaton, self._inputs = automaton, np.take_along_axis(factor._inputs, order, 1)
        self._columns, self._sizes = order[0], cardinalities[self._inputs[0]]
        self._counts = int(automaton.state_counts(self._columns, self._sizes)[-2])
        self.hidden_sizes = self._counts * self._sizes

    @property
    def cells(self) -> float:
        return float(2 * self.hidden_sizes.sum() + self.hidden_sizes[-1] ** 2)

    def middle_totals(self) -> Tensor:
        return self._totals(int(self._sizes[-1]))[None]

    def tables(self, first_hidden: int) -> list[FactorStack]:
        """That with the factor's values first."""
        hidden = first_hidden + np.arange(self._inputs.size).reshape(self._inputs.shape)
        values = self._automaton.log_values(self.middle_totals(), 1)
        sizes, first = self._sizes, values.new_zeros(int(self._sizes[0]))
        start = pad(first, (0, int(self.hidden_sizes[0]) - len(first)), value=-torch.inf)
        stacks = [FactorStack(hidden[:, -1:], values), FactorStack(hidden[:, :1], start)]
        for size in np.unique(sizes).tolist():
            holds = torch.eye(size, dtype=values.dtype, device=values.device).log()
            pairs = np.stack([hidden, self._inputs], 2)[:, sizes == size]
            stacks.append(FactorStack(pairs.reshape(-1, 2), holds.repeat(self._counts, 1)))
        links = np.stack([hidden[:, :-1], hidden[:, 1:]], 2)
        for size, later in np.unique(np.stack([sizes[:-1], sizes[1:]], 1), axis=0).tolist():
            counts = self._automaton.next_states(self._totals(size), self._counts)
            pairs = links[:, (sizes[:-1] == size) & (sizes[1:] == later)]
            stacks.append(FactorStack(pairs.reshape(-1, 2), counts.repeat_interleave(later, 1)))
        return stacks

    def _totals(self, size: int) -> Tensor:
        """Of each state of a hidden variable whose input has that size, (states, 1)."""
        terms = self._automaton.terms(self._columns[:1], size)
        return (self._automaton.state_terms(self._counts)[:, None] + terms).flatten(0, 1)
