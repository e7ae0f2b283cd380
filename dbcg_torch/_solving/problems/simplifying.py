"""Simplifications that repay their cost only on a model that is too wide to contract as it is."""

import numpy as np

from ..._arrays import IMPOSSIBLE, flags
from ..._contraction.simplifier import Simplifier
from ..._planning.logic.proofs import Proof, prove
from ..._planning.simplification.descendants import find_descendants
from ..._planning.simplification.simplify import live_axes, simplify
from ..._runtime.cache import CACHE
from .problem import Problem

_PROVING_SECONDS = 8.0  # of budget, below which there is no time for a SAT solver
_LEAST_VARIABLES, _MOST_ZEROS = 100, 100_000


def may_prove(problem: Problem) -> bool:
    """Whether this is a formula: its tables over several variables hold constraints alone."""
    support, structure = problem.support, problem.model._structure
    large = len(problem.network.cardinalities) >= _LEAST_VARIABLES and problem.is_small
    if support is None or not large or (problem.settings.seconds or np.inf) < _PROVING_SECONDS:
        return False
    joint = problem.raw()[:, structure.joint_cells]
    constraints = 0 < (~support[structure.joint_cells]).sum() <= _MOST_ZEROS
    return bool(constraints and ((joint == 0) | (joint < IMPOSSIBLE)).all())


def use_constraints(problem: Problem, proof: Proof | None = None) -> None:
    """Fixes the variables that are forced, and replaces those that equal others."""
    network, structure, support = problem.network, problem.model._structure, problem.support
    if problem.proved or support is None:
        return
    pattern = np.packbits(support).tobytes()
    proof = proof or CACHE.get((structure, pattern), lambda: prove(network, support, problem.alive))
    dead, aliases = proof
    if len(dead) or len(aliases.variables):
        alive = problem.alive & ~flags(len(problem.alive), dead)
        axes = problem.axes(alive)
        facts = (alive, axes, *aliases[:3])
        key = structure, problem.device, pattern, *(fact.tobytes() for fact in facts)
        problem.simplifier = CACHE.get(
            key,
            lambda: Simplifier(
                structure, simplify(network, alive, axes, aliases=aliases), problem.device
            ),
        )
        problem.proved, problem.proof = True, proof


def use_direction(problem: Problem) -> None:
    """Keeps apart the tables of variables with no observed descendant, to draw those forwards."""
    if not problem.is_small:
        return
    network, alive = problem.network, problem.alive
    order, tables = find_descendants(network, problem.raw())
    if len(order):
        apart = flags(len(network.scopes), tables)
        axes = np.where(
            apart[network.scopes.owners], live_axes(network, alive, None), problem.axes(alive)
        )
        plan = simplify(network, alive, axes, apart)
        problem.simplifier = Simplifier(problem.model._structure, plan, problem.device)
        problem.descendants = np.searchsorted(plan.variables, order[np.isin(order, plan.variables)])
