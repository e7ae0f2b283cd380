"""A function's mean from exact draws, which go on until the budget is spent."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...._contraction.exact.contraction import Exact
from ...._planning.simplification.simplify import Contradiction
from ...._runtime.randomness import Randomness
from ...._sampling.estimates.means import of_independent_draws
from ...._sampling.estimates.moments import MomentSums
from ...._sampling.sharing import Sharing
from ...._sampling.verdict import about_means, trusted
from ...problems.observable import observer
from ...problems.problem import Problem
from ...problems.questions import Mean
from ..answer import MeansAnswer

_GROUPS = 32
_USUAL_CHAINS = 128  # a sweep of the budget stands for one draw of each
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
        clock, sharing, settings = problem.clock, Sharing(problem.ranks), problem.settings
        generator = Randomness.derived(problem.engine.device, problem.seed, sharing.place).generator
        sums, observing = MomentSums(_GROUPS), observer(problem, question)
        chains = settings.chains or _USUAL_CHAINS
        most = max(1, self._draws(problem) * sharing.sharers // chains)  # sweeps in a pass
        while True:
            started, sweeps = clock.elapsed, min(most, (clock.sweeps or math.inf) - clock.swept)
            count = _GROUPS * math.ceil(sweeps * chains / sharing.sharers / _GROUPS)
            states, log_z = self._pass(problem, count, generator)
            clock.count(int(sweeps), clock.elapsed - started)
            left = (1 - clock.spent()) * (clock.seconds or 0)
            observing.observe(states.unflatten(2, (_GROUPS, -1)), left, sums, generator)
            means = of_independent_draws(sharing.moments(sums.moments()), observing.tried)
            doubts = about_means(means, math.inf, settings.tolerance)
            if clock.is_over(sweeps if clock.seconds else 0) or (settings.tolerance and not doubts):
                break
        return MeansAnswer.of(
            means,
            problem=problem,
            method="exact",
            warning=doubts[0].warning if doubts else None,
            trusted=trusted(doubts, log_z),
            log_z=log_z,
            log_z_standard_error=torch.zeros_like(log_z),
        )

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
    ) -> tuple[Tensor, Tensor]:
        """States, (variables, models, count), and log Z."""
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
        return states, torch.cat(log_z)
