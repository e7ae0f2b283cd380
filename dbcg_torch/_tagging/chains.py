"""Masked sequences as a batch of chains of one length, which share a plan."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._errors import InputError
from .._model.factors import FactorStack
from .._model.model import Model
from .._model.tensors import float64_device

FORBIDDEN = -1e20  # unlike a zero it is only a value, so one plan serves every mask
_LEAST_STEP, _STEPS_IN_A_DOUBLING = 16, 8  # of the lengths that are planned for


class Chains(NamedTuple):
    """Each sequence's kept places come first. The rest take one more tag, which means padding."""

    scores: Tensor  # (batch, places, tags + 1)
    transitions: Tensor  # (tags + 1, tags + 1)
    sources: Tensor  # (batch, places): in the flattened input, or just past its end for padding
    batch: int  # of the input, as is the length; an empty batch gets one chain of padding
    length: int

    @classmethod
    def of(
        cls, emissions: Tensor, mask: Tensor, starts: Tensor, ends: Tensor, transitions: Tensor
    ) -> "Chains":
        """The batch's axis is first, and all scores have one dtype."""
        batch, length, tags = emissions.shape
        mask = mask if batch else mask.new_zeros(1, length)
        kept, order = mask.sort(dim=1, descending=True, stable=True)
        count, rows = _planned_length(length or 1), torch.arange(len(mask), device=mask.device)
        sources = (order + length * rows[:, None]).where(kept, batch * length)
        sources = pad(sources, (0, count - length), value=batch * length)
        padding = pad(emissions.new_zeros(1, 1), (tags, 0), value=FORBIDDEN)
        scores = torch.cat([pad(emissions.flatten(0, 1), (0, 1), value=FORBIDDEN), padding])
        scores = scores.index_select(0, sources.flatten())
        firsts, lasts = count * rows, count * rows + (kept.sum(1) - 1).clamp(min=0)
        for places, extra in ((firsts, starts), (lasts, ends)):
            scores.index_add_(0, places, pad(extra, (0, 1)).expand(len(rows), -1))
        scores = scores.clamp(min=FORBIDDEN).view(len(rows), count, -1)
        transitions = pad(transitions.clamp(min=FORBIDDEN), (0, 1, 0, 1))
        return cls(scores, transitions, sources, batch, length)

    @property
    def lengths(self) -> Tensor:
        return (self.sources[: self.batch] < self.batch * self.length).sum(1)

    def check(self) -> None:
        if not self.scores.detach().max() < torch.inf:
            source = int(self.sources[~(self.scores < torch.inf).all(2)][0])
            raise InputError(
                f"a score is NaN or +inf at place {source % self.length} of sequence "
                f"{source // self.length}, which the mask keeps"
            )

    def model(self) -> Model:
        _, count, tags = self.scores.shape
        places = np.arange(count)
        pairs = FactorStack(np.stack([places[:-1], places[1:]], 1), self.transitions)
        return Model._unchecked([tags] * count, [FactorStack(places, self.scores), pairs])

    def limited_to(self, allowed: Tensor) -> "Chains":
        """`allowed` has a flag for each of the scores."""
        return self._replace(scores=self.scores.where(allowed, FORBIDDEN))

    def score(self, tags: Tensor) -> Tensor:
        """Of one path each, (batch, places). Summed as log Z is, which it must not exceed.

        `Model.log_score` gives the same, but its checks and copies would slow a training step.
        """
        moves = tags[:, :-1] * len(self.transitions) + tags[:, 1:]
        terms = self.scores.gather(2, tags[..., None])[..., 0], self.transitions.flatten()[moves]
        exact = torch.float64 if float64_device(tags.device) == tags.device else None
        return torch.cat(terms, 1).sum(1, dtype=exact).to(self.scores.dtype)

    def gathered(self, values: Tensor, fill: float) -> Tensor:
        """From the input's (batch, length, ...) to the chains' places."""
        padding = values.new_full((1, *values.shape[2:]), fill)
        return torch.cat([values.flatten(0, 1), padding])[self.sources]

    def scattered(self, values: Tensor) -> Tensor:
        """From the chains' (batch, places, tags + 1) to the input's places and tags."""
        found = values.new_zeros(self.batch * self.length + 1, values.shape[2])
        found = found.index_add(0, self.sources.flatten(), values.flatten(0, 1))
        return found[:-1, :-1].unflatten(0, (self.batch, self.length))

    def paths(self, states: Tensor) -> list[list[int]]:
        rows = states[: self.batch].tolist()
        return [row[:n] for row, n in zip(rows, self.lengths.tolist(), strict=True)]


def _planned_length(length: int) -> int:
    """Rounded up, since planning a chain costs as much as several passes over a batch of them."""
    step = max(_LEAST_STEP, 2 ** (length.bit_length() - 1) // _STEPS_IN_A_DOUBLING)
    return -(-length // step) * step
