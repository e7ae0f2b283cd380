"""A function's mean from exact draws."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...._contraction.exact.contraction import Exact
from ...._planning.simplification.simplify import Contradiction
from ...problems.problem import Problem
from ...problems.questions import Mean
from ..answer import MeansAnswer
from ..averaging import averaged

_STATES = 2**21  # that are drawn at a time, so as to stay in the cache
_PASS_SECONDS = 0.3  # of drawing at least, to repay the calls
_STATE_SECONDS, _STATE_BYTES = 1.5e-7, 100  # to draw one
_CELL_SECONDS = 1e-8  # for each cell of a wide conditional


@dataclass(frozen=True)
class Averaging:
    """Each pass contracts every model once, and draws about as long again."""

    exact: Exact
    seconds: float  # predicted for a contraction
    poll: Callable[[Problem, float], None]  # gives up if a piece of the first pass is late

    def answer(self, problem: Problem, question: Mean) -> MeansAnswer:
        log_z: list[Tensor] = []

        def draw(count: int, generator: torch.Generator) -> Tensor:
            states, log_z[:] = self._pass(problem, count, generator)
            return states

        answer = averaged(problem, question, draw, self._draws(problem), "exact")
        whole = torch.cat(log_z)
        return replace(answer, log_z=whole, log_z_standard_error=torch.zeros_like(whole))

    def _draws(self, problem: Problem) -> int:
        """In a pass, of each model."""
        tree, variables = self.exact.plan.tree, len(problem.simplifier.variables) + 1
        summed = sum(tree.core.cells(pair.summed) for pair in tree.pairs[:-1])
        each = problem.models * (variables * _STATE_SECONDS + summed * _CELL_SECONDS)
        seconds = max(self.seconds, min(_PASS_SECONDS, problem.clock.left_seconds / 20))
        room = problem.memory / 4 / max(_STATE_BYTES, 4 * problem.models) / variables
        return int(min(seconds / each, room))

    def _pass(
        self, problem: Problem, count: int, generator: torch.Generator
    ) -> tuple[Tensor, list[Tensor]]:
        """States, (variables, models, count), and log Z by piece."""
        variables, log_z = len(problem.simplifier.variables), []
        size = max(1, min(self.exact.plan.piece, _STATES // (count * variables + 1)))
        shape = variables, problem.models, count
        states = torch.empty(shape, dtype=torch.int32, device=problem.engine.device)
        for first in range(0, problem.models, size):
            piece = problem.piece(first, size, None)
            poll = (
                functools.partial(self.poll, piece) if not problem.clock.swept else lambda _: None
            )
            try:
                drawn, some = self.exact.draw(piece.simplified_values(), count, generator, poll)
            except Contradiction as contradiction:
                raise Contradiction(first + contradiction.row) from None
            states[:, first : first + size] = drawn.view(variables, piece.models, count)
            log_z.append(some)
        return states, log_z
