"""What is asked: a model, its evidence and the options, with what one call has to spend on them."""

import contextlib
import functools
import hashlib
import secrets
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, LOG_ZERO, Array, integers
from ..._contraction.engines.engine import Engine
from ..._contraction.simplifier import Simplifier
from ..._display import byte_size
from ..._errors import BudgetError, InputError
from ..._formats.text.atomic import check_writable
from ..._model.evidence import Evidence, log_likelihoods
from ..._model.frames import row_labels
from ..._model.model import Model, broadcast
from ..._model.tensors import float64_device
from ..._planning.logic.proofs import Proof
from ..._planning.simplification.simplify import Contradiction, live_axes, live_states, simplify
from ..._runtime.cache import CACHE
from ..._runtime.clock import Clock
from ..._runtime.devices import default_memory, usable_device
from ..._runtime.ranks import Ranks
from ..._runtime.transforms import refuse_tracing
from ..._settings import Settings
from .conflicts import flat_part, impossible_evidence

_MOST_COMPARED = 2**24  # cells


def parts_of(model: Model, evidence: Evidence) -> list[Tensor]:
    """The log values of each part of the model's structure, (*batch, cells), evidence first."""
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not a {type(model).__name__}; dbcg.load reads a file")
    refuse_tracing()
    tables, likelihoods = model._parts(), log_likelihoods(model, evidence)
    batch = broadcast(likelihoods.shape[:-1], model.batch_shape, "the evidence")
    return [part[(None,) * (len(batch) + 1 - part.dim())] for part in (likelihoods, *tables)]


class Problem:
    """The batch is flattened to one axis of *models*, the first of every tensor here.

    With `all_tables`, beliefs are wanted for every table. With `whole_scopes`, a table keeps axes
    that its values ignore, as a derivative needs.
    """

    def __init__(
        self,
        model: Model,
        parts: Sequence[Tensor],
        settings: Settings,
        all_tables: bool = False,
        whole_scopes: bool = False,
        evidence: Evidence = None,
        maximises: bool = False,
    ) -> None:
        self.model, self.settings, self.network = model, settings, model._structure.network
        self.all_tables, self.whole_scopes = all_tables, whole_scopes or all_tables
        self.maximises, self.index = maximises, row_labels(model, evidence)
        self.descendants = integers([])  # of the simplified variables, children first
        self.proved = False  # whether its simplification holds proofs, which no plan should forgo
        self.proof: Proof | None = None
        self.device = usable_device(
            float64_device(model.device) if settings.device is None else settings.device
        )
        self.engine = Engine.choose(self.device)  # compiles at first use, which is not timed
        self.clock = Clock(settings.seconds, settings.sweeps, self.engine.wait)
        with self.clock.running():
            self.batch_shape = torch.Size(np.broadcast_shapes(*(part.shape[:-1] for part in parts)))
            self.models, self.first_row = self.batch_shape.numel(), None
            self.parts = [flat_part(part.detach(), self.batch_shape) for part in parts]
            model._check_values(self.parts[1:])
            self.ranks = Ranks(settings.distributed)
            if self.ranks.size > 1:
                own = self.fingerprint(), settings.method, settings.sweeps, settings.chains
                if len(set(self.ranks.gather(own))) > 1:
                    raise InputError(
                        "the ranks were given different models, evidence or options; "
                        "pass distributed=False to let each solve its own"
                    )
            self.seed, self.memory = self.ranks.decide(self._seed_and_memory)

    def rows(self, rows: slice) -> list[Tensor]:
        """The parts of some models."""
        return [part if len(part) == 1 else part[rows] for part in self.parts]

    def raw(self, rows: slice = slice(None)) -> Array:
        """Their log values on the host, (models, cells of `network`)."""
        count = len(range(self.models)[rows])
        parts = [part.cpu().double().expand(count, -1) for part in self.rows(rows)]
        return torch.cat(parts, 1).clamp_(min=LOG_ZERO).numpy()

    def piece(self, rows: slice, seconds: float | None, simplifier: Simplifier) -> "Problem":
        """Some of the models, as a problem of their own that is simplified as the whole is."""
        piece = object.__new__(Problem)
        vars(piece).update(vars(self), simplifier=simplifier)
        piece.parts = self.rows(rows)
        piece.models, piece.first_row = len(range(self.models)[rows]), rows.start
        piece.batch_shape, piece.seed = torch.Size([piece.models]), self.seed ^ rows.start
        piece.clock = Clock(seconds, self.clock.sweeps, self.clock.wait)
        piece.clock.interrupted = self.clock.interrupted
        return piece

    def pieces(self, slices: Sequence[slice]) -> Iterator["Problem"]:
        """Each gets its share of the time that the earlier ones have left."""
        for done, rows in enumerate(slices):
            seconds = self.clock.seconds and self.clock.left_seconds / (len(slices) - done)
            piece = self if len(slices) == 1 else self.piece(rows, seconds, self.simplifier)
            yield piece
            self.clock.interrupted = piece.clock.interrupted

    @functools.cached_property
    def support(self) -> Array | None:
        """The cells that some model allows, or None if that is all of them."""
        if all(float(part.min()) > IMPOSSIBLE for part in self.parts):
            return None
        peaks = [part.amax(0) if len(part) > 1 else part[0] for part in self.parts]
        return torch.cat([(peak > IMPOSSIBLE).cpu() for peak in peaks]).numpy()

    @functools.cached_property
    def alive(self) -> Array:
        """The states that are left once zeros are followed through."""
        if self.support is None:
            return np.ones(self.network.state_starts[-1], bool)
        return live_states(self.network, self.support)

    @functools.cached_property
    def simplifier(self) -> Simplifier:
        """Prunes all that these values allow."""
        axes = self.axes(self.alive)
        if self.alive.all() and axes.all():
            return self.general
        return self._simplifier(self.alive, axes)

    @functools.cached_property
    def general(self) -> Simplifier:
        """Prunes nothing, and so serves under any values and evidence."""

        def make() -> Simplifier:
            alive = np.ones(self.network.state_starts[-1], bool)
            return self._simplifier(alive, live_axes(self.network, alive, None))

        return CACHE.get((self.model._structure, self.device), make)

    def axes(self, alive: Array) -> Array:
        """The elements of the scopes that simplification keeps."""
        compared = not self.whole_scopes and self.is_small
        return live_axes(self.network, alive, self.raw() if compared else None)

    @property
    def is_small(self) -> bool:
        """Whether all models' values can be looked through on the host."""
        return self.models * self.network.size <= _MOST_COMPARED

    def fingerprint(self) -> str:
        digest, network = hashlib.sha256(), self.network
        for array in (
            network.cardinalities,
            network.scopes.values,
            network.scopes.bounds,
            network.starts,
        ):
            digest.update(array.astype("<i8").tobytes())
        for part in self.parts:
            digest.update(part.cpu().double().clamp(min=LOG_ZERO).numpy().tobytes())
        return digest.hexdigest()

    def export(self, values: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """(models, ...) as (*batch, ...), on the model's device and by default in its dtype."""
        dtype = dtype or (self.model.dtype if values.is_floating_point() else values.dtype)
        return (
            values.reshape((*self.batch_shape, *values.shape[1:])).to(dtype).to(self.model.device)
        )

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Counts the time, keeps autocast out, and names what conflicts in a contradiction."""
        try:
            with self.clock.running(), torch.autocast(self.device.type, enabled=False):
                yield
        except Contradiction as contradiction:
            if self.first_row is not None:  # the whole batch names its rows
                raise Contradiction(self.first_row + contradiction.row) from None
            raise impossible_evidence(
                self.model, self.parts, contradiction.row, self.index, bool(self.batch_shape)
            ) from None
        except torch.OutOfMemoryError:
            raise BudgetError(
                f"{self.device} ran out of memory within a budget of {byte_size(self.memory)}; "
                "give a smaller memory, or fewer chains"
            ) from None

    def _simplifier(self, alive: Array, axes: Array) -> Simplifier:
        key = (
            self.model._structure,
            self.device,
            np.packbits(alive).tobytes(),
            np.packbits(axes).tobytes(),
        )
        return CACHE.get(
            key,
            lambda: Simplifier(
                self.model._structure, simplify(self.network, alive, axes), self.device
            ),
        )

    def _seed_and_memory(self) -> tuple[int, float]:
        settings, generator = self.settings, self.settings.generator
        if settings.checkpoint is not None:
            check_writable(settings.checkpoint)
        seed = secrets.randbits(63) if settings.seed is None else settings.seed
        if generator is not None:
            seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        return seed, settings.memory or default_memory(self.device)
