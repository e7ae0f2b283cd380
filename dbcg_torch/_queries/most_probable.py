"""The most probable joint state."""

from typing import Unpack

import torch
from torch import Tensor

from .._arrays import index_on
from .._contraction.exact.contraction import Exact
from .._contraction.exact.pairwise import Poll
from .._contraction.simplifier import Simplifier
from .._errors import InputError
from .._model.evidence import Evidence
from .._model.model import Model
from .._planning.simplification.dominance import undominated
from .._planning.simplification.simplify import simplify
from .._results.best import BestState
from .._results.marking import marked
from .._runtime.interrupts import catching_interrupts, progress_bar
from .._runtime.transforms import eager
from .._sampling.best_state.search import search
from .._settings import PAPER_METHODS, Options, Settings
from .._solving.methods.exact.choosing import choose_exact, is_quick, run_exact
from .._solving.methods.sampling.planning import piece_rows, sampling_plan
from .._solving.problems.conflicts import possible_parts
from .._solving.problems.problem import Problem, parts_of

_OPTIONS = "method time sweeps chains alpha beta gamma scan seed generator device memory"
_OPTIONS += " impossible progress distributed"
_PRUNING_SHARE = 0.15  # of the time
_QUICK = 0.3  # seconds; an exact answer within them needs no pruning


@eager
def most_probable(model: Model, evidence: Evidence = None, **options: Unpack[Options]) -> BestState:
    """The joint state of highest probability: proved where that is affordable, else the best found.

    It takes the options of `marginals` that apply. Ctrl-C returns the best state so far.
    """
    settings = Settings.parse(options)
    settings.allow_only(_OPTIONS.split(), "most_probable")
    if settings.method in PAPER_METHODS:
        raise InputError(
            f"most_probable takes method 'auto', 'exact' or 'annealed', not {settings.method!r}"
        )
    parts, impossible = possible_parts(model, parts_of(model, evidence), settings)
    problem = Problem(model, parts, settings, evidence=evidence, maximises=True)
    with problem.working():
        states, bound = _exactly(problem), None
        if states is None:
            states, bound = _by_search(problem)
    states = problem.export(states)
    starts = index_on(parts[0].device, problem.network.state_starts[:-1])
    seen = (
        parts[0]
        .expand(*problem.batch_shape, -1)
        .gather(-1, states.to(starts.device) + starts)
        .sum(-1)
    )
    log_score = model.log_score(states) + seen.to(model._score_dtype).to(model.device)
    best = log_score.detach()
    upper = best if bound is None else problem.export(bound, best.dtype).maximum(best)
    log_score, upper = (marked(own, impossible, -torch.inf) for own in (log_score, upper))
    states = marked(states, impossible, -1)
    return BestState(
        model, states, log_score, bound is None, upper, problem.clock.elapsed, problem.index
    )


def _exactly(problem: Problem) -> Tensor | None:
    """(models, variables), or None if a search should take the time that is left."""

    def query(exact: Exact, values: Tensor, poll: Poll) -> tuple[Tensor]:
        assert solver is not None
        return (solver.simplifier.joint_states(exact.best(values, poll)).T,)

    try:
        if problem.models == 1 and not is_quick(problem, _QUICK):
            _prune(problem)
        solver = choose_exact(problem)
        found = solver and run_exact(problem, solver, query)
    except KeyboardInterrupt:
        if problem.settings.method != "auto" or problem.ranks.size > 1:
            raise
        found, problem.clock.interrupted = None, True
    return found[0] if found else None


def _prune(problem: Problem) -> None:
    """Removes the states that cannot be in the optimum."""
    network, clock = problem.network, problem.clock
    if problem.is_small:
        alive = problem.ranks.decide(
            lambda: undominated(
                network, problem.raw()[0], problem.alive, lambda: clock.past(_PRUNING_SHARE)
            )
        )
        plan = simplify(network, alive, problem.axes(alive))
        problem.simplifier, problem.proved = (
            Simplifier(problem.model._structure, plan, problem.device),
            True,
        )


def _by_search(problem: Problem) -> tuple[Tensor, Tensor | None]:
    """The states, and an upper bound on their scores unless they are proved the best."""
    simplifier, found = problem.simplifier, []
    for piece in problem.pieces(piece_rows(problem, simplifier)):
        with piece.working():
            plan = sampling_plan(piece, simplifier)
            with catching_interrupts(plan.clock), progress_bar(plan):
                found.append(search(plan))
    states = simplifier.joint_states(torch.cat([own.states for own in found], 1)).T
    return states, None if all(own.proved for own in found) else torch.cat(
        [own.upper_bound for own in found]
    )
