"""Noisy-MAX nodes, of which a noisy-OR is the case with two levels."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, LOG_ZERO, Array, boundaries, index_on, integers
from ..tensors import picked
from .factor import WideFactor


class NoisyMax(WideFactor, public=False):
    """Each parent, and a leak, pushes the child to some level, and it takes the highest.

    So the log probability that it stays at or below a level is a sum. `log_values` has the terms,
    (*batch, rows, levels - 1), with a row for each state of each parent and a last one for the
    leak. `levels` has the child's state at each level, from the lowest.
    """

    def __init__(
        self, parents: Array, sizes: Array, child: int, levels: Array, log_values: Tensor
    ) -> None:
        self._inputs, self._child, self._levels = parents[None], child, levels
        self._first_rows, self.log_values = boundaries(sizes)[:-1], log_values

    @classmethod
    def of(
        cls, scope: Sequence[int], sizes: Sequence[int], levels: Array, effects: Array
    ) -> "NoisyMax":
        """The child is last in the scope. `effects` has each row's probability of each level."""
        above = np.cumsum(effects[:, :0:-1], 1)[:, ::-1].copy()
        above[np.cumsum(effects[:, :-1], 1) == 0] = 1  # whatever the rounding of the others
        terms = log_at_most(torch.from_numpy(above))
        return cls(integers(scope[:-1]), integers(sizes[:-1]), scope[-1], levels.copy(), terms)

    def __repr__(self) -> str:
        return f"NoisyMax(parents={self._inputs.size}, child={self._child})"

    def _moved(self, offset: int) -> "NoisyMax":
        """The same node over later variables."""
        assert self._child is not None
        moved = copy.copy(self)
        moved._inputs, moved._child = self._inputs + offset, self._child + offset
        return moved

    @property
    def _batch_shape(self) -> torch.Size:
        return self.log_values.shape[:-2]

    def _automaton(self, merges: bool) -> "_Maximiser":
        dtype = torch.promote_types(self.log_values.dtype, torch.float32)
        return _Maximiser(self, self.log_values.to(dtype).clamp(min=LOG_ZERO))

    def _log_score(self, states: Tensor) -> Tensor:
        maximiser, device = self._automaton(merges=False), states.device
        rows = states[..., index_on(device, self._inputs[0])] + index_on(device, self._first_rows)
        totals = [picked(terms, rows).sum(-1) for terms in maximiser.all_terms.unbind(-1)]
        values = maximiser.log_values(torch.stack(totals, -1), -1)
        return picked(values, states[..., self._child, None])

    def _is_factorised(self, possible: Array) -> bool:
        return not possible[self._levels[1:]].any()


class _Maximiser:
    """Its state is the highest level so far."""

    is_parity = False

    def __init__(self, factor: NoisyMax, all_terms: Tensor) -> None:
        self._factor, self.all_terms = factor, all_terms

    def terms(self, columns: Array, size: int) -> Tensor:
        rows = self._factor._first_rows[columns, None] + np.arange(size)
        return self.all_terms[..., index_on(self.all_terms.device, rows), :]

    def state_counts(self, columns: Array, sizes: Array) -> Array:
        return np.full(len(columns), len(self._factor._levels))

    def state_terms(self, count: int) -> Tensor:
        return self.all_terms.new_full((count, self.all_terms.shape[-1]), LOG_ZERO).tril(-1)

    def next_states(self, totals: Tensor, count: int) -> Tensor:
        at_most = torch.nn.functional.pad(totals, (0, 1))
        below = torch.nn.functional.pad(totals, (1, 0), value=LOG_ZERO)
        possible = (below < at_most) & (at_most > IMPOSSIBLE)
        gap = (below - at_most).where(possible, -1)  # which keeps the gradient finite
        return (at_most + (-gap.expm1()).log()).where(possible, -torch.inf)

    def log_values(self, totals: Tensor, axes: int) -> Tensor:
        leak, levels = self.all_terms[..., -1, :], self._factor._levels
        leak = leak.reshape(*leak.shape[:-1], *[1] * (axes + 1), leak.shape[-1])
        by_level = self.next_states(totals + leak, len(levels))
        return by_level[..., index_on(totals.device, np.argsort(levels))]


def log_at_most(above: Tensor) -> Tensor:
    """From the probabilities of passing a level, with a finite gradient where that is certain."""
    certain = above >= 1
    return (-above.masked_fill(certain, 0)).log1p().masked_fill(certain, -torch.inf)
