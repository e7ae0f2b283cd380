"""A Markov or Bayesian network: named discrete variables and log potentials over them."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE, Array, boundaries, index_on, integers, owners
from .._display import html_table
from .._errors import InputError
from .factors import Factor, FactorStack
from .names import Key, Names, quoted

MAX_STATES = 10_000_000  # over all variables


class Model:
    """The distribution proportional to exp(sum of the factors' log values).

    Leading axes of the factors' `log_values` broadcast to `batch_shape`: a batch of models with
    one structure. Variables and states without names are named by their index.
    """

    def __init__(
        self,
        cardinalities: Iterable[int],
        factors: Iterable[Factor | FactorStack],
        *,
        variables: Sequence[str] | None = None,
        states: Sequence[Sequence[str]] | None = None,
    ) -> None:
        self.cardinalities = _checked_cardinalities(cardinalities)
        self.factors = tuple(factors)
        self._names = Names("variable", len(self.cardinalities), variables, "the model")
        self.variables = self._names.labels
        self._state_starts = boundaries(self.cardinalities)
        self._state_names: dict[int, Names] = {}
        if states is not None and len(states) != len(self.variables):
            raise InputError(f"{len(self.variables)} variables but {len(states)} lists of states")
        for variable, labels in enumerate(states or ()):
            self._name_states(variable, labels)

        # One entry a table; a stack has many.
        self._scopes: list[tuple[int, ...]] = []
        self._first_tables = [0]
        self._shapes = [self._add(number, factor) for number, factor in enumerate(self.factors)]
        self.batch_shape = self._broadcast_batches()
        self._table_starts = boundaries(
            [math.prod(self.cardinalities[v] for v in scope) for scope in self._scopes]
        )
        self._check_values(self._log_values())

    @property
    def dtype(self) -> torch.dtype:
        dtypes = {factor.log_values.dtype for factor in self.factors} or {torch.float64}
        return functools.reduce(torch.promote_types, dtypes)

    @property
    def device(self) -> torch.device:
        return self.factors[0].log_values.device if self.factors else torch.device("cpu")

    def states(self, variable: Key) -> tuple[str, ...]:
        """The names of a variable's states, in declared order."""
        return self._states_of(self._names.index(variable)).labels

    def log_score(self, states: Tensor) -> Tensor:
        """The unnormalised log probability of joint states, shape (..., variables).

        The leading axes broadcast with `batch_shape`.
        """
        states = torch.as_tensor(states, device=self.device)
        count = len(self.variables)
        if states.is_floating_point() or states.shape[-1:] != (count,):
            raise InputError(f"states must be integers of shape (..., {count})")
        wrong = (states < 0) | (states >= index_on(self.device, integers(self.cardinalities)))
        if wrong.any():
            variable = self.variables[int(wrong.nonzero()[0, -1])]
            raise InputError(f"a state of variable {variable!r} is out of range")
        shape = broadcast(states.shape[:-1], self.batch_shape, "the states")
        tables, variables, strides = (index_on(self.device, a) for a in self._scope_strides)
        cells = index_on(self.device, self._table_starts[:-1]).expand(*states.shape[:-1], -1)
        cells = cells.index_add(-1, tables, states[..., variables] * strides)
        values = self._log_values()
        rows = torch.arange(self.batch_shape.numel(), device=self.device).view(self.batch_shape)
        return values.take(rows.expand(shape)[..., None] * values.shape[-1] + cells).sum(-1)

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{key}={value}' for key, value in self._summary())})"

    def _repr_html_(self) -> str:
        rows = ((name, ", ".join(self.states(name)[:12])) for name in self.variables)
        return html_table(repr(self), ("variable", "states"), rows, len(self.variables))

    def _summary(self) -> list[tuple[str, object]]:
        batch = [("batch_shape", tuple(self.batch_shape))] if self.batch_shape else []
        sizes = len(self.variables), len(self._scopes), int(self._table_starts[-1])
        return [*zip(("variables", "factors", "cells"), sizes, strict=True), *batch]

    def _states_of(self, variable: int) -> Names:
        return self._state_names.get(variable) or self._name_states(variable, None)

    def _name_states(self, variable: int, labels: Sequence[str] | None) -> Names:
        owner = f"variable {self.variables[variable]!r}"
        self._state_names[variable] = Names("state", self.cardinalities[variable], labels, owner)
        return self._state_names[variable]

    def _log_values(self) -> Tensor:
        """All tables end to end, shape (*batch, cells)."""
        batch, dtype = self.batch_shape, self.dtype
        parts = [torch.empty(*batch, 0, dtype=dtype, device=self.device)]
        for factor, shape in zip(self.factors, self._shapes, strict=True):
            values = factor.log_values
            if batch or isinstance(factor, FactorStack):
                values = values.expand((*batch, *shape))
            parts.append(values.reshape(*batch, math.prod(shape)))
        return torch.cat(parts, -1)

    def _split(self, cells: Tensor) -> tuple[Tensor, ...]:
        """The inverse of `_log_values`: one tensor for each entry of `factors`."""
        parts = cells.split([math.prod(shape) for shape in self._shapes], -1)
        return tuple(
            part.reshape((*cells.shape[:-1], *shape))
            for part, shape in zip(parts, self._shapes, strict=True)
        )

    @functools.cached_property
    def _scope_strides(self) -> Array:
        """Rows of table, variable and stride, with a column for each axis of each table."""
        axes = []
        for table, scope in enumerate(self._scopes):
            stride = 1
            for variable in reversed(scope):
                axes.append((table, variable, stride))
                stride *= self.cardinalities[variable]
        return integers(axes).reshape(-1, 3).T

    def _add(self, number: int, factor: Factor | FactorStack) -> tuple[int, ...]:
        """Checks a factor's scopes, records them, and returns its shape without batch axes."""
        if isinstance(factor, Factor):
            scopes = [factor.scope]
        elif isinstance(factor, FactorStack):
            scopes = list(map(tuple, factor.scopes.tolist()))
        else:
            raise InputError(f"factor {number} is a {type(factor).__name__}, not a Factor")
        self._first_tables.append(len(self._scopes) + len(scopes))
        given = tuple(factor.log_values.shape)
        arity = len(scopes[0]) if scopes else 0
        shape = given[max(0, len(given) - arity) :]
        for scope in scopes:
            self._scopes.append(scope)
            if scope and not 0 <= min(scope) <= max(scope) < len(self.variables):
                last = len(self.variables) - 1
                raise InputError(f"factor {number} has scope {scope}; variables are 0 to {last}")
            if len(set(scope)) != len(scope):
                raise InputError(f"{self._describe(len(self._scopes) - 1)} repeats a variable")
            needed = tuple(self.cardinalities[v] for v in scope)
            if needed != shape:
                table = self._describe(len(self._scopes) - 1)
                raise InputError(f"{table} has shape {given}, which should end in {needed}")
        if isinstance(factor, Factor):
            return shape
        if not scopes or given[: len(given) - arity][-1:] not in ((), (1,), (len(scopes),)):
            raise InputError(f"factor {number} has {len(scopes)} scopes but shape {given}")
        return (len(scopes), *shape)

    def _broadcast_batches(self) -> torch.Size:
        batch, device = torch.Size(), self.device
        for number, (factor, shape) in enumerate(zip(self.factors, self._shapes, strict=True)):
            values = factor.log_values
            if values.device != device:
                raise InputError(f"factor {number} is on {values.device}, factor 0 on {device}")
            if values.dim() > len(shape):
                leading = values.shape[: values.dim() - len(shape)]
                batch = broadcast(leading, batch, f"factor {number}")
        return batch

    def _check_values(self, values: Tensor) -> None:
        """Runs before each inference too, since an optimiser may have changed the tensors."""
        cells = values.detach().reshape(self.batch_shape.numel(), -1).double().cpu().numpy()
        if not cells.size:
            return
        peaks = np.maximum.reduceat(cells, self._table_starts[:-1], axis=1)
        for wrong, cause in (
            (np.isnan(peaks), "holds NaN (the log of a negative entry?)"),
            (peaks > 1e20, "holds an infinite entry, or a log value above 1e20"),
            (peaks < IMPOSSIBLE, "is all zeros"),
        ):
            if wrong.any():
                raise InputError(f"{self._describe(int(wrong.any(0).argmax()))} {cause}")

    def _describe(self, table: int) -> str:
        number = int(np.searchsorted(self._first_tables, table, side="right")) - 1
        stacked = isinstance(self.factors[number], FactorStack)
        row = f", row {table - self._first_tables[number]}" if stacked else ""
        names = quoted([self.variables[v] for v in self._scopes[table]], 6)
        return f"factor {number}{row} (over {names or 'no variable'})"

    @functools.cached_property
    def _state_owners(self) -> Array:
        return owners(self.cardinalities)


def broadcast(shape: Sequence[int], batch: Sequence[int], what: str) -> torch.Size:
    if 0 in shape:
        raise InputError(f"the batch axes {tuple(shape)} of {what} are empty")
    try:
        return torch.Size(np.broadcast_shapes(tuple(shape), tuple(batch)))
    except ValueError:
        raise InputError(
            f"the batch axes {tuple(shape)} of {what} do not broadcast with {tuple(batch)}"
        ) from None


def _checked_cardinalities(cardinalities: Iterable[int]) -> tuple[int, ...]:
    try:
        checked = tuple(map(operator.index, cardinalities))
    except TypeError:
        raise InputError("cardinalities must be a sequence of integers") from None
    if not checked:
        raise InputError("a model needs at least one variable")
    if min(checked) < 1:
        raise InputError(f"variable {checked.index(min(checked))} has {min(checked)} states")
    if sum(checked) > MAX_STATES:
        raise InputError(f"the variables have {sum(checked):,} states; the limit is {MAX_STATES:,}")
    return checked
