"""A sampler's run: the loop over rounds, which is line 2 of Alg. 3."""

import torch

from ...._sampling.annealed_sampler.earlier import better
from ...._sampling.annealed_sampler.round import annealed_round, concluded
from ...._sampling.deep_entries import without_deep_entries
from ...._sampling.dynamic import dynamic_round
from ...._sampling.plan import SamplingPlan
from ...._sampling.rounds import recorded
from ...._sampling.samples import PARTED, chain_samples
from ...._sampling.state import State
from ...problems.problem import Problem
from ...problems.states import users_states
from ..answer import MeansAnswer, SampledAnswer, StatesAnswer
from .answers import means_answer, sampled_answer
from .resuming import resumed, save

_COPIES = (
    "some draws are copies of one chain that have not parted, so the effective number of these "
    "{:,} is about {:,.0f}; try more chains, time or sweeps"
)


class Run:
    """A problem, its plan, and the state that rounds advance. The callback is given the run."""

    def __init__(self, problem: Problem, plan: SamplingPlan) -> None:
        plan = without_deep_entries(plan) if plan.scheme.anneals else plan
        self.problem, (self.plan, self.state) = problem, resumed(problem, plan)

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the tolerance met."""
        state, clock = self.state, self.plan.clock
        if state is None or state.averages is None:
            return False
        settled = bool(clock.seconds and state.averages.solved) or self._meets_tolerance(state)
        return settled or clock.anywhere(clock.spent(0.5) >= 1)

    def round(self, beyond_budget: bool = False) -> State:
        plan, number = self.plan, self.state.rounds if self.state else 0
        advance = annealed_round if plan.scheme.anneals else dynamic_round
        span = plan.clock.round(number, plan.settings, beyond_budget)
        state = advance(self.state, plan, span, plan.randomness(number))
        self.state = recorded(state, plan, better(state, plan).averages)
        if plan.settings.checkpoint is not None:
            save(self.problem, plan, self.state)
        if plan.settings.callback:
            plan.settings.callback(self)
        return self.state

    def finish(self) -> None:
        clock = self.plan.clock
        while not self.done:
            self.round()
            if clock.anywhere(clock.interrupted):
                clock.interrupt()
                break

    def answer(self) -> SampledAnswer:
        """The estimate so far. Asking for it does not change the run."""
        return sampled_answer(self.problem, self.plan, self._estimated())

    def means(self) -> MeansAnswer:
        return means_answer(self.problem, self.plan, self._estimated())

    def samples(self, count: int, generator: torch.Generator) -> StatesAnswer:
        judged = self.answer()
        states, worth = chain_samples(self._settled(), self.plan, count, generator)
        have_parted = worth >= PARTED * count
        copies = None if have_parted.all() else _COPIES.format(count, float(worth.min()))
        assert judged.trusted is not None
        return StatesAnswer(
            problem=self.problem,
            method=self.plan.scheme.name,
            warning="; also, ".join(filter(None, (judged.warning, copies))) or None,
            trusted=judged.trusted & have_parted,
            states=users_states(self.problem, states, generator).permute(1, 2, 0),
        )

    def _estimated(self) -> State:
        state = self.state
        return better(state, self.plan) if state and state.averages else self._settled()

    def _settled(self) -> State:
        """The state with its annealing brought to an end."""
        return better(concluded(self.state or self.round(), self.plan), self.plan)

    def _meets_tolerance(self, state: State) -> bool:
        tolerance, error = self.plan.settings.tolerance, state.records[-1].standard_error
        return bool(
            tolerance and error is not None and error <= tolerance and not self.answer().warning
        )
