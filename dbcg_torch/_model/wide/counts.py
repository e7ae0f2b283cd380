"""Factors on a sum: of the variables' state indices, or of whole numbers that their states have."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, Array, index_on
from ..._errors import InputError
from ..._runtime.transforms import as_array, eager, is_tracked, is_transformed
from ..factors import FactorStack
from ..tensors import as_floats, picked
from .factor import WideFactor

_LONGEST_PERIOD = 1000  # with so many states no automaton fits the memory anyway


class CountFactor(WideFactor):
    """A factor that scores the sum of its variables' state indices, over any number of them.

    It covers parity, at-most-k, OR, and a prior on an area. Its table is never written out. The
    tensor is kept, not copied, so gradients reach it.

    Args:
        scopes: The variables' indices: one scope, or a stack of shape (factors, arity).
        log_values: The score of each sum, from 0 to the largest. -inf is a hard zero. Its shape is
            (*batch, sums) for one scope. For a stack it is (*batch, factors, sums), and the factors
            share their scores if that axis has size 1, or if there is only the axis of the sums.

    Example:
        >>> exactly_one = torch.full((101,), -torch.inf).index_fill(0, torch.tensor([1]), 0)
        >>> model = dbcg.Model([2] * 100, [dbcg.CountFactor(range(100), exactly_one)])
        >>> dbcg.marginals(model)[7]
        tensor([0.9900, 0.0100])
    """

    _worths: Array | None = None  # (arity, most states): what each state adds, if not its index

    @eager
    def __init__(self, scopes: Any, log_values: Any) -> None:
        needs = "the scopes of a CountFactor are integers of shape (arity,) or (factors, arity)"
        try:
            indices = as_array(scopes) if isinstance(scopes, Tensor) else np.asarray(scopes)
        except ValueError:
            raise InputError(needs) from None
        if indices.ndim not in (1, 2) or (indices.size and indices.dtype.kind not in "iu"):
            raise InputError(needs)
        self._inputs, self._is_stack = np.atleast_2d(indices).astype(np.int64), indices.ndim == 2
        self._inputs.flags.writeable = False
        self.log_values = as_floats(log_values, "log_values")

    @property
    def scopes(self) -> Array:
        """As given, as an array."""
        return self._inputs if self._is_stack else self._inputs[0]

    def __repr__(self) -> str:
        return f"CountFactor(scopes={self.scopes.shape}, shape={tuple(self.log_values.shape)})"

    @property
    def _scores(self) -> Tensor:
        """(*batch, factors or 1, sums, the child's states or 1)"""
        values = self.log_values
        if self._child is not None:
            return values[None]
        return (values if self._is_stack and values.dim() > 1 else values.unsqueeze(-2))[..., None]

    @property
    def _batch_shape(self) -> torch.Size:
        return self._scores.shape[:-3]

    def _check(self, sizes: Array, what: str) -> None:
        shape = tuple(self.log_values.shape)
        if (np.sort(sizes) != np.sort(sizes[:1])).any():
            raise InputError(f"the scopes of {what} must all have the same cardinalities")
        sums = 1 + int((sizes[:1] - 1).sum() if self._worths is None else self._worths.max(1).sum())
        if not shape or self._scores.shape[-3] not in (1, len(sizes)):
            raise InputError(f"{what} has {len(sizes)} scopes but shape {shape}")
        if len(sizes) and self._scores.shape[-2] != sums:
            raise InputError(f"{what} needs a value for each sum from 0 to {sums - 1}, not {shape}")
        if not is_transformed(self.log_values) and len(sizes):
            peaks = self._scores.detach().amax((-2, -1))
            if not (peaks <= 1e20).all():
                raise InputError(f"{what} holds NaN, an infinite entry, or a log value above 1e20")
            if (peaks < IMPOSSIBLE).any():
                raise InputError(f"{what} is all zeros")

    def _automaton(self, merges: bool) -> "_Counter":
        upwards = _Counter(self, self._scores)
        if not merges or is_tracked(self.log_values):
            return upwards
        by_sum = self._scores.detach().movedim(-2, 0).flatten(1).cpu()
        kinds = by_sum.unique(dim=0, return_inverse=True)[1].numpy()
        upwards = replace(upwards, cycle=_shortest_cycle(kinds))
        downwards = _Counter(self, self._scores.flip(-2), _shortest_cycle(kinds[::-1]), True)
        return min(upwards, downwards, key=lambda counter: counter.most_states)

    def _on_totals(self, first: int) -> FactorStack:
        """Its scores as the unary tables of new variables, one for each of the stack."""
        return FactorStack(first + np.arange(len(self._inputs))[:, None], self._scores[..., 0])

    def _log_score(self, states: Tensor) -> Tensor:
        seen = states[..., index_on(states.device, self._inputs)]
        if self._worths is not None:
            worths = index_on(states.device, self._worths)
            seen = worths[torch.arange(len(worths), device=states.device), seen]
        factors, sums, children = self._scores.shape[-3:]
        rows = torch.arange(len(self._inputs), device=states.device) % max(factors, 1)
        child = 0 if self._child is None else states[..., self._child, None]
        places = (rows * sums + seen.sum(-1)) * children + child
        return picked(self._scores.flatten(-3), places)


class CountNode(CountFactor, public=False):
    """The conditional of a child that depends on a sum. `log_values` is (sums, its states)."""

    def __init__(self, parents: list[int], child: int, worths: Array, log_values: Any) -> None:
        super().__init__(parents, log_values)
        self._child, self._worths = child, worths

    def __repr__(self) -> str:
        return f"CountNode(parents={self._inputs.size}, child={self._child})"


def is_count(factor: WideFactor) -> bool:
    """Of the state indices themselves, and with no child."""
    return isinstance(factor, CountFactor) and not isinstance(factor, CountNode)


@dataclass(frozen=True, eq=False)
class _Counter:
    """Counts up, or else down from the largest sum. A state is the least count that behaves so."""

    factor: CountFactor
    scores: Tensor  # in the order of counting
    cycle: tuple[int, int] | None = None  # the count from which the scores repeat, and how often
    counts_down: bool = False

    @property
    def is_parity(self) -> bool:
        return self.cycle == (0, 2)

    @property
    def most_states(self) -> int:
        return sum(self.cycle) if self.cycle else self.scores.shape[-2]

    def terms(self, columns: Array, size: int) -> Tensor:
        given = self.factor._worths
        worths = np.arange(size)[None] if given is None else given[columns, :size]
        worths = worths.max(1, keepdims=True) - worths if self.counts_down else worths
        return index_on(self.scores.device, worths[..., None])

    def state_counts(self, columns: Array, sizes: Array) -> Array:
        worths = self.factor._worths
        largest = sizes - 1 if worths is None else worths[columns].max(1)
        return np.minimum(1 + np.cumsum(largest), self.most_states)

    def state_terms(self, count: int) -> Tensor:
        return torch.arange(count, device=self.scores.device)[:, None]

    def next_states(self, totals: Tensor, count: int) -> Tensor:
        if self.cycle:
            start, period = self.cycle
            totals = totals.minimum(start + (totals - start) % period)
        is_next = totals == torch.arange(count, device=totals.device)
        return self.scores.new_zeros(()).where(is_next, -torch.inf)

    def log_values(self, totals: Tensor, axes: int) -> Tensor:
        values = self.scores.index_select(-2, totals.flatten())
        child = values.shape[-1:] if self.factor._child is not None else ()
        return values.reshape((*values.shape[:-2], *totals.shape[1:-1], *child))


def _shortest_cycle(kinds: Array) -> tuple[int, int]:
    """The start and period that tell the fewest entries apart."""
    best = len(kinds) - 1, 1
    for period in range(1, min(len(kinds), _LONGEST_PERIOD)):
        if period >= sum(best):
            break
        breaks = np.flatnonzero(kinds[period:] != kinds[:-period])
        best = min(best, (int(breaks.max(initial=-1)) + 1, period), key=sum)
    return best
