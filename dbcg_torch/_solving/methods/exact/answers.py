"""An exact log Z and its beliefs, as an answer."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...._results.draws import ExactDraws
from ...problems.problem import Problem
from ..answer import BeliefsAnswer, Recomputation, beliefs_by_part

_ROUNDING = 2.0**-40  # breaks ties upwards on the way to float32, so log Z stays above any score


def exact_answer(piece: Problem, log_z: Tensor, beliefs: Tensor) -> BeliefsAnswer:
    """From those of the simplified network."""
    dtype, draws = piece.model._score_dtype, None
    if piece.models == 1:
        draws = ExactDraws.of(piece.decomposition, piece.values.parts, piece.seed)
    return BeliefsAnswer(
        problem=piece,
        method="exact",
        exact=True,
        log_z=log_z if dtype == log_z.dtype else log_z + _ROUNDING * log_z.abs(),
        beliefs=beliefs_by_part(piece, beliefs, piece.question.wanted, dtype),
        draws=draws,
    )


def recomputation(
    beliefs: Callable[[Tensor], Tensor], problem: Problem, size: int
) -> Recomputation:
    """`beliefs` is differentiable, on the simplified network, for `size` models at a time."""
    simplifier, cuts = problem.simplifier, problem.model._structure.part_starts[1:-1]

    def beliefs_of(parts: Tensor) -> Tensor:
        found = beliefs(simplifier.push(*parts.tensor_split(cuts, 1)))
        return torch.cat(simplifier.pull_all(found), 1).to(parts.device)

    return Recomputation(beliefs_of, size)
