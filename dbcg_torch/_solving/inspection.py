"""Plans a problem without running it, and reports the costs."""

import random
from dataclasses import replace

import numpy as np

from .._arrays import IMPOSSIBLE
from .._display import byte_size
from .._planning.partition.dependence import Dependence
from .._planning.partition.partitioner import pass_cells
from .._planning.stages.sites import is_pairwise
from .._results.plan import Plan
from .._sampling.dynamic import partition
from .._sampling.scheme import ANNEALED, DBCG, Scheme
from .._settings import DEFAULT_SECONDS, Partition
from .methods.exact.choosing import ExactBudget, choose, describe
from .methods.sampling.answers import public_partition
from .methods.sampling.method import SamplingMethod
from .methods.sampling.planning import piece_size, sampling_plan
from .methods.table import methods
from .problems.problem import Problem
from .problems.simplifying import pruned


def inspected(problem: Problem) -> Plan:
    with problem.working():
        budget = ExactBudget(problem, has_fallback=True)
        choice = choose(budget)
        exact = budget.affords(choice.cost)
        problem = pruned(replace(problem, simplification=choice.simplification))
        papers = _papers_scheme(problem)
        first_partition, partition_line = _first_partition(problem, papers or DBCG)
    lines = _sizes(problem) | {
        "exact": describe(choice.cost, problem.memory),
        "partition": partition_line if papers else _annealers_moves(problem),
        "auto": f"would {'answer exactly' if exact else 'sample with method annealed'}, given "
        f"{problem.settings.time or DEFAULT_SECONDS:g} s and {byte_size(problem.memory)}",
    }
    chosen = "exact" if exact else "annealed"
    return Plan(chosen, choice.cost.seconds, choice.cost.bytes, first_partition, [*lines.items()])


def _sizes(problem: Problem) -> dict[str, str]:
    model, left = problem.decomposition.model, problem.simplifier
    count, cells = len(model.cardinalities), int(problem.model._structure.cells.sum())
    zeros = sum(float((part < IMPOSSIBLE).sum()) / len(part) for part in problem.values.parts[1:])
    free = int((left.variables < count).sum())
    fixed = count - free - (len(problem.leaves.children) if problem.leaves else 0)
    dead = np.flatnonzero(~problem.values.alive[: model._structure.part_starts[1]])
    removed = len(np.setdiff1d(dead, problem.leaves.cells) if problem.leaves else dead)
    return {
        "model": f"{count:,} variables of up to {max(model.cardinalities)} states, "
        f"{len(model._scopes):,} factors, {cells:,} cells",
        "zeros": f"{zeros / max(cells, 1):.1%} of the cells",
        "simplified": f"{fixed:,} variables fixed and "
        f"{removed:,} states removed; "
        f"{free:,} variables and {left.network.size:,} cells are left",
    }


def _papers_scheme(problem: Problem) -> Scheme | None:
    """If one of the paper's samplers was named."""
    method = methods()[problem.settings.method][-1]
    is_papers = isinstance(method, SamplingMethod) and not method.scheme.anneals
    return method.scheme if isinstance(method, SamplingMethod) and is_papers else None


def _annealers_moves(problem: Problem) -> str:
    clusters = ", clusters" * is_pairwise(problem.simplifier.network)
    widths = "alpha = {}, beta = {}".format(*ANNEALED.widths(problem.settings))
    return f"annealing would race single sites{clusters} and blocks of up to {widths}"


def _first_partition(problem: Problem, scheme: Scheme) -> tuple[Partition, str]:
    clock = problem.clock
    piece = problem.piece(0, piece_size(problem), clock.seconds and clock.left_seconds)
    variables = problem.simplifier.variables
    with piece.clock.running():
        plan, rng = sampling_plan(piece, scheme), random.Random(problem.settings.seed or 0)
        partitioning = plan.first_partitioning or partition(
            plan,
            plan.sizes.bounds(plan.widths, plan.sizes.chains()),
            Dependence.unknown(len(variables)),
            rng,
        )
    collapsed, (blocks,) = partitioning.collapsed, partitioning.passes
    line = (
        "at alpha = {}, beta = {}, gamma = {}: ".format(*plan.widths)
        + f"{len(collapsed):,} collapsed, {len(blocks):,} blocks "
        f"(the largest of {blocks.lengths.max(initial=0):,} variables), "
        f"{pass_cells(plan.kernels.collapse_plan(collapsed).network, blocks):,.0f} cells a sweep"
    )
    return public_partition(
        problem.decomposition.model, variables, partitioning, variables[:0]
    ), line
