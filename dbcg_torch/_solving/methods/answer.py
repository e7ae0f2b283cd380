"""What a method finds, in the terms of the user's model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._arrays import Array, index_on
from ..._planning.partition.dependence import Dependence
from ..._results.draws import ExactDraws
from ..._results.round import Round
from ..._storage.layer_state import SavedChains
from ..problems.problem import Problem


class Recomputation(NamedTuple):
    """How to compute exact beliefs again under autograd, which second derivatives need."""

    beliefs_of: Callable[[Tensor], Tensor]  # (models, cells of all parts) to the same
    piece_size: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    """A method fills in what was asked. The first axis of each tensor is the problem's models."""

    problem: Problem
    method: str
    exact: bool
    warning: str | None = None  # why it is not to be trusted
    warns: bool = True  # whether that is raised, or only kept

    trusted: Tensor | None = None  # by model, if it was sampled
    log_z: Tensor | None = None
    log_z_standard_error: Tensor | None = None
    beliefs: tuple[Tensor, ...] = ()  # for each part; without cells where they are not wanted
    standard_errors: Tensor | None = None  # of the first part's beliefs
    r_hat: Tensor | None = None  # (models, variables)
    ess: Tensor | None = None
    states: Tensor | None = None  # (models, variables), or (models, samples, variables)
    upper_bound: Tensor | None = None  # on the score of a state

    mean: Tensor | None = None  # (models, outputs) of a function
    shifts: Tensor | None = None  # (models, sources of error, outputs)
    unseen: Tensor | None = None  # (models, outputs): the error that is each mean's own
    draw_count: int = 0  # that the mean is over
    # Of a batch in pieces, these are the first piece's.
    chains: int = 0
    sweeps: int = 0
    rounds: tuple[Round, ...] = ()
    dependence: Dependence | None = None
    draws: Tensor | ExactDraws | None = None  # (variables, chains, draws) of a single model
    recomputation: Recomputation | None = None

    log_z_error_bound: float | None = 0.0  # the layer's, for the worst model, if one is known
    has_settled: bool = True  # of belief propagation
    saved_chains: tuple[SavedChains, ...] = ()  # the layer's, for each piece

    def with_leaves(self, probabilities: Tensor) -> "Answer":
        """With the marginals of the leaves that were left out, (models, their states)."""
        assert self.problem.leaves is not None
        marginals, *others = self.beliefs
        cells = index_on(marginals.device, self.problem.leaves.cells)
        return replace(
            self, beliefs=(marginals.index_copy(1, cells, probabilities.to(marginals)), *others)
        )

    def rows(self, rows: Array) -> "Answer":
        """With these models' answers, in this order."""

        def taken(tensor: Tensor) -> Tensor:
            return tensor.index_select(0, index_on(tensor.device, rows))

        given = ((name, getattr(self, name)) for name in _BY_MODEL)
        tensors = {name: taken(tensor) for name, tensor in given if tensor is not None}
        return replace(self, beliefs=tuple(map(taken, self.beliefs)), draws=None, **tensors)  # type: ignore[arg-type]

    def batched(self) -> "Answer":
        """With the batch axes of the user's call, on the model's device and in its dtypes."""
        problem, model = self.problem, self.problem.model
        dtypes = dict.fromkeys(_SCORES, model._score_dtype) | dict.fromkeys(_BARS, model.dtype)
        tensors = {
            name: problem.batched(tensor, dtypes.get(name))
            for name in _BY_MODEL
            if (tensor := getattr(self, name)) is not None
        }
        beliefs, warning = tuple(map(problem.batched, self.beliefs)), self.warning
        if warning and self.trusted is not None and problem.models > 1:
            warning += (
                f" ({int((~self.trusted).sum()):,} of {problem.models:,} models are in doubt)"
            )
        return replace(self, beliefs=beliefs, warning=warning, **tensors)  # type: ignore[arg-type]


_SCORES, _BARS = (
    ("log_z", "log_z_standard_error", "upper_bound"),
    ("standard_errors", "r_hat", "ess"),
)
_BY_MODEL = (*_SCORES, *_BARS, "trusted", "mean", "shifts", "unseen", "states")


def joined(problem: Problem, pieces: Sequence[Answer]) -> Answer:
    """The answer for a whole batch, from those for its pieces."""
    if len(pieces) == 1:
        return pieces[0]

    def concatenated(name: str) -> Tensor | None:
        tensors = [getattr(piece, name) for piece in pieces]
        return None if any(tensor is None for tensor in tensors) else torch.cat(tensors)

    worst = max(
        pieces,
        key=lambda piece: (not piece.has_settled, piece.trusted is None, bool(piece.warning)),
    )
    bounds = [piece.log_z_error_bound for piece in pieces]
    return replace(
        pieces[0],
        problem=problem,
        exact=all(piece.exact for piece in pieces),
        warning=worst.warning,
        method=worst.method,
        beliefs=tuple(map(torch.cat, zip(*(piece.beliefs for piece in pieces), strict=True))),
        rounds=tuple(replace(each, marginals=None) for each in pieces[0].rounds),
        draws=None,
        log_z_error_bound=None if None in bounds else max(filter(None, bounds), default=0.0),
        saved_chains=tuple(chains for piece in pieces for chains in piece.saved_chains),
        **{name: concatenated(name) for name in _BY_MODEL},  # type: ignore[arg-type]
    )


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
