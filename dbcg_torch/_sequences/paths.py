"""The best paths of sequences, and the likeliest way for each to go on."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, index_on, integers
from .._model.evidence import Evidence
from .._model.log_likelihood import LogLikelihood
from .._model.model import Model
from .._results.best import BestState
from .._settings import Settings
from .emissions import Emission, emissions_of
from .grouped import by_group
from .posing import posed
from .sequences import Sequences

# The best states in order, of all variables or of these.
Search = Callable[[Model, Evidence, Settings, tuple[int, ...] | None], list[BestState]]


def best_paths(
    model: Model,
    sequences: Sequences,
    settings: Settings,
    variables: tuple[int, ...] | None,
    rank: Search,
    best_of: Search,
) -> list[BestState]:
    """One search ranks the paths within the data, and the other continues each."""
    started, rows, width = time.monotonic(), len(sequences.lengths), len(sequences.sizes)
    # A folded emission takes its best state, which is right for the one best path alone.
    emissions = emissions_of(sequences) if rank is best_of and not variables else []
    halved = replace(settings, time=settings.time and settings.time / 2)
    like = sequences.tables[0].values.new_zeros(rows, dtype=sequences.score_dtype)
    found = [_Path(sequences, like, is_first=True)]
    for members, (part, evidence, nodes), own in by_group(
        sequences, emissions, halved, not variables
    ):
        count = len(part.cardinalities)
        asked = variables and tuple(variable for variable in variables if variable < count)
        columns = integers(asked or range(count))
        columns = columns // len(nodes) * width + nodes[columns % len(nodes)]
        if variables and not asked:  # only the score is wanted, which any sole state gives
            part, evidence, asked = *_with_a_constant(part, evidence), (count,)
            columns = columns[:0]
        for place, best in enumerate(rank(part, evidence, own, asked)):
            found += [_Path(sequences, like, is_first=False)] * (place == len(found))
            found[place].add(members.to(like.device), columns, best)
    each = replace(halved, time=halved.time and halved.time / len(found))
    paths = [path.continued(emissions, each, variables, best_of) for path in found]
    return [replace(path, model=model, seconds=time.monotonic() - started) for path in paths]


class _Path:
    """One rank's states, for all rows."""

    def __init__(self, sequences: Sequences, like: Tensor, is_first: bool) -> None:
        self._sequences, self._parts = sequences, list[BestState]()
        shape = len(like), sequences.steps * len(sequences.sizes)
        self._states = torch.full(shape, -1, device=like.device)
        # An empty sequence has one path, whose score is 0.
        self._scores = self._bounds = like if is_first else like - torch.inf
        self._errors, self._exist = like, torch.full_like(like, is_first, dtype=torch.bool)

    def add(self, rows: Tensor, columns: Array, best: BestState) -> None:
        self._parts.append(best)
        places = index_on(rows.device, columns)
        self._states[rows[:, None], places] = best.states[:, : len(columns)]
        self._exist[rows] = ~best.impossible
        self._scores = self._scores.index_copy(0, rows, best.log_score.to(self._scores))
        self._bounds = self._bounds.index_copy(0, rows, best.upper_bound.to(self._bounds))
        self._errors = self._errors.index_copy(
            0, rows, best.log_score_standard_error.to(self._errors)
        )

    def continued(
        self,
        emissions: Sequence[Emission],
        settings: Settings,
        variables: tuple[int, ...] | None,
        search: Search,
    ) -> BestState:
        sequences, device = self._sequences, self._states.device
        states = self._states.view(len(self._states), sequences.steps, -1)
        if sequences.lengths.min() < sequences.steps:
            self._fill(states, emissions, settings, variables, search)
        for each in emissions:
            seen = sequences.evidence[..., each.node].to(device)
            states[..., each.node] = each.best_states(seen, states[..., each.parent])
        found = (
            self._states[:, index_on(device, integers(variables))] if variables else self._states
        )
        found = found.where(self._exist[:, None], -1)
        inexact = next((part for part in self._parts if not part.exact), self._parts[0])
        return replace(
            inexact,
            states=sequences.shaped(found),
            log_score=sequences.shaped(self._scores),
            upper_bound=sequences.shaped(self._bounds),
            _variables=variables,
            _error=sequences.shaped(self._errors),
        )

    def _fill(
        self,
        states: Tensor,
        emissions: Sequence[Emission],
        settings: Settings,
        variables: tuple[int, ...] | None,
        search: Search,
    ) -> None:
        """The steps after the data, in (rows, steps, nodes) states."""
        sequences, device = self._sequences, states.device
        is_past = (
            torch.arange(sequences.steps, device=device) >= sequences.lengths.to(device)[:, None]
        )
        whole = replace(
            sequences,
            evidence=_with_states(
                sequences, states.masked_fill(is_past[..., None], -1), self._exist
            ),
            lengths=torch.full_like(sequences.lengths, sequences.steps),
        )
        with torch.no_grad():
            model, evidence, nodes = posed(whole, emissions, not variables)
            self._parts.append(best := search(model, evidence, settings, variables)[0])
        if variables:
            self._states[:, index_on(device, integers(variables))] = best.states
        else:
            states[..., index_on(device, nodes)] = best.states.view(*states.shape[:2], -1)


def _with_states(sequences: Sequences, states: Tensor, exist: Tensor) -> Tensor:
    """The evidence, with these states observed too. A row without a path gets none at all."""
    given = sequences.evidence
    states, exist = states.to(given.device), exist.to(given.device)[:, None, None]
    if sequences.is_hard:
        return given.maximum(states).where(exist, -1)
    seen = states.repeat_interleave(index_on(given.device, sequences.sizes), 2)
    numbers = index_on(given.device, np.concatenate([*map(np.arange, sequences.sizes)]))
    return given.detach().where((seen < 0) | (seen == numbers), -torch.inf).where(exist, 0)


def _with_a_constant(
    model: Model, evidence: Tensor | LogLikelihood | None
) -> tuple[Model, Tensor | LogLikelihood | None]:
    """One more variable, with a single state."""
    longer = Model([*model.cardinalities, 1], model.factors)
    if isinstance(evidence, LogLikelihood):
        return longer, LogLikelihood(torch.nn.functional.pad(evidence.log_values, (0, 1)))
    return longer, None if evidence is None else torch.nn.functional.pad(evidence, (0, 1))
