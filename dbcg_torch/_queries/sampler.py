"""A sampler that can be stepped, continued and checkpointed."""

from collections.abc import Iterator
from typing import Unpack

from .._errors import ConvergenceWarning, InputError, warn
from .._model.evidence import Evidence
from .._model.model import Model
from .._results.result import Result, Round
from .._runtime.interrupts import catching_interrupts, progress_bar
from .._sampling.annealing.annealed import annealed_round, concluded
from .._sampling.dynamic import dynamic_round
from .._sampling.rounds import recorded
from .._sampling.state import State
from .._settings import Options, Settings
from .._solving.methods.sampling.answers import Answer, answer, public_rounds, sampled_result
from .._solving.methods.sampling.planning import piece_rows, sampling_plan
from .._solving.methods.sampling.resuming import resume, save, simplify_further
from .._solving.problems.problem import Problem, parts_of


class Run:
    """A problem, its plan, and the state that rounds advance."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.state: State | None = None
        self.sampler: Sampler | None = None  # what a callback is given
        with problem.working():
            self.plan = sampling_plan(problem, problem.simplifier)
            if problem.settings.checkpoint is not None:
                self.state = resume(problem, self.plan)

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the tolerance met."""
        state, clock = self.state, self.plan.clock
        if state is None or state.averages is None:
            return False
        settled = bool(clock.seconds and state.averages.solved) or self._meets_tolerance(state)
        return settled or self.plan.ranks.any(clock.spent(0.5) >= 1)

    def round(self, beyond_budget: bool = False) -> State:
        plan, number = self.plan, self.state.rounds if self.state else 0
        advance = annealed_round if plan.settings.method == "annealed" else dynamic_round
        with self.problem.working():
            span = plan.clock.round(number, plan.settings, beyond_budget)
            self.state = recorded(advance(self.state, plan, span, plan.randomness(number)), plan)
            if plan.settings.checkpoint is not None:
                save(self.problem, plan, self.state)
            if plan.settings.callback:
                plan.settings.callback(self.sampler or Sampler._of(self))
        return self.state

    def finish(self) -> None:
        clock = self.plan.clock
        with self.problem.working(), catching_interrupts(clock), progress_bar(self.plan):
            while not self.done:
                self.round()
                if self.plan.ranks.any(clock.interrupted):
                    clock.interrupted = True
                    break

    def settled(self) -> State:
        """The state with its annealing brought to an end. The run itself stays as it is."""
        with self.problem.working():
            return concluded(self.state or self.round(), self.plan)

    def answer(self) -> Answer:
        state = self.state if self.state and self.state.averages else self.settled()
        with self.problem.working():
            return answer(self.problem, self.plan, state)

    def _meets_tolerance(self, state: State) -> bool:
        tolerance, error = self.plan.settings.tolerance, state.records[-1].standard_error
        return bool(
            tolerance and error is not None and error <= tolerance and not self.answer().warning
        )


class Sampler:
    """Takes the arguments of `marginals`, but always samples: `auto` means `annealed` here."""

    def __init__(self, model: Model, evidence: Evidence = None, **options: Unpack[Options]) -> None:
        settings = Settings.parse(options)
        if settings.method == "exact":
            raise InputError("a Sampler samples; dbcg.marginals gives exact answers")
        if settings.impossible == "mark":
            raise InputError("a Sampler cannot mark impossible rows; dbcg.marginals can")
        own = model._unshared() if settings.factor_marginals and isinstance(model, Model) else model
        self._model = model
        problem = Problem(
            own, parts_of(own, evidence), settings, settings.factor_marginals, evidence=evidence
        )
        with problem.working():
            simplify_further(problem)
        self._run = Run(problem)
        self._run.sampler = self

    @classmethod
    def _of(cls, run: Run) -> "Sampler":
        sampler = run.sampler = cls.__new__(cls)
        sampler._model, sampler._run = run.problem.model, run
        return sampler

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the tolerance met."""
        return self._run.done

    def step(self) -> Round:
        """Runs one round, even past the budget."""
        state = self._run.round(beyond_budget=self.done)
        return public_rounds(self._run.problem, state.records[-1:])[0]

    def run(self, *, time: float | None = None, sweeps: int | None = None) -> Result:
        """Runs to the end of the budget, or else for this much more. Ctrl-C ends it early."""
        clock = self._run.plan.clock
        clock.interrupted = False
        if time is not None or sweeps is not None:
            clock.extend(Settings.parse({"time": time, "sweeps": sweeps}))
        self._run.finish()
        result = self.result()
        warn_if_doubtful(self._run.problem, result.warning)
        return result

    def result(self) -> Result:
        """The estimate so far. Asking for it does not change the run."""
        return sampled_result(self._model, self._run.problem, [self._run.answer()])


def sampled_pieces(problem: Problem, interruptible: bool = True) -> Iterator[Run]:
    """Finished runs: one, or several that share the time if the batch does not fit at once.

    A bare tensor could not say that it was cut short, so its query is not `interruptible`.
    """
    with problem.working():
        simplify_further(problem)
        whole = problem.settings.checkpoint is not None  # one file holds one run
        for piece in problem.pieces(
            [slice(None)] if whole else piece_rows(problem, problem.simplifier)
        ):
            run = Run(piece)
            run.finish()
            if piece.clock.interrupted and not interruptible:
                raise KeyboardInterrupt
            yield run


def warn_if_doubtful(problem: Problem, warning: str | None) -> None:
    if warning and problem.ranks.rank == 0:
        warn(warning, ConvergenceWarning)
