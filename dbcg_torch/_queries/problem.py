"""A model and its evidence, simplified and on a device, and the way back to the user's terms."""

import contextlib
import functools
import hashlib
import time
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE, LOG_ZERO, Array, index_on, ranks
from .._contraction.cells import pull, push
from .._errors import BudgetError, ImpossibleEvidenceError, InputError
from .._model.evidence import Evidence, log_likelihoods
from .._model.model import Model, broadcast
from .._planning.network import Network
from .._planning.satisfy import Constraints
from .._planning.simplify import Contradiction, Simplified, simplify
from .resources import usable_device


class Problem:
    """The batch is flattened to one axis of *models*, the last of every tensor here.

    `raw` holds a table of evidence for each variable, then the model's own tables.
    """

    def __init__(
        self,
        model: Model,
        evidence: Evidence,
        device: str | torch.device | None,
        keep_scopes: bool = False,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(
                f"expected a Model, not a {type(model).__name__}; dbcg.load reads a file"
            )
        self.model = model
        self.device = usable_device(model.device if device is None else device)
        tables, likelihoods = model._log_values(), log_likelihoods(model, evidence)
        model._check_values(tables)
        self.batch_shape = broadcast(likelihoods.shape[:-1], model.batch_shape, "the evidence")
        self.models = self.batch_shape.numel()
        parts = [part.double().expand(*self.batch_shape, -1) for part in (likelihoods, tables)]
        joined = torch.cat(parts, -1).to(self.device).view(self.models, -1).T
        self.raw = joined.masked_fill(joined < IMPOSSIBLE, LOG_ZERO).contiguous()
        self._plain = self.raw.detach().cpu().numpy()
        # A gradient needs each factor's whole marginal, even where its values ignore a variable.
        self._keep_scopes = keep_scopes or self.raw.requires_grad

    @functools.cached_property
    def original(self) -> Network:
        unaries = [(variable,) for variable in range(len(self.model.variables))]
        return Network(self.model.cardinalities, unaries + self.model._scopes)

    @functools.cached_property
    def simplified(self) -> Simplified:
        with self.explaining():
            return simplify(self.original, self._plain, self._keep_scopes)

    @property
    def network(self) -> Network:
        return self.simplified.network

    @functools.cached_property
    def values(self) -> Tensor:
        """Of the simplified network, (cells, models). Gradients flow through it."""
        return push(self.simplified.cell_map, self.raw)

    def support(self) -> Array:
        return self._plain > IMPOSSIBLE

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.model.cardinalities, self.model._scopes)).encode())
        digest.update(self._plain.tobytes())
        return digest.hexdigest()

    def names(self) -> list[str]:
        """Of the simplified network's variables."""
        return [self.model.variables[variable] for variable in self.simplified.variables]

    def export(self, values: Tensor) -> Tensor:
        """(..., models) as (*batch, ...), with the dtype and device of the model."""
        moved = values.movedim(-1, 0).reshape((*self.batch_shape, *values.shape[:-1]))
        dtype = self.model.dtype if values.is_floating_point() else values.dtype
        return moved.to(self.model.device, dtype)

    def by_state(self, values: Tensor, fixed: float) -> Tensor:
        """(simplified states, models) over all states: `fixed` for a sole state, 0 if pruned."""
        alive = self.simplified.alive
        free = alive & np.isin(self.model._state_owners, self.simplified.variables)
        filled = fixed * index_on(self.device, alive).to(values.dtype)
        rows = index_on(self.device, np.flatnonzero(free))
        return filled[:, None].repeat(1, self.models).index_copy(0, rows, values)

    def by_variable(self, values: Tensor, fixed: float) -> Tensor:
        filled = values.new_full((len(self.model.variables), self.models), fixed)
        return filled.index_copy(0, index_on(self.device, self.simplified.variables), values)

    def factor_marginals(self, beliefs: Tensor) -> tuple[Tensor, ...]:
        cells = pull(self.simplified.cell_map, beliefs)[sum(self.model.cardinalities) :]
        return self.model._split(self.export(cells))

    def joint_states(self, states: Tensor) -> Tensor:
        """(simplified variables, ...) as (variables, ...), in the model's own numbering."""
        alive = np.flatnonzero(self.simplified.alive)
        first = np.searchsorted(alive, self.model._state_starts[:-1])
        places = index_on(self.device, first[:, None]).repeat(1, states.shape[1:].numel())
        rows = index_on(self.device, self.simplified.variables)
        places.index_add_(0, rows, states.flatten(1).long())
        numbers = index_on(self.device, ranks(self.model.cardinalities)[alive])
        return numbers[places].view(-1, *states.shape[1:])

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Turns a contradiction into an error that names what conflicts."""
        try:
            yield
        except Contradiction as contradiction:
            raise ImpossibleEvidenceError(self._explain(contradiction.row)) from None

    def _explain(self, row: int) -> str:
        deadline = time.monotonic() + 2

        def pulse() -> None:
            if time.monotonic() > deadline:
                raise BudgetError

        model, support = self.model, self.support()[:, row]
        states = sum(model.cardinalities)
        allowed = support[:states].copy()
        support[:states] = True
        try:
            core = Constraints(self.original, support, pulse).conflict(
                np.flatnonzero(~allowed).tolist()
            )
        except BudgetError:
            core = None
        where = f" in row {row} of the batch" if self.models > 1 else ""
        if core == [] or allowed.all():
            return (
                f"the model is impossible{where}: its factors give every joint state probability 0"
            )
        terms = []
        for variable in sorted({int(model._state_owners[state]) for state in core or ()})[:12]:
            own = allowed[model._state_owners == variable]
            name = model.variables[variable]
            labels = [label for label, ok in zip(model.states(name), own, strict=True) if ok]
            terms.append(f"{name}={'|'.join(labels) or '(no state)'}")
        cause = " together with ".join(terms) if len(terms) < 3 else ", ".join(terms) + " together"
        return f"the evidence is impossible{where}: {cause or 'it'} has probability 0"
