"""Ways to simplify a problem, from the cheapest to the dearest. Each returns a new problem."""

import functools
from dataclasses import replace

import numpy as np

from ..._arrays import IMPOSSIBLE, Array, flags
from ..._contraction.conditioner import Conditioner
from ..._contraction.simplifier import Simplifier
from ..._planning.exact.reuse import Outline, outline
from ..._planning.logic.proofs import Proof, prove
from ..._planning.simplification.conditioning import plan_conditioning
from ..._planning.simplification.descendants import find_descendants
from ..._planning.simplification.dominance import undominated
from ..._planning.simplification.simplify import Aliases, live_axes, simplify
from ..._runtime.cache import CACHE
from .problem import Problem, Simplification

_PROVING_SECONDS = 8.0  # of budget, below which there is no time for a SAT solver
_LEAST_VARIABLES, _MOST_ZEROS = 100, 100_000
_PROVING_SHARE, _DOMINANCE_SHARE = 0.3, 0.15  # of the time
_QUICK = 0.3  # seconds; a best state that is found within them needs no pruning


def unpruned(problem: Problem) -> Problem:
    """Only merges tables, so that its plans serve any values and evidence."""
    return replace(problem, simplification=Simplification(_general(problem), general=True))


def pruned(problem: Problem) -> Problem:
    """Without the states and axes that these values rule out, unless more is gone already."""
    if problem.simplification and not problem.simplification.general:
        return problem
    if problem.network.totals:  # they need all their sums, and each member's own numbers
        return unpruned(problem)
    alive = problem.values.alive
    axes = _axes(problem, alive)
    is_whole = alive.all() and axes.all() and not len(problem.values.observed)
    simplifier = _general(problem) if is_whole else _kept(problem, alive, axes)
    return replace(problem, simplification=Simplification(simplifier))


def with_descendants(problem: Problem) -> Problem:
    """Keeps apart the tables of variables with no observed descendant, to draw those forwards."""
    network, alive = problem.network, problem.values.alive
    if not problem.values.is_small or network.totals:
        return pruned(problem)
    order, tables = find_descendants(network, problem.values.on_host())
    if not len(order):
        return pruned(problem)
    apart = flags(len(network.scopes), tables)
    whole, needed = live_axes(network, alive, None), _axes(problem, alive)
    axes = np.where(apart[network.scopes.owners], whole, needed)
    simplifier = _simplifier(problem, alive, axes, apart=apart)
    left = simplifier.variables
    descendants = np.searchsorted(left, order[np.isin(order, left)])
    return replace(problem, simplification=Simplification(simplifier, descendants=descendants))


def may_prove(problem: Problem) -> bool:
    """Whether this is a formula: its tables over several variables hold constraints alone."""
    values, joint_cells = problem.values, problem.model._structure.joint_cells
    large = len(problem.network.cardinalities) >= _LEAST_VARIABLES and values.is_small
    in_time = (problem.settings.seconds or np.inf) >= _PROVING_SECONDS
    if values.support is None or not large or not in_time or problem.network.totals:
        return False
    joint = values.on_host()[:, joint_cells]
    constraints = 0 < (~values.support[joint_cells]).sum() <= _MOST_ZEROS
    return bool(constraints and ((joint == 0) | (joint < IMPOSSIBLE)).all())


def with_proof(problem: Problem, proof: Proof | None = None) -> Problem:
    """Fixes the variables that are forced, and replaces those that equal others."""
    values, support = problem.values, problem.values.support
    if is_hard_won(problem) or support is None:
        return problem
    key = problem.model._structure, values.pattern
    proof = proof or problem.clock.agreed(lambda: _proof(problem, support))
    dead, aliases = proof
    if not len(dead) and not len(aliases.variables):
        return problem
    alive = values.alive & ~flags(len(values.alive), dead)
    axes = _axes(problem, alive)
    simplifier = CACHE.get(
        (*key, problem.engine.device, *(fact.tobytes() for fact in (alive, axes, *aliases[:3]))),
        lambda: _simplifier(problem, alive, axes, aliases=aliases),
    )
    return replace(problem, simplification=Simplification(simplifier, proof=proof))


def without_dominated_states(problem: Problem) -> Problem:
    """Removes the states of one model that no wanted state has, if that may repay its cost."""
    network, values, margin = problem.network, problem.values, problem.question.margin
    if margin is None or is_hard_won(problem) or problem.models > 1 or network.totals:
        return problem
    if _is_quick(problem) or not values.is_small:
        return problem
    is_late = functools.partial(problem.clock.past, problem.clock.spent() + _DOMINANCE_SHARE)
    alive = problem.clock.agreed(
        lambda: undominated(network, values.on_host()[0], values.alive, margin, is_late)
    )
    simplifier = _simplifier(problem, alive, _axes(problem, alive))
    return replace(problem, simplification=Simplification(simplifier, undominated=True))


def is_hard_won(problem: Problem) -> bool:
    return problem.simplification is not None and problem.simplification.is_hard_won


def unpruned_outline(problem: Problem) -> Outline | None:
    """The steps of a contraction without pruning, or None if that is wide."""
    general, clock = _general(problem), problem.clock
    return CACHE.get(
        (general, "outline"),
        lambda: outline(general.network, lambda: clock.past(0.2) and clock.elapsed > 0.3),
    )


def _proof(problem: Problem, support: Array) -> Proof:
    """It is kept by the budget too, since a deadline may have cut it short."""
    clock, values = problem.clock, problem.values
    is_late = functools.partial(clock.past, clock.spent() + _PROVING_SHARE)
    return CACHE.get(
        (problem.model._structure, values.pattern, "proof", problem.settings.seconds),
        lambda: prove(problem.network, support, values.alive, past_deadline=is_late),
    )


def _is_quick(problem: Problem) -> bool:
    steps = unpruned_outline(problem)
    costs = problem.engine.costs(repeatable=not problem.clock.seconds).maximising()
    return steps is not None and steps.cells * costs.small_cell(problem.models) < _QUICK


def _axes(problem: Problem, alive: Array) -> Array:
    """The elements of the scopes that simplification keeps."""
    network, values = problem.network, problem.values
    if problem.question.whole_scopes or not values.is_small:
        return live_axes(network, alive, None)
    if values.models == 1 or not values.share_joint_tables:
        return live_axes(network, alive, values.on_host())
    is_unary = (network.scopes.lengths == 1)[network.scopes.owners]
    first = live_axes(network, alive, values.rows(slice(1)).on_host())
    return np.where(is_unary, live_axes(network, alive, None), first)


def _general(problem: Problem) -> Simplifier:
    key = problem.model._structure, problem.engine.device

    def make() -> Simplifier:
        network, structure = problem.network, problem.model._structure
        alive = np.ones(network.state_starts[-1], bool)
        plan = simplify(network, alive, live_axes(network, alive, None))
        if network.totals:
            plan = replace(
                plan, network=replace(plan.network, totals=network.totals.among(plan.variables))
            )
        return Simplifier(structure, plan, problem.engine.device)

    return problem.question.kept(key, make)


def _kept(problem: Problem, alive: Array, axes: Array) -> Simplifier:
    patterns = (np.packbits(flags).tobytes() for flags in (alive, axes))
    key = problem.model._structure, problem.engine.device, problem.values.observed.tobytes()
    return CACHE.get((*key, *patterns), lambda: _simplifier(problem, alive, axes))


def _simplifier(
    problem: Problem,
    alive: Array,
    axes: Array,
    apart: Array | None = None,
    aliases: Aliases | None = None,
) -> Simplifier:
    structure, device = problem.model._structure, problem.engine.device
    if not len(observed := problem.values.observed):
        return Simplifier(structure, simplify(problem.network, alive, axes, apart, aliases), device)
    slicing = plan_conditioning(problem.network, observed)
    plan = simplify(slicing.network, alive, axes[slicing.kept], apart, aliases)
    return Conditioner(structure, slicing, plan, device)
