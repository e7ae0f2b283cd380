"""A Markov or Bayesian network: named discrete variables and log potentials over them."""

import copy
import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, Ragged, index_on
from .._display import html_table
from .._errors import InputError
from .._pickling.stored import Stored
from .._runtime.transforms import eager, first_flagged, is_transformed
from .factors import Factor, FactorStack
from .families import cycle_among
from .graphs import checked_graphs
from .interventions import forced_tables, with_tables
from .kinds import AnyFactor, plain_factor, restored_factor, scope_and_shape
from .names import Key, Names
from .scores import Groups, summed_cells
from .structure import structure_of
from .tensors import as_states, broadcast, float64_device
from .values import check_values, extremes_of
from .wide.factor import WideFactor, check_scopes

if TYPE_CHECKING:
    import pandas

_REBUILD = "build a new Model from the factors"


class Model(Stored):
    """The distribution proportional to exp(the sum of the factors' log values).

    Args:
        cardinalities: The number of states of each variable.
        factors: `Factor`s, `FactorStack`s and `CountFactor`s. The leading axes of their tables
            broadcast to a batch of models with one structure.
        variables: A name for each variable. The default is its index, as text.
        states: For each variable, a name for each state. The default is the same.

    Attributes:
        cardinalities, factors: As given, as tuples.
        batch_shape: The shape of the batch, which is empty for a single model.

    Example:
        >>> agree = dbcg.Factor((0, 1), torch.eye(2))
        >>> dbcg.Model([2, 2], [agree], variables=["a", "b"], states=[["off", "on"]] * 2)
        Model(variables=2, factors=1, cells=4)
    """

    _tables_of: tuple[int, ...] | None = None  # in a Bayesian network, each variable's factor
    _set: frozenset[int] = frozenset()  # the variables that `do` has set

    @eager
    def __init__(
        self,
        cardinalities: Iterable[int],
        factors: Iterable[AnyFactor],
        *,
        variables: Sequence[str] | None = None,
        states: Sequence[Sequence[str]] | None = None,
    ) -> None:
        try:
            self.cardinalities = tuple(map(operator.index, cardinalities))
        except TypeError:
            raise InputError("cardinalities must be a sequence of integers") from None
        self._set_names(variables, states)
        self._set_factors(factors)
        with torch.no_grad():
            parts = self._parts()
            if not any(map(is_transformed, parts)):  # those are checked when inference unwraps them
                check_values(self._structure, parts, self._name, extremes_of(parts))
        self._check_wide()

    @classmethod
    def _unchecked(cls, cardinalities: Iterable[int], factors: Iterable[AnyFactor]) -> "Model":
        """Without names, and without the checks of the values, which a query repeats."""
        model = object.__new__(cls)
        model.cardinalities = tuple(cardinalities)
        model._set_names(None, None)
        model._set_factors(factors)
        return model

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables' names, in order."""
        return self._names.labels

    @property
    def dtype(self) -> torch.dtype:
        """The widest dtype among the tables."""
        dtypes = {factor.log_values.dtype for factor in self.factors} or {torch.float64}
        return functools.reduce(torch.promote_types, dtypes)

    @property
    def device(self) -> torch.device:
        """Where the tables are."""
        return self.factors[0].log_values.device if self.factors else torch.device("cpu")

    def states(self, variable: Key) -> tuple[str, ...]:
        """The names of a variable's states, in declared order."""
        return self._states_of(self._names.index(variable)).labels

    def parents(self, variable: Key) -> tuple[str, ...]:
        """The names of a variable's parents in a Bayesian network, in the order of its table."""
        child = self._names.index(variable)
        return tuple(self.variables[v] for v in self._family_of(child) if v != child)

    @eager
    def do(self, interventions: Mapping[Any, Any]) -> "Model":
        """The Bayesian network with some variables set from outside, and cut from their parents.

        Unlike evidence, this says nothing about those variables' causes. The model itself is left
        as it is, and shares its other tables with the new one.

        Args:
            interventions: For each variable, its state. An integer tensor gives a batch of states,
                and floats of shape (*batch, states), or a mapping from the states' names, the
                probabilities of setting it to each.

        Example:
            >>> rain = dbcg.Node("Rain", ["no", "yes"], [0.7, 0.3])
            >>> wet = dbcg.Node("Wet", ["no", "yes"], [[0.9, 0.1], [0.2, 0.8]], parents=["Rain"])
            >>> dbcg.marginals(dbcg.bayesian_network([rain, wet]).do({"Wet": "yes"}))["Rain"]
            tensor([0.7000, 0.3000], dtype=torch.float64)
        """
        if self._tables_of is None:
            raise InputError(
                "do needs a Bayesian network, but this model's variables have no parents; "
                "build it with bayesian_network or unroll, or load a directed one"
            )
        self._check_unchanged()
        tables = forced_tables(interventions, self._names, self._states_of, self.batch_shape)
        tables = {v: table.to(self.device, self.dtype) for v, table in tables.items()}
        factors, tables_of = with_tables(self.factors, self._tables_of, tables)
        model = self._with_factors(factors)
        model._tables_of, model._set = tables_of, self._set.union(tables)
        return model

    def to_frame(self, states: Tensor) -> "pandas.DataFrame":
        """Joint states, such as samples, as a pandas frame with a row of state names for each.

        Args:
            states: Indices of shape (..., variables). -1 becomes a gap.

        Example:
            >>> dbcg.Model([2], [], states=[["off", "on"]]).to_frame([[1], [0]])["0"].tolist()
            ['on', 'off']
        """
        import pandas

        states = as_states(states, len(self.cardinalities), "states")
        rows, columns = states.cpu().reshape(-1, states.shape[-1]).numpy(), {}
        for name, codes in zip(self.variables, rows.T, strict=True):
            labels = self.states(name)
            if ((codes < -1) | (codes >= len(labels))).any():
                raise InputError(f"a state of variable {name!r} is out of range")
            columns[name] = pandas.Categorical.from_codes(codes, labels)
        axes = [range(size) for size in states.shape[:-1]]
        return pandas.DataFrame(columns, pandas.MultiIndex.from_product(axes) if axes[1:] else None)

    @eager
    def to(self, *arguments: Any, **keywords: Any) -> "Model":
        """The model on another device or in another dtype. Takes what `Tensor.to` takes."""
        # Tables that are shared stay so.
        distinct = {id(factor.log_values): factor.log_values for factor in self.factors}
        moved = {key: table.to(*arguments, **keywords) for key, table in distinct.items()}
        tables = [moved[id(factor.log_values)] for factor in self.factors]
        if not all(table.is_floating_point() for table in tables):
            raise InputError(f"a model's dtype must be floating, not {tables[0].dtype}")
        return self._with_tables(tables)

    @eager
    def log_score(self, states: Tensor, *, graphs: Any = None) -> Tensor:
        """The unnormalised log probability of joint states, in float32 at least.

        Args:
            states: Indices of shape (..., variables). The leading axes broadcast with the batch.
            graphs: The number of each variable's graph, if the model joins several. The result
                then has a last axis, with a score for each.

        Example:
            >>> dbcg.Model([2, 2], [dbcg.Factor((0, 1), torch.eye(2))]).log_score([[1, 1], [0, 1]])
            tensor([1., 0.])
        """
        parts = self._parts()
        states = as_states(states, len(self.cardinalities), "states").to(self.device)
        sizes = index_on(self.device, self._structure.network.cardinalities)
        if (variable := first_flagged((states < 0) | (states >= sizes))) is not None:
            raise InputError(f"a state of variable {self.variables[variable]!r} is out of range")
        shape = broadcast(states.shape[:-1], self.batch_shape, "the states")
        # In float32 the sum could round to more than log Z.
        exact = torch.float64 if float64_device(self.device) == self.device else self._score_dtype
        groups = Groups(None if graphs is None else self._graphs(graphs), exact)
        total = torch.zeros((*shape, groups.count), dtype=exact, device=self.device)
        for part, readers in zip(parts, self._structure.readers, strict=True):
            for reader in readers:
                total = total + summed_cells(part, states, reader, groups)
        for factor in self._wide.values():
            terms = factor._log_score(states).expand(*shape, -1).movedim(-1, 0)
            total = total + groups.sums(terms, factor._scopes.T).movedim(0, -1)
        return (total[..., 0] if graphs is None else total).to(self._score_dtype)

    def _graphs(self, given: Any) -> Array:
        return checked_graphs(given, self._structure, self._wide, self._name)

    def __repr__(self) -> str:
        sizes = (
            len(self.cardinalities),
            len(self._scopes),
            self._cells,
        )
        batch = f", batch_shape={tuple(self.batch_shape)}" if self.batch_shape else ""
        return "Model(variables={}, factors={}, cells={}{})".format(*sizes, batch)

    def _repr_html_(self) -> str:
        rows = ((name, ", ".join(self.states(name)[:12])) for name in self.variables)
        return html_table(repr(self), ("variable", "states"), rows, len(self.variables))

    def _plain(self) -> dict[str, Any]:
        named = self._state_names
        return {
            "cardinalities": self.cardinalities,
            "factors": [*map(plain_factor, self.factors)],
            "variables": self._names.given,
            "labelled": self._names.labelled,
            "tables_of": self._tables_of,
            "set": sorted(self._set),
            "states": [
                named[v].given if v in named else None for v in range(len(self.cardinalities))
            ],
        }

    def _restore(self, plain: dict[str, Any]) -> None:
        self.cardinalities, self._tables_of = plain["cardinalities"], plain.get("tables_of")
        self._set = frozenset(plain.get("set", ()))
        self._set_names(plain["variables"], plain["states"])
        self._names.labelled = plain.get("labelled", False)
        self._set_factors(map(restored_factor, plain["factors"]))

    def _set_names(self, variables: Sequence[str] | None, states: Sequence[Any] | None) -> None:
        count = len(self.cardinalities)
        self._names = Names("variable", count, variables, "the model")
        self._state_names: dict[int, Names] = {}
        if states is not None and len(states) != count:
            raise InputError(f"{count} variables but {len(states)} lists of states")
        for variable, labels in enumerate(() if states is None else states):
            if labels is not None:
                self._name_states(variable, labels)

    def _set_factors(self, factors: Iterable[AnyFactor]) -> None:
        self.factors = tuple(factors)
        self._structure, self._batches = structure_of(self.cardinalities, self.factors, self._name)
        self._scopes_and_shapes = list(map(scope_and_shape, self.factors))
        self.batch_shape, device = torch.Size(), self.device
        for batch, members in zip(self._batches, self._structure.members[1:], strict=True):
            self.batch_shape = broadcast(batch, self.batch_shape, f"factor {members[0]}")
        self._wide = {n: f for n, f in enumerate(self.factors) if isinstance(f, WideFactor)}
        for number, wide in self._wide.items():
            check_scopes(wide, self._structure.network.cardinalities, f"factor {number}")
            if wide.log_values.dim():
                self.batch_shape = broadcast(
                    wide._batch_shape, self.batch_shape, f"factor {number}"
                )
        for number, factor in enumerate(self.factors):
            if (place := factor.log_values.device) != device:
                raise InputError(f"factor {number} is on {place}, factor 0 on {device}")

    def _labelled(self) -> "Model":
        """Records that an int finds the variable with that label, as in dimod and networkx."""
        self._names.labelled = True
        return self

    def _directed(self, children: Iterable[int]) -> "Model":
        """Records whose table each factor is, if that makes a Bayesian network."""
        tables = {child: number for number, child in enumerate(children)}
        if len(tables) == len(self.factors) == len(self.cardinalities):
            self._tables_of = tuple(tables[variable] for variable in range(len(tables)))
            if cycle_among({v: set(self._family_of(v)) - {v} for v in tables}):
                self._tables_of = None
        return self

    def _family_of(self, variable: int) -> Sequence[int]:
        """The scope of its factor in a Bayesian network."""
        if self._tables_of is None:
            raise InputError("this model is not a Bayesian network, so it has no parents")
        factor = self.factors[self._tables_of[variable]]
        if isinstance(factor, FactorStack):  # a node over time, whose copies come last and rise
            return factor.scopes[np.searchsorted(factor.scopes[:, -1], variable)].tolist()
        return factor.scope if isinstance(factor, Factor) else factor._scopes[0].tolist()

    @property
    def _scopes(self) -> Ragged:
        """Of all its tables, and then of its wide factors."""
        wide = [factor._scopes for factor in self._wide.values()]
        rows = (Ragged(each.ravel(), each.shape[1] * np.arange(len(each) + 1)) for each in wide)
        return Ragged.joined([self._structure.scopes, *rows])

    @property
    def _cells(self) -> int:
        """That one model stores."""
        wide = (f.log_values.numel() // f._batch_shape.numel() for f in self._wide.values())
        return int(self._structure.cells.sum()) + sum(wide)

    def _describe_wide(self, number: int) -> str:
        factor = self._wide[number]
        count = factor._inputs.shape[1]
        if factor._child is None:
            return f"factor {number} (a count over {count:,} variables)"
        return f"node {self.variables[factor._child]!r} (with {count:,} parents)"

    def _check_wide(self) -> None:
        sizes = self._structure.network.cardinalities
        for number, factor in self._wide.items():
            factor._check(sizes[factor._inputs], f"factor {number}")

    def _with_factors(self, factors: Iterable[AnyFactor]) -> "Model":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other._set_factors(factors)
        return other

    def _with_tables(self, tables: Iterable[Tensor]) -> "Model":
        factors = list(map(copy.copy, self.factors))
        for factor, table in zip(factors, tables, strict=True):
            factor.log_values = table
        return self._with_factors(factors)

    def _unshared(self) -> "Model":
        """The same model with a table of its own for each factor of each stack."""
        self._check_unchanged()
        entries = self._structure.entries
        if all(entry.stored == entry.tables for entry in entries):
            return self
        return self._with_tables(
            factor.log_values.expand(*self._batches[entry.part - 1], entry.tables, *entry.shape)
            if entry.stored < entry.tables
            else factor.log_values
            for factor, entry in zip(self.factors, entries, strict=True)
        )

    def _name(self, variable: int) -> str:
        return self.variables[variable]

    def _states_of(self, variable: int) -> Names:
        return self._state_names.get(variable) or self._name_states(variable, None)

    def _name_states(self, variable: int, labels: Sequence[str] | None) -> Names:
        owner = f"variable {self.variables[variable]!r}"
        self._state_names[variable] = Names("state", self.cardinalities[variable], labels, owner)
        return self._state_names[variable]

    @property
    def _score_dtype(self) -> torch.dtype:
        """Sums of many tables would lose a loss to rounding in half precision."""
        return torch.promote_types(self.dtype, torch.float32)

    def _parts(self) -> list[Tensor]:
        """The present values of each part of the structure after the evidence, (*batch, cells)."""
        self._check_unchanged()
        dtype, factors = self._score_dtype, self.factors
        with torch.autocast(self.device.type, enabled=False):
            return [
                torch.cat([factors[n].log_values.reshape(*batch, -1) for n in members], -1).to(
                    dtype
                )
                for batch, members in zip(self._batches, self._structure.members[1:], strict=True)
            ]

    def _by_factor(self, parts: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """The inverse of `_parts`, for a model without shared tables."""
        structure, found = self._structure, {}
        for part, members in zip(parts, structure.members[1:], strict=True):
            pieces = part.split(structure.cells[members].tolist(), -1)
            for number, piece in zip(members, pieces, strict=True):
                entry = structure.entries[number]
                stack = () if isinstance(entry.scopes, tuple) else (entry.tables,)
                found[number] = piece.reshape((*part.shape[:-1], *stack, *entry.shape))
        for number in structure.members[0]:
            batch, shape = parts[0].shape[:-1] if parts else (), structure.entries[number].shape
            found[number] = self.factors[number].log_values.new_empty(*batch, 0, *shape)
        return tuple(found[number] for number in range(len(found)))

    def _table_in(self, parts: Sequence[Tensor], number: int) -> Tensor:
        """The cells of one `Factor`."""
        structure, entry = self._structure, self._structure.entries[number]
        first = structure.network.starts[structure.first_tables[number]]
        first -= structure.part_starts[entry.part]
        cells = parts[entry.part - 1].narrow(-1, int(first), int(structure.cells[number]))
        return cells.unflatten(-1, entry.shape)

    def _check_unchanged(self) -> None:
        """Values may change after the model is built, but its structure was read only then."""
        if len(self.factors) != len(self._scopes_and_shapes):
            raise InputError("factors were added or removed after the model was built; " + _REBUILD)
        for number, (factor, (scopes, shape)) in enumerate(
            zip(self.factors, self._scopes_and_shapes, strict=True)
        ):
            present_scopes, present_shape = scope_and_shape(factor)
            if present_shape != shape or (
                present_scopes is not scopes and not np.array_equal(present_scopes, scopes)
            ):
                raise InputError(
                    f"factor {number} was given another scope, shape or type of table after the "
                    "model was built; " + _REBUILD
                )
