"""Answers any question with chains."""

import functools
from dataclasses import dataclass, replace

import torch

from ...._errors import BudgetError
from ...._runtime.randomness import Randomness
from ...._sampling.best_state.pool import Pool
from ...._sampling.best_state.runners_up import add_runners_up
from ...._sampling.best_state.search import search
from ...._sampling.plan import Guide, SamplingPlan
from ...._sampling.scheme import Scheme
from ...._sampling.starts import NoStart
from ...problems.problem import Problem
from ...problems.questions import LayerCall, LogZ, Marginals, Mean, MostProbable, Samples, TopStates
from ...problems.simplifying import pruned, without_dominated_states
from ..answer import Answer
from ..method import Ability, Solver
from ..propagation import beliefs_answer
from .guidance import Guidance, guidance
from .persistent import persistent_solver
from .planning import piece_size, sampling_plan
from .resuming import simplified_for_run
from .run import Run

_SEARCH_SHARE = 0.8  # of the time, if runners-up are wanted too


@dataclass(frozen=True)
class SamplingMethod:
    scheme: Scheme
    guided: bool = False  # whether belief propagation helps

    @property
    def abilities(self) -> set[Ability]:
        if self.scheme.anneals:
            return {"log Z", "best state", "top states", "hidden variables"}
        return {"partition"} if self.scheme.blocks else set()

    def prepare(self, problem: Problem) -> Solver:
        if isinstance(problem.question, LayerCall):
            return persistent_solver(problem, self.scheme, problem.question)
        if isinstance(problem.question, MostProbable):
            problem = pruned(without_dominated_states(problem))
            is_top = isinstance(problem.question, TopStates)
            answer = self._top_states if is_top else self._best_state
            return Solver(problem, piece_size(problem), answer, self.scheme.name)
        problem = simplified_for_run(problem, self.scheme)
        # A checkpoint holds one run, and a function takes the whole batch.
        is_whole = problem.settings.checkpoint is not None or isinstance(problem.question, Mean)
        size = problem.models if is_whole else piece_size(problem)
        generator = Randomness.derived(problem.engine.device, problem.seed).generator
        return Solver(problem, size, functools.partial(self._run, generator), self.scheme.name)

    def _run(self, generator: torch.Generator, piece: Problem) -> Answer:
        plan, helped = self._plan(piece)
        run = Run(piece, plan)
        try:
            run.finish()
        except NoStart:
            if helped is None or not isinstance(piece.question, Marginals):
                raise
            return beliefs_answer(piece, helped.found, "no chain could start, and ")
        if isinstance(piece.question, Samples):
            return run.samples(piece.question.count, generator)
        if not isinstance(piece.question, LogZ):
            return run.answer()
        answer = run.answer(gradient=piece.question)
        if self.scheme.anneals and answer.log_z is None and not piece.clock.interrupted:
            raise BudgetError("annealing met no valid state, so log Z is unknown; give more time")
        return answer

    def _best_state(self, piece: Problem) -> Answer:
        found = search(self._plan(piece)[0])
        return Answer(
            problem=piece,
            method=self.scheme.name,
            exact=found.proved,
            states=piece.simplifier.joint_states(found.states).T,
            upper_bound=found.upper_bound,
        )

    def _top_states(self, piece: Problem) -> Answer:
        assert isinstance(piece.question, TopStates)
        (plan, _), clock = self._plan(piece), piece.clock
        pool = Pool(len(plan.network.cardinalities), plan.values, piece.question.count)
        part = clock.part(clock.seconds and _SEARCH_SHARE * clock.left_seconds)
        with part.running():
            found = search(replace(plan, clock=part), pool)
        pool.add(found.states, plan.scores(found.states))
        add_runners_up(plan, pool)
        states, scores = piece.clock.agreed(lambda: (pool.states.cpu(), pool.scores.cpu()))
        states = piece.simplifier.joint_states(states.to(plan.engine.device))
        return Answer(
            problem=piece,
            method=self.scheme.name,
            exact=False,
            states=states.masked_fill(scores.isinf().to(states.device), -1).permute(1, 2, 0),
            upper_bound=found.upper_bound,
        )

    def _plan(self, piece: Problem) -> tuple[SamplingPlan, Guidance | None]:
        plan = sampling_plan(piece, self.scheme)
        helped = piece.clock.agreed(lambda: guidance(piece, plan)) if self.guided else None
        guide = helped and Guide(*(each.to(plan.engine.device) for each in helped.guide))
        return replace(plan, guide=guide), helped
