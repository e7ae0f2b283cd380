"""Marginals of sequences, with those of their emissions worked out when they are first read."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._arrays import Array
from .._model.model import Model
from .._results.by_variable import ByVariable
from .._results.result import Result
from .._settings import Settings
from .emissions import Emission, emissions_of
from .grouped import Query
from .posing import is_narrow, posed
from .sequences import Sequences


def smoothed(
    model: Model, sequences: Sequences, settings: Settings, query: Query[Result]
) -> Result | None:
    """None where that would not be quicker, or would give less than the plain query."""
    emissions, is_plain = emissions_of(sequences), not settings.factor_marginals
    is_plain = is_plain and settings.method in ("auto", "exact") and settings.impossible == "raise"
    is_tracked = torch.is_grad_enabled() and any(
        each.values.requires_grad for each in sequences.tables
    )
    if (
        not (is_plain and sequences.shape and emissions and is_narrow(sequences, emissions))
        or is_tracked
    ):
        return None
    whole = replace(sequences, lengths=torch.full_like(sequences.lengths, sequences.steps))
    result = query(*posed(whole, emissions)[:2], settings)
    if not result.exact or result.log_z is None:
        return None
    log_z = sequences.shaped(result.log_z)
    return replace(
        result,
        model=model,
        log_z=log_z,
        log_z_standard_error=torch.zeros_like(log_z),
        _marginals=_Unfolded(model, sequences, emissions, result._marginals._flat.to(model.dtype)),
        _errors=result._errors.new_zeros(()).expand(
            *sequences.shape, sequences.steps * int(sequences.sizes.sum())
        ),
        _evidence=sequences.observed_states,
        _draws=None,
    )


class _Unfolded(ByVariable):
    """The emissions often have most of the states, and are seldom asked for."""

    def __init__(
        self, model: Model, sequences: Sequences, emissions: Sequence[Emission], flat: Tensor
    ) -> None:
        self._model, self._variables, self._per_state = model, range(len(model.cardinalities)), True
        self._shape, self._width = sequences.shape, len(sequences.sizes)
        # Copies, since the user's tensors may change before then.
        self._emissions = {
            each.node: (
                each._replace(table=each.table._replace(values=each.table.values.clone())),
                sequences.evidence[..., each.node].to(flat.device, copy=True),
            )
            for each in emissions
        }
        nodes = [node for node in range(self._width) if node not in self._emissions]
        by_node = flat.unflatten(1, (sequences.steps, -1)).split(sequences.sizes[nodes].tolist(), 2)
        self._by_node = dict(zip(nodes, by_node, strict=True))

    @functools.cached_property
    def _flat(self) -> Tensor:  # type: ignore[override]
        return torch.cat([*map(self._of_node, range(self._width))], 2).view(*self._shape, -1)

    def over_time(self, variables: Array) -> Tensor:
        return self._of_node(int(variables[0])).unflatten(0, self._shape)

    def _of_node(self, node: int) -> Tensor:
        if node in self._by_node:
            return self._by_node[node]
        emission, seen = self._emissions[node]
        return emission.marginals(seen, self._by_node[emission.parent])
