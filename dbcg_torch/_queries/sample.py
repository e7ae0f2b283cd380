"""Joint samples."""

import math
import numbers
from typing import Unpack

import torch
from torch import Tensor

from .._contraction.exact.contraction import Exact
from .._contraction.exact.pairwise import Poll
from .._display import byte_size
from .._errors import BudgetError, InputError
from .._model.evidence import Evidence
from .._model.model import Model
from .._results.marking import marked
from .._runtime.randomness import Randomness, resample
from .._runtime.transforms import eager
from .._settings import Options, Settings
from .._solving.methods.exact.choosing import choose_exact, run_exact
from .._solving.problems.conflicts import possible_parts
from .._solving.problems.problem import Problem, parts_of
from .sampler import Run, sampled_pieces, warn_if_doubtful


@eager
def sample(model: Model, n: int, evidence: Evidence = None, **options: Unpack[Options]) -> Tensor:
    """`n` joint states, shape (n, *batch, variables).

    They are independent draws when the contraction is exact, and states of chains otherwise.
    """
    if isinstance(n, bool) or not isinstance(n, numbers.Integral) or n < 1:
        raise InputError(f"the number of samples must be a whole number of 1 or more, not {n!r}")
    settings = Settings.parse(options)
    parts, impossible = possible_parts(model, parts_of(model, evidence), settings)
    problem = Problem(model, parts, settings, evidence=evidence)
    if (needed := 32 * n * problem.models * len(model.cardinalities)) > problem.memory:
        raise BudgetError(f"{n:,} samples need {byte_size(needed)}, more than the memory budget")
    generator = Randomness.derived(problem.device, problem.seed).generator

    def query(exact: Exact, values: Tensor, poll: Poll) -> tuple[Tensor]:
        assert solver is not None
        states = solver.simplifier.joint_states(exact.draw(values, n, generator, poll))
        return (states.T.reshape(len(values), n, -1),)

    with problem.working():
        solver = choose_exact(problem)
        found = solver and run_exact(problem, solver, query)
    if not found:
        found, warning = [], None
        for run in sampled_pieces(problem, interruptible=False):
            warning = warning or run.answer().warning
            found.append(_chain_states(run, n, generator))
        warn_if_doubtful(problem, warning)
    return marked(problem.export(torch.cat(found)), impossible, -1).movedim(-2, 0)


def _chain_states(run: Run, n: int, generator: torch.Generator) -> Tensor:
    """(models, n, variables): chains chosen by weight, swept again as often as it takes."""
    plan, state = run.plan, run.settled()
    assert state.averages is not None
    moves, randomness, states = (
        plan.moves(state.partitioning),
        plan.randomness(state.rounds),
        state.states.clone(),
    )
    weights = state.averages.weights(state.groups * plan.ranks.size, plan.values)
    weights = weights.repeat_interleave(state.averages.group_chains, 1)
    chains, parts = weights.shape[1], []
    with run.problem.working():
        for number in range(math.ceil(n / chains)):
            moves.sweep(states, range(number, number + 1), randomness)
            whole = plan.descendants.draw(moves.complete(states, randomness), randomness.generator)
            whole = whole.unflatten(1, (plan.models, states.shape[1] // plan.models))
            chosen = resample(weights, min(chains, n - number * chains), generator)
            parts.append(
                plan.ranks.concatenate(whole, 2).gather(2, chosen.expand(len(whole), -1, -1))
            )
    order = torch.randperm(n, generator=generator, device=generator.device)
    return run.problem.simplifier.joint_states(torch.cat(parts, 2)[:, :, order]).permute(1, 2, 0)
