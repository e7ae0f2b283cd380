"""What a method finds, in the terms of the user's model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..._arrays import Array, index_on
from ..._planning.partition.dependence import Dependence
from ..._results.draws import ExactDraws
from ..._results.round import Round
from ..._sampling.estimates.means import Means
from ..._storage.layer_state import SavedChains
from ..problems.problem import Problem


class Recomputation(NamedTuple):
    """How to compute exact beliefs again under autograd, which second derivatives need."""

    beliefs_of: Callable[[Tensor], Tensor]  # (models, cells of all parts) to the same
    piece_size: int


_SCORES = "log_z", "log_z_standard_error", "upper_bound"
_BARS = "standard_errors", "r_hat", "ess"


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    """Each question has its kind. The first axis of every tensor is the problem's models."""

    problem: Problem
    method: str
    exact: bool = False
    warning: str | None = None  # why it is not to be trusted
    gravity: int = 0  # of that; a batch in pieces gives its gravest warning
    warns: bool = True  # whether that is raised, or only kept
    trusted: Tensor | None = None  # by model, if it was sampled

    def rows(self, rows: Array) -> Self:
        """With these models' answers, in this order."""
        return self._mapped(lambda _, each: each.index_select(0, index_on(each.device, rows)))

    def batched(self) -> Self:
        """With the batch axes of the user's call, on the model's device and in its dtypes."""
        problem, model, warning = self.problem, self.problem.model, self.warning
        dtypes = dict.fromkeys(_SCORES, model._score_dtype) | dict.fromkeys(_BARS, model.dtype)
        if warning and self.trusted is not None and problem.models > 1:
            warning += (
                f" ({int((~self.trusted).sum()):,} of {problem.models:,} models are in doubt)"
            )
        shaped = self._mapped(lambda name, each: problem.batched(each, dtypes.get(name)))
        return replace(shaped, warning=warning)

    def joined(self, pieces: Sequence["Answer"]) -> Self:
        """Of a whole batch. This is one of its pieces, whose fields they all have."""
        worst = max(pieces, key=lambda piece: (piece.gravity, bool(piece.warning)))
        tensors: dict[str, Any] = {}
        for name in self._tensors:
            found = [getattr(piece, name) for piece in pieces]
            tensors[name] = None if any(each is None for each in found) else torch.cat(found)
        exact = all(piece.exact for piece in pieces)
        return replace(self, exact=exact, warning=worst.warning, method=worst.method, **tensors)

    @property
    def _tensors(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if isinstance(each, Tensor)}

    def _mapped(self, change: Callable[[str, Tensor], Any]) -> Self:
        return replace(self, **{name: change(name, each) for name, each in self._tensors.items()})


class Trace(NamedTuple):
    states: Tensor  # (variables, chains, draws)


@dataclass(frozen=True, eq=False, kw_only=True)
class BeliefsAnswer(Answer):
    beliefs: tuple[Tensor, ...]  # for each part; without cells where they are not wanted
    log_z: Tensor | None  # the paper's samplers give none with their marginals
    log_z_standard_error: Tensor | None = None
    log_z_error_bound: float | None = 0.0  # the layer's, for the worst model, if one is known
    saved_chains: tuple[SavedChains, ...] = ()  # the layer's, for each piece
    entropies: Tensor | None = None  # (models, graphs), if they are asked for and known
    sweeps: int = 0
    draws: Trace | ExactDraws | None = None  # of a single model
    recomputation: Recomputation | None = None

    @property
    def value(self) -> Tensor:
        """log Z, where the question asked for it."""
        assert self.log_z is not None
        return self.log_z

    def rows(self, rows: Array) -> Self:
        return replace(super().rows(rows), draws=None)

    def joined(self, pieces: Sequence[Any]) -> Self:
        bounds = [piece.log_z_error_bound for piece in pieces]
        return replace(
            super().joined(pieces),
            beliefs=tuple(map(torch.cat, zip(*(piece.beliefs for piece in pieces), strict=True))),
            log_z_error_bound=None if None in bounds else max(bounds),
            saved_chains=tuple(chains for piece in pieces for chains in piece.saved_chains),
            draws=None,
        )

    def _mapped(self, change: Callable[[str, Tensor], Any]) -> Self:
        beliefs = tuple(change("beliefs", part) for part in self.beliefs)
        return replace(super()._mapped(change), beliefs=beliefs)


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundedAnswer(BeliefsAnswer):
    standard_errors: Tensor  # of the first part's beliefs


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledAnswer(BoundedAnswer):
    r_hat: Tensor  # (models, variables)
    ess: Tensor
    # Of a batch in pieces, these are the first piece's.
    chains: int
    rounds: tuple[Round, ...]
    dependence: Dependence

    def joined(self, pieces: Sequence[Any]) -> Self:
        rounds = tuple(replace(each, marginals=None) for each in self.rounds)
        return replace(super().joined(pieces), rounds=rounds)


@dataclass(frozen=True, eq=False, kw_only=True)
class StatesAnswer(Answer):
    """Draws, or best states."""

    states: Tensor  # (models, variables), or (models, count, variables)
    upper_bound: Tensor | None = None  # on the score of a state, if the best is not proved


@dataclass(frozen=True, eq=False, kw_only=True)
class SummedAnswer(StatesAnswer):
    """The best state of some variables, with the log of the sum over the others."""

    log_z: Tensor
    log_z_standard_error: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class MeansAnswer(Answer):
    trusted: Tensor
    mean: Tensor  # (models, outputs)
    shifts: Tensor  # (models, sources of error, outputs)
    unseen: Tensor  # the error that is each mean's own
    draws: int
    log_z: Tensor | None
    log_z_standard_error: Tensor | None

    @classmethod
    def of(cls, means: Means, **others: Any) -> Self:
        return cls(
            mean=means.values, shifts=means.shifts, unseen=means.unseen, draws=means.draws, **others
        )


def joined(problem: Problem, pieces: Sequence[Answer]) -> Answer:
    """The answer for a whole batch, from those for its pieces."""
    if len(pieces) == 1:
        return pieces[0]
    plainest = min(pieces, key=lambda piece: len(vars(piece)))
    return replace(plainest.joined(pieces), problem=problem)


def beliefs_by_part(
    problem: Problem, beliefs: Tensor, wanted: Sequence[bool], dtype: torch.dtype
) -> tuple[Tensor, ...]:
    """From those of the simplified network, which may stop after its unary tables."""
    simplifier, network = problem.simplifier, problem.simplifier.network
    parts = [beliefs.new_empty(len(beliefs), 0, dtype=dtype) for _ in wanted]
    if wanted[0]:
        parts[0] = simplifier.by_state(beliefs[:, : network.constant], 1).to(dtype, copy=True)
    if any(wanted[1:]) and (missing := network.size - beliefs.shape[1]):
        beliefs = torch.nn.functional.pad(beliefs, (0, missing))
        beliefs[:, network.constant] = 1
    for part in range(1, len(wanted)):
        if wanted[part]:
            parts[part] = simplifier.pull(beliefs, part, dtype)
    return tuple(parts)
