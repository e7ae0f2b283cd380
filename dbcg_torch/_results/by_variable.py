"""Tensors that are looked up by variable."""

from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

from torch import Tensor

from .._arrays import Array, index_on
from .._errors import InputError
from .._model.model import Model
from .._model.names import Key
from .._model.steps import cells_of


class ByVariable(Mapping[Key, Tensor]):
    """Tensors looked up by a variable's name or index. Iterating gives the names."""

    def __init__(
        self,
        model: Model,
        flat: Tensor,
        variables: Iterable[int] | None = None,
        per_state: bool = True,
    ) -> None:
        self._model, self._flat, self._per_state = model, flat, per_state
        chosen = range(len(model.cardinalities)) if variables is None else variables
        self._variables: Collection[int] = (
            chosen if isinstance(chosen, range) else dict.fromkeys(chosen)
        )

    @property
    def _chosen(self) -> list[int] | None:
        return None if isinstance(self._variables, range) else list(self._variables)

    def __getitem__(self, key: Key) -> Tensor:
        variable = variable_of(self._model, key, self._variables)
        if not self._per_state:
            return self._flat[..., variable]
        first = int(self._model._structure.network.state_starts[variable])
        return self._flat.narrow(-1, first, self._model.cardinalities[variable])

    def over_time(self, variables: Array) -> Tensor:
        """Of the copies of one node, (*batch, steps, states)."""
        return self._flat[..., index_on(self._flat.device, cells_of(self._model, variables))]

    def __iter__(self) -> Iterator[str]:
        return map(self._model.variables.__getitem__, self._variables)

    def __len__(self) -> int:
        return len(self._variables)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (list(self.items()),)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name!r}: {self[name]}" for name in islice(self, 8))
        return f"{{{shown}{', ...' * (len(self) > 8)}}}"


class _Missing(InputError, KeyError):
    """Also a KeyError, so that `in` and `get` work."""

    __str__ = InputError.__str__


def variable_of(model: Model, key: Key, among: Container[int]) -> int:
    try:
        variable = model._names.index(key)
    except InputError as error:
        raise _Missing(str(error)) from None
    if variable not in among:
        raise _Missing(f"variable {model.variables[variable]!r} was not selected")
    return variable
