"""Answers exactly where nothing but counts ties the variables together, as in choosing k of n."""

import functools
from dataclasses import replace

import numpy as np
from torch import Tensor

from ...._arrays import IMPOSSIBLE
from ...._contraction.counting import Counting, terms
from ...._contraction.exact.contraction import possible
from ...._model.decomposition import SMALL_TABLE, cells_of
from ...._model.model import Model
from ...._model.wide.counts import CountFactor, is_count
from ...._runtime.transforms import is_transformed
from ...problems.problem import Problem
from ...problems.simplifying import unpruned
from ..answer import BeliefsAnswer
from ..method import Solver
from .answers import exact_answer, recomputation

_TERM_BYTES = 200  # with what the derivatives keep, and room to spare
_PIECE_TERMS = 2**20


def has_lone_counts(model: Model, memory: float) -> bool:
    """Whether its tables are unary, its counts share no variable, and their products fit."""
    counts = [
        each for each in model._wide.values() if isinstance(each, CountFactor) and is_count(each)
    ]
    if len(counts) < len(model._wide) or not all(count._inputs.size for count in counts):
        return False
    members = np.concatenate([count._inputs.ravel() for count in counts])
    is_lone = (
        len(np.unique(members)) == len(members) and (model._structure.scopes.lengths < 2).all()
    )
    is_long = any(cells_of(model, count) > SMALL_TABLE for count in counts)
    return bool(
        is_lone
        and is_long
        and min(model.cardinalities) > 1
        and _TERM_BYTES * _terms(model) <= memory
    )


def beats_chains(model: Model) -> bool:
    """A chain is cheaper for a count that tells few sums apart, as a parity does."""
    counters = (
        count._automaton(True) for count in model._wide.values() if isinstance(count, CountFactor)
    )
    return 2 * max(counter.most_states for counter in counters) > _most_sums(model)


def counting_solver(problem: Problem) -> Solver | None:
    """If its totals are lone counts, and beliefs are asked for."""
    model, totals = problem.decomposition.model, problem.network.totals
    is_asked = bool(problem.question.wanted) and problem.settings.checkpoint is None
    if not (
        totals
        and is_asked
        and not problem.decomposition.chains
        and has_lone_counts(model, problem.memory)
    ):
        return None
    problem = unpruned(problem)
    simplifier, size = problem.simplifier, max(1, int(_PIECE_TERMS / _terms(model)))
    counting = problem.question.kept(
        (simplifier, "counting"), lambda: Counting(simplifier.network, problem.engine.device)
    )
    return Solver(problem, size, functools.partial(_answer, counting, size))


def _answer(counting: Counting, size: int, piece: Problem) -> BeliefsAnswer:
    values, sums = piece.simplified_values(), _most_sums(piece.decomposition.model)
    if any(piece.question.wanted):
        log_z, beliefs = counting.beliefs(values, sums)
    else:
        log_z, beliefs = counting.log_z(values, sums), values
    again = recomputation(lambda own: counting.beliefs(own, sums)[1], piece, size)
    return replace(exact_answer(piece, possible(log_z), beliefs), recomputation=again)


def _terms(model: Model) -> float:
    counts = model._wide.values()
    longest, states = max(count._inputs.shape[1] for count in counts), max(model.cardinalities)
    return sum(len(count._inputs) for count in counts) * terms(longest, states, _most_sums(model))


def _most_sums(model: Model) -> int:
    """Those up to the largest that some count allows."""
    return max(_sums(count.log_values) for count in model._wide.values())


def _sums(scores: Tensor) -> int:
    if is_transformed(scores):
        return scores.shape[-1]
    allowed = (scores.detach() > IMPOSSIBLE).reshape(-1, scores.shape[-1]).any(0).cpu().numpy()
    return int(np.flatnonzero(allowed).max(initial=0)) + 1
