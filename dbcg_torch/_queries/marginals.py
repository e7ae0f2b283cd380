"""Marginals, joint samples and the log partition function."""

import math
import numbers
from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor

from .._contraction.exact import Exact
from .._contraction.pairwise import Pulse
from .._display import byte_size
from .._errors import BudgetError, InputError
from .._model.evidence import Evidence
from .._model.model import Model
from .._results.result import Result
from .._sampling.diagnostics import pooled_log_z
from .._sampling.loop import Loop
from .._sampling.moves import Randomness
from .._settings import PAPER_METHODS, Options, Settings
from .answers import exact_result
from .exactly import run_exact
from .gradient import with_gradient
from .sampler import Sampler
from .session import Session


def marginals(model: Model, evidence: Evidence = None, **options: Unpack[Options]) -> Result:
    """Every variable's marginal: exact where that is affordable, sampled otherwise.

    `evidence` maps variables to states, each by name or index. The main options are `method`,
    `time` or `sweeps`, `chains`, `alpha`, `beta`, `seed`, `device` and `memory`.
    """
    session = Session(model, evidence, Settings.parse(options))

    def query(exact: Exact, pulse: Pulse) -> Result:
        return exact_result(session, *exact.beliefs(session.problem.values, pulse), exact)

    try:
        result = run_exact(session, query)
    except KeyboardInterrupt:
        if session.settings.method != "auto" or session.team.size > 1:
            raise
        # Half a contraction gives no estimate, but one short round does.
        result, session.budget.interrupted = None, True
    return Sampler._within(session)._finish() if result is None else result


def sample(model: Model, n: int, evidence: Evidence = None, **options: Unpack[Options]) -> Tensor:
    """`n` joint states, shape (n, *batch, variables).

    They are independent draws when the contraction is exact, and states of chains otherwise.
    """
    if isinstance(n, bool) or not isinstance(n, numbers.Integral) or n < 1:
        raise InputError(f"the number of samples must be a whole number of 1 or more, not {n!r}")
    session = Session(model, evidence, Settings.parse(options))
    problem = session.problem
    if (needed := 32 * n * problem.models * len(model.variables)) > session.memory:
        raise BudgetError(f"{n:,} samples need {byte_size(needed)}, more than the memory budget")
    generator = Randomness.derived(problem.device, session.seed).generator
    values = problem.values.detach()
    states = run_exact(session, lambda exact, pulse: exact.draw(values, n, generator, pulse))
    if states is None:
        states = _chain_states(_finished_loop(session), n, generator)
    by_model = states.view(len(states), problem.models, n)
    return problem.export(problem.joint_states(by_model).permute(2, 0, 1)).movedim(-2, 0)


def log_partition(model: Model, evidence: Evidence = None, **options: Unpack[Options]) -> Tensor:
    """log Z, shape (*batch), differentiable in every factor's `log_values`.

    The gradient is the factors' marginals: exact when the contraction is, sampled otherwise.
    """
    settings = replace(Settings.parse(options), factor_marginals=True)
    session = Session(model, evidence, settings)
    values = session.problem.values

    def query(exact: Exact, pulse: Pulse) -> Tensor:
        return exact_log_partition(exact, values, pulse)

    log_z = run_exact(session, query)
    if log_z is None:
        annealed = None
        if settings.method in PAPER_METHODS:
            # These give no log Z, so a short annealing run supplies the value.
            brief = replace(
                settings,
                method="annealed",
                time=settings.seconds and settings.seconds / 3,
                partition=None,
                checkpoint=None,
                callback=None,
                tolerance=None,
            )
            with session.budget.running():
                annealed = _finished_loop(Session(model, evidence, brief))
        loop = _finished_loop(session)
        if (estimates := (annealed or loop).log_z) is None:
            raise BudgetError("annealing met no valid state, so log Z is unknown; give more time")
        log_z = with_gradient(
            values, pooled_log_z(estimates)[0], loop.estimate().whole.tables.T, None
        )
    return session.problem.export(log_z)


def exact_log_partition(exact: Exact, values: Tensor, pulse: Pulse = lambda _: None) -> Tensor:
    log_z, beliefs = exact.beliefs(values.detach(), pulse)
    return with_gradient(values, log_z, beliefs, lambda v: exact.beliefs(v)[1])


def _finished_loop(session: Session) -> Loop:
    sampler = Sampler._within(session)
    sampler.run()
    if session.budget.interrupted:  # a bare tensor could not say that it was cut short
        raise KeyboardInterrupt
    return sampler._loop


def _chain_states(loop: Loop, n: int, generator: torch.Generator) -> Tensor:
    """(variables, models × n): chains chosen by weight, swept again as often as it takes."""
    models, moves = loop.task.models, loop.moves
    weights = loop.weights().repeat_interleave(loop.chains // loop.groups, 1)
    chains = weights.shape[1]
    cumulative = weights.cumsum(1)
    parts = []
    for number in range(math.ceil(n / chains)):
        moves.sweep(loop.states, range(number, number + 1), loop.randomness)
        whole = moves.complete(loop.states, loop.randomness)
        states = loop.team.concatenate(whole.view(len(whole), models, loop.chains), 2)
        count = min(chains, n - number * chains)
        offset = torch.rand((), generator=generator, dtype=torch.float64, device=states.device)
        marks = (torch.arange(count, device=states.device) + offset) / count * cumulative[:, -1:]
        chosen = torch.searchsorted(cumulative, marks).clamp(max=chains - 1)
        parts.append(states.gather(2, chosen.expand(len(states), -1, -1)))
    order = torch.randperm(n, generator=generator, device=generator.device)
    return torch.cat(parts, 2)[:, :, order].flatten(1)
