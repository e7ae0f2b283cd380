"""The exact marginals of the noisy leaves that a contraction left out.

That a leaf stays at or below a level has a probability which is a product over its parents. Its
mean is a contraction with changed unary tables, and those of all leaves run side by side.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...._arrays import flags, owners
from ...._contraction.exact.frontier import Frontier, columns_at_a_time
from ...._planning.exact.frontier import Move, plan_frontier
from ...problems.problem import Problem

_MOST_CELLS = 2**20
_CELL_SECONDS, _MOVE_SECONDS = 1.5e-9, 6e-5
_AGREEMENT = 1e-9  # in log Z; a pass in linear space that lost entries would miss it


@dataclass(frozen=True)
class LeafPlan:
    moves: list[Move]
    seconds: float

    @classmethod
    def of(cls, problem: Problem) -> "LeafPlan | None":
        assert problem.values.leaves is not None
        decomposition, simplifier = problem.decomposition, problem.simplifier
        ranks = np.append(decomposition.ranks, np.full(len(decomposition.places), -1))
        most = min(_MOST_CELLS, problem.memory / 1000)
        if not (moves := plan_frontier(simplifier.network, ranks[simplifier.variables], most)):
            return None
        columns = problem.values.leaves.leaks.shape[1]
        passes = 8 + columns / columns_at_a_time(moves)  # making the matrices takes some too
        cells = columns * sum(move.cells for move in moves)
        return cls(
            moves, problem.models * (cells * _CELL_SECONDS + passes * len(moves) * _MOVE_SECONDS)
        )

    def probabilities(
        self, piece: Problem, values: Tensor, log_z: Tensor, poll: Callable[[float], None]
    ) -> Tensor | None:
        """(models, the leaves' states), or None if the tables span too wide a range."""
        leaves, simplifier, sizes = (
            piece.values.leaves,
            piece.simplifier,
            piece.network.cardinalities,
        )
        assert leaves is not None
        is_free = flags(len(sizes), simplifier.variables)[owners(sizes)]
        is_users = owners(sizes) < len(piece.decomposition.ranks)
        free, fixed = (
            np.flatnonzero(simplifier.plan.alive & is_users & each) for each in (is_free, ~is_free)
        )
        variables = owners(simplifier.network.cardinalities)[: len(free)]
        fixed, at_most = np.intersect1d(fixed, leaves.states), []
        for model, row in enumerate(values):
            frontier = Frontier(simplifier.network, self.moves, row)
            if not (frontier.log_z - log_z[model]).abs() < _AGREEMENT * (1 + log_z[model].abs()):
                return None
            constant = leaves.leaks[model % len(leaves.leaks)] + leaves.by_state(model, fixed).sum(
                0
            )
            factors = leaves.by_state(model, free).exp_()
            progress = functools.partial(_share_of_all, poll, model, len(values))
            means = frontier.means(factors, variables, progress)
            at_most.append(means * constant.exp())
        return leaves.probabilities(torch.stack(at_most))


def _share_of_all(poll: Callable[[float], None], model: int, models: int, share: float) -> None:
    poll((model + share) / models)
