"""What is asked, and what one call has to spend on it."""

import contextlib
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array, index_on, integers
from ..._contraction.engines.engine import Engine
from ..._contraction.simplifier import Simplifier
from ..._display import byte_size
from ..._errors import BudgetError, ImpossibleEvidenceError, InputError
from ..._formats.text.atomic import check_writable
from ..._model.decomposition import Decomposition
from ..._model.model import Model
from ..._model.network import Network
from ..._model.tensors import float64_device
from ..._model.values import check_values
from ..._planning.logic.proofs import Proof
from ..._planning.simplification.simplify import Contradiction
from ..._runtime.clock import Clock
from ..._runtime.devices import default_memory, usable_device
from ..._runtime.interrupts import attended
from ..._runtime.ranks import Ranks
from ..._runtime.scratch import scratch_within
from ..._settings import Settings
from .conflicts import impossible_evidence
from .prepared import Prepared
from .questions import Mean, Question
from .starts import flat_start
from .temperatures import Batch
from .values import LogValues


@dataclass(frozen=True, eq=False)
class Simplification:
    simplifier: Simplifier
    general: bool = False  # whether it prunes nothing, and so serves any values and evidence
    proof: Proof | None = None  # what a SAT solver showed
    undominated: bool = False  # whether it keeps only the states that a best state may need
    # Of the simplified variables, those to draw forwards, children first.
    descendants: Array = field(default_factory=lambda: integers([]))

    @property
    def is_hard_won(self) -> bool:
        """Whether it took a search, which no plan should forgo."""
        return self.proof is not None or self.undominated


@dataclass(frozen=True, eq=False)
class Problem:
    """The batch is flattened to one axis of *models*, the first of every tensor here."""

    decomposition: Decomposition
    values: LogValues
    batch: Batch
    index: Any  # what names the rows of the evidence, if anything does
    question: Question
    settings: Settings
    engine: Engine
    clock: Clock
    ranks: Ranks
    seed: int
    memory: float
    first_row: int = 0  # of a piece, in the whole batch
    simplification: Simplification | None = None
    start: Tensor | None = None  # (models, chains, the user's variables), if that is given

    @property
    def model(self) -> Model:
        """Of tables alone. The user's may have wide factors, and fewer variables."""
        return self.decomposition.tables

    @property
    def models(self) -> int:
        return self.values.models

    @property
    def by_model(self) -> LogValues:
        """The first row of each of the user's models."""
        return self.values.rows(slice(None, None, self.batch.rows_per_model))

    @property
    def network(self) -> Network:
        return self.model._structure.network

    @property
    def mean(self) -> Mean | None:
        """The question, if it is about a function."""
        return self.question if isinstance(self.question, Mean) else None

    @property
    def simplified(self) -> Simplification:
        assert self.simplification is not None
        return self.simplification

    @property
    def simplifier(self) -> Simplifier:
        return self.simplified.simplifier

    def simplified_values(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """(models, cells of the simplified network)"""
        return self.simplifier.push(*self.values.parts, dtype=dtype)

    def piece(self, first_row: int, size: int, seconds: float | None) -> "Problem":
        """Some of the models, with their share of the time, simplified as the whole is."""
        values = self.values.rows(slice(first_row, first_row + size))
        return replace(
            self,
            values=values,
            batch=self.batch.of_rows(values.models),
            clock=self.clock.part(seconds),
            seed=self.seed ^ first_row,
            first_row=first_row,
            start=None if self.start is None else self.start[first_row : first_row + size],
        )

    def of_rows(self, rows: Array) -> "Problem":
        """All the rows of some models, simplified as the whole is."""
        values = self.values.rows(index_on(self.values.parts[0].device, rows))
        batch = self.batch.of_models(len(rows) // self.batch.rows_per_model)
        return replace(self, values=values, batch=batch)

    def alone(self) -> "Problem":
        """For this rank to answer by itself."""
        return replace(self, ranks=Ranks(False), clock=self.clock.alone(self.clock.seconds))

    def batched(self, values: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """(models, ...) as (*batch, ...), on the model's device if it can hold that dtype."""
        values, device = self.batch.shaped(values), self.model.device
        values = values.to(dtype or values.dtype)
        return values.to(float64_device(device) if values.dtype == torch.float64 else device)

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Counts the time, keeps autocast out, and turns failures into errors for the user."""
        device = self.engine.device
        try:
            with (
                self.clock.running(),
                torch.autocast(device.type, enabled=False),
                scratch_within(self.memory),
            ):
                yield
        except Contradiction as contradiction:
            raise self._impossible(contradiction.row) from None
        except torch.OutOfMemoryError:
            raise BudgetError(
                f"{device} ran out of memory within a budget of {byte_size(self.memory)}; "
                "give a smaller memory, or fewer chains"
            ) from None

    def watched(self, label: str) -> contextlib.AbstractContextManager[None]:
        """Lets Ctrl-C stop a run early, and shows its progress if that is asked for."""
        shown = self.settings.progress and self.ranks.rank == 0
        return attended(self.clock, label if shown else None)

    def _impossible(self, row: int) -> ImpossibleEvidenceError:
        """A model is impossible in all of its rows or in none."""
        parts, model = self.by_model.parts, row // self.batch.rows_per_model
        return impossible_evidence(self.model, parts, model, self.index, bool(self.batch.models))


def pose(
    prepared: Prepared,
    question: Question,
    settings: Settings,
    parts: Sequence[Tensor] | None = None,
) -> Problem:
    """Checks the values, and settles where and with what the call will run.

    `parts` replace the prepared ones where autograd has unwrapped them.
    """
    decomposition, parts = prepared.decomposition, parts or prepared.parts
    model = decomposition.tables
    device = float64_device(model.device) if settings.device is None else settings.device
    engine = Engine.choose(usable_device(device))  # compiles at first use, which is not timed
    ranks = Ranks(settings.distributed)
    clock = Clock(settings.seconds, settings.sweeps, engine.wait, ranks)
    with clock.running():
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        batch = Batch.of(shape, prepared.parts[0].dim() - 1, settings.temperatures)
        flat = [batch.flat(part.detach()) for part in parts]
        leaves = decomposition.leaves and decomposition.leaves.flattened(batch.shape, engine.device)
        values = LogValues(
            model._structure,
            flat,
            batch.shape.numel(),
            leaves,
            follows_zeros=not decomposition.shares_links,
        )
        check_values(model._structure, flat[1:], model._name, values.extremes[1:])
        start = (
            None
            if settings.start is None
            else flat_start(settings.start, decomposition, batch, flat[0])
        )
        _check_agreement(ranks, values, settings)
        seed, memory = ranks.decide(lambda: _seed_and_memory(settings, engine.device))
    return Problem(
        *(decomposition, values, batch, prepared.labels, question, settings),
        *(engine, clock, ranks, seed, memory),
        start=start,
    )


def _check_agreement(ranks: Ranks, values: LogValues, settings: Settings) -> None:
    if ranks.size > 1:
        call = values.fingerprint(), settings.method, settings.sweeps, settings.chains
        if len(set(ranks.gather(call))) > 1:
            raise InputError(
                "the ranks were given different models, evidence or options; "
                "pass distributed=False to let each solve its own"
            )


def _seed_and_memory(settings: Settings, device: torch.device) -> tuple[int, float]:
    if settings.checkpoint is not None:
        check_writable(settings.checkpoint)
    return seed_of(settings), settings.memory or default_memory(device)


def seed_of(settings: Settings) -> int:
    if (generator := settings.generator) is not None:
        return int(torch.randint(2**62, (), generator=generator, device=generator.device))
    return secrets.randbits(63) if settings.seed is None else settings.seed
