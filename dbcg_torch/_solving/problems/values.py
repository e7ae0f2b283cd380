"""The log values of a batch of models, and what follows from their zeros."""

import functools
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, LOG_ZERO, Array, digest, integers
from ..._model.structure import Structure
from ..._model.values import extremes_of
from ..._model.wide.leaves import Leaves
from ..._planning.simplification.simplify import live_states

_MOST_COMPARED = 2**24  # cells
_FIRST_ROWS = 32


@dataclass(frozen=True, eq=False)
class LogValues:
    structure: Structure
    parts: list[Tensor]  # (models or 1, cells) each, evidence first
    models: int
    leaves: Leaves | None = None  # that the tables leave out
    conditions: bool = True  # on what every row observes; older checkpoints did not
    follows_zeros: bool = True  # beyond the evidence's; that would unshare a long count's links

    def rows(self, rows: slice | Tensor) -> "LogValues":
        parts = [part if len(part) == 1 else part[rows] for part in self.parts]
        count = len(range(self.models)[rows] if isinstance(rows, slice) else rows)
        leaves = self.leaves and self.leaves.rows(rows)
        return LogValues(self.structure, parts, count, leaves, follows_zeros=self.follows_zeros)

    @property
    def tensors(self) -> list[Tensor]:
        """All that hold values, (models or 1, cells) each, evidence first."""
        return [*self.parts, *((self.leaves.terms, self.leaves.leaks) if self.leaves else ())]

    @property
    def arrays(self) -> list[Array]:
        """All that say where those values belong."""
        others = (self.leaves.cells, self.leaves.states, self.leaves.columns) if self.leaves else ()
        return [*self.structure.network.arrays, *others]

    def on_host(self) -> Array:
        """(models, cells of the structure's network), in float64."""
        parts = [part.cpu().double().expand(self.models, -1) for part in self.parts]
        return torch.cat(parts, 1).clamp_(min=LOG_ZERO).numpy()

    @property
    def is_small(self) -> bool:
        """Whether all of them can be looked through on the host."""
        return self.models * self.structure.network.size <= _MOST_COMPARED

    @property
    def share_joint_tables(self) -> bool:
        """Whether the models differ only in tables over one variable."""
        spans = zip(self.parts, pairwise(self.structure.part_starts), strict=True)
        joint = self.structure.joint_cells
        return not any(len(part) > 1 and joint[first:last].any() for part, (first, last) in spans)

    @functools.cached_property
    def extremes(self) -> list[list[float]]:
        return extremes_of(self.parts)

    @functools.cached_property
    def support(self) -> Array | None:
        """The cells that some model allows, or None if that is all of them."""
        if all(least > IMPOSSIBLE for least, _ in self.extremes):
            return None
        peaks = [part.amax(0) if len(part) > 1 else part[0] for part in self.parts]
        return torch.cat([(peak > IMPOSSIBLE).cpu() for peak in peaks]).numpy()

    @functools.cached_property
    def observed(self) -> Array:
        """The variables that every row of the evidence fixes, but not all to one state."""
        evidence, network = self.parts[0], self.structure.network
        if len(evidence) == 1 or not self.conditions:
            return integers([])
        starts, chosen = network.state_starts[:-1], network.neighbours.lengths > 0
        for rows in (evidence[:_FIRST_ROWS], evidence):  # a few mostly show that there are none
            if chosen.any():
                possible = (rows > IMPOSSIBLE).cpu().numpy()
                chosen &= np.add.reduceat(possible, starts, 1, np.int32).max(0) <= 1
        return np.flatnonzero(chosen & (np.add.reduceat(self.alive, starts) > 1))

    @property
    def pattern(self) -> tuple[bytes | None, bytes]:
        """The support and what is observed, as a key."""
        zeros = None if self.support is None else np.packbits(self.support).tobytes()
        return zeros, self.observed.tobytes()

    @property
    def has_constraints(self) -> bool:
        """Whether all models share a zero in some table over several variables."""
        return self.support is not None and not self.support[self.structure.joint_cells].all()

    @functools.cached_property
    def alive(self) -> Array:
        """The states that are left once zeros are followed through."""
        network = self.structure.network
        if self.support is None:
            return np.ones(network.state_starts[-1], bool)
        is_ignored = np.arange(network.size) >= network.state_starts[-1]
        return live_states(network, self.support | (is_ignored & (not self.follows_zeros)))

    def fingerprint(self) -> str:
        network = self.structure.network
        tables = (part.cpu().double().clamp(min=LOG_ZERO).numpy() for part in self.parts)
        return digest([*network.arrays, *tables])
