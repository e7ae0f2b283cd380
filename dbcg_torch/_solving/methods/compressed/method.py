"""Answers by compressed contraction, for each model on which that settles."""

import math
from collections.abc import Set
from dataclasses import dataclass

from ...._display import byte_size
from ...._planning.compressed.plan import (
    least_bond,
    least_seconds,
    plan_compressed,
    surplus_edges,
)
from ...._runtime.overheads import without_collection
from ...problems.problem import Problem
from ...problems.questions import Question
from ...problems.simplifying import pruned, unpruned
from ..leaves.estimates import asked_leaves
from ..method import CHAIN_OPTIONS, Ability, Ask, Declined, Method, Report, Solver
from .allowance import Allowance, is_nearly_planar, most_crossings
from .answers import Contraction
from .settling import Sweeps


@dataclass(frozen=True)
class CompressedMethod(Method):
    has_fallback: bool

    @property
    def abilities(self) -> Set[Ability]:
        abilities: set[Ability] = {"marginals", "draws", "log Z", "bond", "hidden variables"}
        # The layer is not compressed unasked, since its chains make a step many times quicker.
        return abilities if self.has_fallback else abilities | {"gradient steps", "only tables"}

    def ignores(self, kind: type[Question]) -> Set[str]:
        return CHAIN_OPTIONS - {"chains"} if kind.is_endless else CHAIN_OPTIONS

    def prepare(self, problem: Problem, ask: Ask) -> Solver | Declined:
        contraction = self._planned(problem)
        if isinstance(contraction, Declined):
            return contraction
        return Solver(
            contraction.problem, problem.models, lambda piece: contraction.answer(ask), "compressed"
        )

    def report(self, problem: Problem) -> Report:
        found = self._planned(problem)
        if isinstance(found, Declined):
            return Report(found.problem, "compressed", None, {"compression": found.reason})
        plan, bond = found.sweeps.plan, found.first_bond
        line = (
            f"up to {plan.directions[0].width:,} sites, with {plan.crossings:,} crossings; "
            f"about {2 * plan.cost(bond).seconds(problem.models):.2g} s at a bond of {bond}"
        )
        verb = "compress" + ", and anneal if that does not settle" * self.has_fallback
        is_likely = not self.has_fallback or is_nearly_planar(found.problem, plan.crossings)
        return Report(
            found.problem, "compressed", verb if is_likely else None, {"compression": line}
        )

    def _planned(self, problem: Problem) -> Contraction | Declined:
        if self.has_fallback and (reason := _left_to_chains(problem)):
            return Declined(problem, reason)
        # As for the layer's chains, evidence is just values unless there are constraints.
        is_general = problem.question.state and not problem.values.has_constraints
        problem = unpruned(problem) if is_general else pruned(problem)
        network, has_fallback = problem.simplifier.network, self.has_fallback
        bond = min(least_bond(network), problem.settings.bond or math.inf)
        needed = least_seconds(network, problem.models, int(bond))
        if needed > Allowance.of(problem, has_fallback, surplus_edges(network)).for_the_first:
            return Declined(problem, f"compressing needs about {needed:.2g} s at least")
        crossings = most_crossings(problem, has_fallback)
        key = problem.simplifier, "sweeps", crossings
        if not (sweeps := problem.question.kept(key, lambda: _sweeps(problem, crossings))):
            return Declined(problem, "the graph is too far from planar")
        allowed = Allowance.of(problem, has_fallback, sweeps.plan.crossings)
        if not (first_bond := sweeps.first_bond(problem, allowed.for_the_first)):
            cost = sweeps.plan.cost(int(bond))
            needs = f"{2 * cost.seconds(problem.models):.2g} s and {byte_size(cost.bytes)}"
            return Declined(problem, f"compressing needs about {needs} at a bond of {bond}")
        return Contraction(problem, sweeps, first_bond, allowed, has_fallback)


def _sweeps(problem: Problem, crossings: float) -> Sweeps | None:
    with without_collection():
        plan = plan_compressed(problem.simplifier.network, crossings)
        return Sweeps(plan, problem.engine.device) if plan else None


def _left_to_chains(problem: Problem) -> str | None:
    settings = problem.settings
    if settings.checkpoint is not None or settings.callback:
        return "a run of chains is to be kept or shown"
    if problem.network.totals or asked_leaves(problem):
        return "some wide factors have no tables"
    return "it was interrupted" if problem.clock.interrupted else None
