"""Marginals, log Z, draws and means from a sampler's run."""

import functools
import random
from collections.abc import Set
from dataclasses import dataclass, replace

import torch

from ...._errors import BudgetError
from ...._planning.partition.dependence import Dependence
from ...._planning.partition.partitioner import pass_cells
from ...._runtime.randomness import Randomness
from ...._sampling.dynamic import partition
from ...._sampling.moves.table import MOVES
from ...._sampling.scheme import ANNEALED, Scheme
from ...._sampling.solutions import NoStart
from ...problems.problem import Problem
from ...problems.questions import LogZ, Question, Samples
from ...problems.simplifying import pruned
from ..answer import Answer, BeliefsAnswer
from ..method import Ability, Ask, Method, Report, Solver
from ..propagation import beliefs_answer
from .answers import public_partition
from .guidance import guided
from .planning import piece_size, sampling_plan
from .resuming import simplified_for_run
from .run import Run

_VALUE_SHARE = 1 / 3  # of the time, for the log Z that the paper's samplers lack


@dataclass(frozen=True)
class SamplingMethod(Method):
    scheme: Scheme
    is_guided: bool = False  # by belief propagation

    @property
    def abilities(self) -> Set[Ability]:
        answers: set[Ability] = {"marginals", "draws"}
        if self.scheme.anneals:
            return answers | {"log Z", "hidden variables", "totals"}
        return answers | {"start", "partition" if self.scheme.blocks else "totals"}

    def ignores(self, kind: type[Question]) -> Set[str]:
        return self.scheme.ignores

    def prepare(self, problem: Problem, ask: Ask) -> Solver:
        needs_value = problem.question.is_gradient and not self.scheme.anneals
        annealed = ask(_for_the_value(problem), BeliefsAnswer) if needs_value else None
        problem = simplified_for_run(problem, self.scheme)
        is_whole = problem.settings.checkpoint is not None or problem.question.is_endless
        generator = Randomness.derived(problem.engine.device, problem.seed).generator
        answer = functools.partial(self._answer, generator, annealed)
        return Solver(
            problem, problem.models if is_whole else piece_size(problem), answer, self.scheme.name
        )

    def report(self, problem: Problem) -> Report:
        problem, name = pruned(problem), self.scheme.name
        verb, widths = f"sample with method {name}", self.scheme.widths(problem.settings)
        if self.scheme.anneals:
            line = f"annealing would race those that serve the model among {', '.join(MOVES)}"
            line += ", with up to alpha = {}, beta = {}".format(*widths)
            return Report(problem, name, verb, {"partition": line})
        clock, variables = problem.clock, problem.simplifier.variables
        piece = problem.piece(0, piece_size(problem), clock.seconds and clock.left_seconds)
        with piece.clock.running():
            plan, rng = sampling_plan(piece, self.scheme), random.Random(problem.settings.seed or 0)
            bounds = plan.sizes.bounds(widths, plan.sizes.chains())
            unknown = Dependence.unknown(len(variables))
            first = plan.first_partitioning or partition(plan, bounds, unknown, rng)
        collapsed, (blocks,) = first
        cells = pass_cells(plan.kernels.collapse_plan(collapsed).network, blocks)
        line = (
            "at alpha = {}, beta = {}, gamma = {}: ".format(*widths)
            + f"{len(collapsed):,} collapsed, {len(blocks):,} blocks "
            f"(the largest of {blocks.lengths.max(initial=0):,} variables), "
            f"{cells:,.0f} cells a sweep"
        )
        named = public_partition(problem.decomposition.model, variables, first, variables[:0])
        return Report(problem, name, verb, {"partition": line}, partition=named)

    def _answer(
        self, generator: torch.Generator, annealed: BeliefsAnswer | None, piece: Problem
    ) -> Answer:
        plan, question = sampling_plan(piece, self.scheme), piece.question
        plan, propagated = guided(piece, plan) if self.is_guided else (plan, None)
        run = Run(piece, plan)
        try:
            run.finish()
        except NoStart:
            if propagated is None or not question.shows_beliefs:
                raise
            return beliefs_answer(piece, propagated, "no chain could start, and ")
        if isinstance(question, Samples):
            return run.samples(question.count, generator)
        if question.is_endless:
            return run.means()
        answer = run.answer()
        if annealed:
            value = annealed.value[piece.first_row :][: piece.models]
            return replace(answer, log_z=value, warning=answer.warning or annealed.warning)
        if question.is_gradient and answer.log_z is None and not piece.clock.interrupted:
            raise BudgetError("annealing met no valid state, so log Z is unknown; give more time")
        return answer


def _for_the_value(problem: Problem) -> Problem:
    """A short annealing run, which wants no beliefs."""
    seconds = problem.settings.seconds and _VALUE_SHARE * problem.settings.seconds
    plain = replace(
        problem.settings, partition=None, start=None, checkpoint=None, callback=None, tolerance=None
    )
    return replace(
        problem,
        question=LogZ(wanted=(False,) * len(problem.values.parts)),
        settings=replace(plain, method=ANNEALED.name, time=seconds),
        clock=problem.clock.part(seconds),
        start=None,
    )
