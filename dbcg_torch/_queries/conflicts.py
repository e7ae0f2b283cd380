"""Names the evidence that cannot hold together."""

import time

import numpy as np

from .._arrays import Array, owners
from .._errors import BudgetError
from .._model.model import Model
from .._planning.satisfy import Constraints

_PATIENCE = 2.0  # seconds


def explain(model: Model, support: Array, row: int | None) -> str:
    """`support` flags the positive cells of an impossible model, those of the evidence first."""
    deadline = time.monotonic() + _PATIENCE

    def pulse() -> None:
        if time.monotonic() > deadline:
            raise BudgetError

    network = model._structure.network
    owner = owners(network.cardinalities)
    allowed, support = support[: len(owner)], support.copy()
    support[: len(owner)] = True
    try:
        core = Constraints(network, support, pulse).conflict(np.flatnonzero(~allowed).tolist())
    except BudgetError:
        core = None
    where = "" if row is None else f" in row {row} of the batch"
    if core == [] or allowed.all():
        return f"the model is impossible{where}: its factors give every joint state probability 0"
    terms = []
    for variable in sorted({int(owner[state]) for state in core or ()})[:12]:
        name, own = model.variables[variable], allowed[owner == variable]
        labels = [label for label, ok in zip(model.states(name), own, strict=True) if ok]
        terms.append(f"{name}={'|'.join(labels) or '(no state)'}")
    cause = " together with ".join(terms) if len(terms) < 3 else ", ".join(terms) + " together"
    return f"the evidence is impossible{where}: {cause or 'it'} has probability 0"
