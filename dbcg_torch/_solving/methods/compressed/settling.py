"""Sweeps in each direction in turn, and doubles the bond until the two agree."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from ...._contraction.compressed.contraction import Compressed, Estimate, Poll
from ...._planning.compressed.plan import CompressedPlan, least_bond
from ...._runtime.overheads import small_calls
from ...problems.problem import Problem
from .agreement import Agreement, Attempt
from .allowance import Allowance

T = TypeVar("T")

# The first direction has this share of the bond. Equal ones would lose alike in a symmetric model.
_STAGGER = 0.8
_FORWARDS = 0.4  # of the time for there and back
_HOPEFUL = 0.03  # a loss from which doubling the bond mostly leads to trust
_PIECE_BYTES = 2e8


class Stopped(Exception):
    """The time is up, or Ctrl-C was pressed."""


class Sweeps:
    """A plan on a device. It is kept from call to call."""

    def __init__(self, plan: CompressedPlan, device: torch.device) -> None:
        self.plan, self.directions = plan, [Compressed(each, device) for each in plan.directions]

    def first_bond(self, problem: Problem, seconds: float) -> int | None:
        """The least that may do, or twice that if calls take most of the time anyway."""
        most = problem.settings.bond or math.inf
        least = int(min(least_bond(problem.simplifier.network), most))
        for bond in (int(min(2 * least, most)), least):
            cost = self.plan.cost(bond)
            is_cheap = bond == least or problem.models * cost.arithmetic <= cost.calls
            fits = (1 + _FORWARDS) * cost.seconds(problem.models) <= seconds
            if is_cheap and fits and cost.bytes <= problem.memory:
                return bond
        return None

    def piece_size(self, problem: Problem, bond: int) -> int:
        return max(1, int(min(_PIECE_BYTES, problem.memory) / self.plan.cost(bond).bytes))


class Settling:
    """The sweeps of one call. Models that have settled drop out."""

    def __init__(
        self, problem: Problem, sweeps: Sweeps, values: Tensor, allowed: Allowance
    ) -> None:
        self._problem, self._sweeps, self._values, self._allowed = problem, sweeps, values, allowed
        self._rows = torch.arange(len(values), device=values.device)
        self._deadline, self._predicted, self._pace = allowed.first, 0.0, 1.0
        self._insists, self._of_beliefs = allowed.insists, any(problem.question.wanted)

    def agreement(self, first_bond: int) -> Agreement:
        """Raises `Stopped` if there is none in time."""
        found, last = None, None
        try:
            for direction, bond in self._turns(first_bond):
                if direction == 0 and (last is None or last.direction == 0):
                    last = self._attempt(direction, bond)
                    continue
                assert last is not None
                # log Z alone is a check too, and may be all that there is time for.
                if self._of_beliefs and (found or self._fits(bond)):
                    later = Agreement.of_two(last, attempt := self._attempt(direction, bond))
                else:
                    other = self._swept(Compressed.log_z, direction, bond, _FORWARDS)
                    later = Agreement.of_one(attempt := last, torch.cat(other))
                later = later if self._of_beliefs else later.of_log_z()
                found = found.improved(self._rows, later) if found else later
                if not (last := self._unsettled(found, attempt)):
                    break
        except Stopped:
            if found is None:
                raise
        assert found is not None
        return found

    def _attempt(self, direction: int, bond: int) -> Attempt:
        pieces = self._swept(Compressed.estimate, direction, bond, 1)
        return Attempt(Estimate(*map(torch.cat, zip(*pieces, strict=True))), direction, bond)

    def _turns(self, bond: int) -> Iterator[tuple[int, int]]:
        """Directions and bonds. A corrected log Z needs half the bond of the one that checks it."""
        problem, share = self._problem, _STAGGER if self._of_beliefs else 1 / 2
        while self._sweeps.plan.cost(bond).bytes <= problem.memory:
            yield from enumerate((math.ceil(share * bond), bond))
            if bond == problem.settings.bond:
                return
            bond = min(2 * bond, problem.settings.bond or 2 * bond)

    def _unsettled(self, found: Agreement, attempt: Attempt) -> Attempt | None:
        """Goes on with the models that have not settled, if there are any."""
        problem, estimate = self._problem, attempt.estimate
        # The weights of draws correct whatever a trusted sweep leaves.
        tolerance = math.inf if problem.question.need == "draws" else problem.settings.tolerance
        is_open = ~found.within(tolerance)[self._rows]
        is_hopeful = found.trusted[self._rows] | (estimate.loss <= _HOPEFUL)
        is_open, is_hopeful = problem.clock.agreed(lambda: (is_open.cpu(), is_hopeful.cpu()))
        self._deadline = self._allowed.whole if is_hopeful.all() else self._allowed.doubted
        self._insists = False
        kept = is_open.nonzero()[:, 0].to(self._rows.device)
        self._rows = self._rows[kept]
        left = Estimate(*(each[kept] for each in estimate))
        return attempt._replace(estimate=left) if len(kept) else None

    def _fits(self, bond: int, share: float = 1) -> bool:
        """A budget in sweeps must repeat its choices, so it goes by the predictions alone."""
        clock, seconds = self._problem.clock, self._sweeps.plan.cost(bond).seconds(len(self._rows))
        now = clock.elapsed if clock.seconds else self._predicted
        return not clock.anywhere(now + share * self._pace * seconds > self._deadline)

    def _swept(
        self,
        sweep: Callable[[Compressed, Tensor, int, Poll], T],
        direction: int,
        bond: int,
        share: float,
    ) -> list[T]:
        """By piece. It takes that `share` of the time for there and back."""
        if not self._insists and not self._fits(bond, share):
            raise Stopped
        clock, cost = self._problem.clock, self._sweeps.plan.cost(bond)
        values = self._values[self._rows]
        is_small = len(values) * cost.arithmetic < 2 * cost.calls
        run, started = functools.partial(sweep, self._sweeps.directions[direction]), clock.elapsed
        size = self._sweeps.piece_size(self._problem, bond)
        try:
            with small_calls(values.device, on_one_thread=is_small):
                pieces = [run(some, bond, self._poll) for some in values.split(size)]
        except Stopped:
            pieces = []
        if clock.anywhere(not pieces):
            raise Stopped
        self._predicted += (seconds := share * cost.seconds(len(values)))
        self._pace = (clock.elapsed - started) / (seconds + 1e-3) if clock.seconds else 1.0
        return pieces

    def _poll(self) -> None:
        clock = self._problem.clock
        clock.report()
        is_late = clock.seconds and not self._insists and clock.elapsed > self._deadline
        if clock.interrupted or is_late:
            raise Stopped
