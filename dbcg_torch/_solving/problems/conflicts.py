"""Finds the rows of a batch that are impossible, and the evidence that cannot hold together."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, Array, owners
from ..._errors import BudgetError, ImpossibleEvidenceError
from ..._model.frames import label_of
from ..._model.model import Model
from ..._planning.logic.constraints import Constraints
from ..._planning.logic.sat import GivesUp, Undecided
from ..._settings import DEFAULT_SECONDS, Settings
from .temperatures import Batch

_PATIENCE = 2.0  # seconds
_NAMED_ROWS = 20


def impossible_evidence(
    model: Model, parts: Sequence[Tensor], row: int, labels: Any, batched: bool
) -> ImpossibleEvidenceError:
    """`parts` are (models or 1, cells), and `row` is known to be impossible."""
    rows, complete = {row}, not batched
    if batched:
        with contextlib.suppress(Undecided):
            rows.update(_impossible_rows(model, parts, _patience(_PATIENCE)))
            complete = True
    first, *others = sorted(rows)
    where = f" in row {label_of(labels, first)!r} of the batch" * batched
    message = _explain(model, _supports([part[first % len(part)] for part in parts]), where)
    if others:
        named = ", ".join(repr(label_of(labels, other)) for other in others[:_NAMED_ROWS])
        rest = f" and {len(others) - _NAMED_ROWS} more" * (len(others) > _NAMED_ROWS)
        message += f"; also impossible: row{'s' * (len(others) > 1)} {named}{rest}"
    if batched:
        message += f"{'' if complete else ' (not every row was checked)'}"
        message += "; impossible='mark' answers the other rows"
    return ImpossibleEvidenceError(message)


def possible_parts(
    model: Model, parts: list[Tensor], settings: Settings
) -> tuple[list[Tensor], Tensor | None]:
    """If rows are to be marked: the parts with a stand-in for each impossible row, and which."""
    if settings.impossible != "mark":
        return parts, None
    batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    flat = [*map(Batch(batch).flat, parts)]
    flags = torch.zeros(batch.numel(), dtype=torch.bool)
    try:
        flags[[*_impossible_rows(model, flat, _patience(settings.seconds))]] = True
    except Undecided:
        raise BudgetError(
            "the time ran out in finding which rows are possible; give more"
        ) from None
    marks = flags.view(batch).to(model.device)
    if not flags.any():
        return parts, marks
    donor = int(flags.byte().argmin())  # a real row keeps what the rows have in common
    for number, part in enumerate(flat):
        if flags.all():
            flat[number] = part.where(torch.zeros_like(part, dtype=torch.bool), 0)
        elif len(part) > 1:
            flat[number] = torch.where(flags.to(part.device)[:, None], part[donor].detach(), part)
    shaped = [part.view(*(batch if len(part) > 1 else [1] * len(batch)), -1) for part in flat]
    return shaped, marks


def _impossible_rows(model: Model, parts: Sequence[Tensor], gives_up: GivesUp) -> Iterator[int]:
    """Rows whose tables have the same zeros share a solver, with their evidence as assumptions."""
    count, network = max(map(len, parts)), model._structure.network
    allowed = np.broadcast_to(_supports(parts[:1]), (count, parts[0].shape[1]))
    groups: dict[bytes, list[int]] = {}
    varying = [part for part in parts[1:] if len(part) > 1]
    for row, zeros in enumerate(_supports(varying) if varying else [np.empty(0)] * count):
        groups.setdefault(zeros.tobytes(), []).append(row)
    for rows in groups.values():
        support = _supports([part[rows[0] % len(part)] for part in parts])
        support[: allowed.shape[1]] = True
        possible = Constraints(network, support, gives_up).survive(allowed[row] for row in rows)
        yield from (row for row, survives in zip(rows, possible, strict=True) if not survives)


def _supports(parts: Sequence[Tensor]) -> Array:
    return torch.cat([(part.detach() > IMPOSSIBLE).cpu() for part in parts], -1).numpy()


def _patience(seconds: float | None) -> GivesUp:
    """So long for all searches together. Without a time budget, each has the usual one."""
    if seconds is None:
        return lambda taken: taken > DEFAULT_SECONDS
    deadline = time.monotonic() + max(seconds, _PATIENCE)
    return lambda _: time.monotonic() > deadline


def _explain(model: Model, support: Array, where: str) -> str:
    """`support` flags the positive cells of an impossible model, those of the evidence first."""
    network = model._structure.network
    owner = owners(network.cardinalities)
    allowed, support = support[: len(owner)], support.copy()
    support[: len(owner)] = True
    try:
        constraints = Constraints(network, support, _patience(_PATIENCE))
        core = constraints.conflict(np.flatnonzero(~allowed).tolist())
    except Undecided:
        core = None
    if core == [] or allowed.all():
        return f"the model is impossible{where}: its factors give every joint state probability 0"
    terms = []
    for variable in sorted({int(owner[state]) for state in core or ()})[:12]:
        name, possible = model.variables[variable], allowed[owner == variable]
        labels = [label for label, ok in zip(model.states(name), possible, strict=True) if ok]
        terms.append(f"{name}={'|'.join(labels) or '(no state)'}")
    cause = " together with ".join(terms) if len(terms) < 3 else ", ".join(terms) + " together"
    return f"the evidence is impossible{where}: {cause or 'it'} has probability 0"
