"""What all wide factors share: they depend on their inputs only through a sum of terms."""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array
from ..._errors import InputError
from ..._pickling.stored import Stored


class Automaton(Protocol):
    """Reads a wide factor's inputs in any order. Its state stands for the terms read so far.

    Terms and their totals have a last axis of the automaton's own. `columns` are places in a scope.
    """

    @property
    def is_parity(self) -> bool: ...

    def terms(self, columns: Array, size: int) -> Tensor:
        """Of each state of inputs with `size` states: (*batch, columns or 1, size, ·)."""

    def state_counts(self, columns: Array, sizes: Array) -> Array:
        """How many states it can be in after reading each of these inputs in turn."""

    def state_terms(self, count: int) -> Tensor:
        """The totals that its first states stand for, (count, ·)."""

    def next_states(self, totals: Tensor, count: int) -> Tensor:
        """The log probability of each of its first states, in place of the totals' last axis."""

    def log_values(self, totals: Tensor, axes: int) -> Tensor:
        """The factor's, (*batch, factors or 1, *so many axes, the child's states if it has one)."""


class WideFactor(Stored, public=False):
    """A stack of factors over `_inputs`, (factors, arity). A node's has a `_child` too."""

    log_values: Tensor
    _inputs: Array
    _child: int | None = None

    @property
    def _scopes(self) -> Array:
        """The inputs, and then the child."""
        return self._inputs if self._child is None else np.append(self._inputs, self._child)[None]

    @property
    def _batch_shape(self) -> torch.Size:
        raise NotImplementedError

    def _check(self, sizes: Array, what: str) -> None:
        """`sizes` has the cardinalities of the inputs."""

    def _automaton(self, merges: bool) -> Automaton:
        """Unless it `merges` states that behave alike, its totals tell all of them apart."""
        raise NotImplementedError

    def _log_score(self, states: Tensor) -> Tensor:
        """Of (..., variables) states, with a last axis for the stack."""
        raise NotImplementedError

    def _is_factorised(self, possible: Array) -> bool:
        """Whether it falls apart, given flags for the child's states that the evidence allows."""
        return False

    def _plain(self) -> dict[str, Any]:
        return {
            name: torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value
            for name, value in vars(self).items()
        }

    def _restore(self, plain: dict[str, Any]) -> None:
        for name, value in plain.items():
            is_array = isinstance(value, Tensor) and name != "log_values"
            vars(self)[name] = value.cpu().numpy() if is_array else value


def check_scopes(factor: WideFactor, cardinalities: Array, what: str) -> None:
    inputs = factor._inputs
    if ((inputs < 0) | (inputs >= len(cardinalities))).any():
        raise InputError(f"{what} names a variable outside 0 to {len(cardinalities) - 1}")
    ordered = np.sort(inputs)
    if (ordered[:, 1:] == ordered[:, :-1]).any():
        raise InputError(f"{what} repeats a variable")
