"""Turns what a method found on the simplified network into a `Result` about the user's model."""

import functools

import numpy as np
import torch
from torch import Tensor

from .._arrays import Array, integers
from .._contraction.cells import expand_runs, reduce_runs
from .._contraction.exact import Exact
from .._planning.dependence import Dependence
from .._planning.partition import Layout
from .._planning.search import ExactPlan
from .._results.result import ByVariable, Result, Round
from .._sampling.diagnostics import Doubt, Estimate, pooled_log_z
from .._sampling.loop import Loop, Record
from .._sampling.moves import Randomness
from .._settings import Partition
from .problem import Problem
from .session import Session

_EXACT_CHAINS, _EXACT_DRAWS = 4, 250  # for ArviZ


def exact_result(session: Session, log_z: Tensor, beliefs: Tensor, exact: Exact) -> Result:
    problem = session.problem
    marginals = _marginals(problem, beliefs[: problem.network.constant])
    wanted = session.settings.factor_marginals
    return Result(
        model=problem.model,
        method="exact",
        exact=True,
        converged=True,
        warning=None,
        log_z=problem.export(log_z),
        log_z_standard_error=problem.export(torch.zeros_like(log_z)),
        factor_marginals=problem.factor_marginals(beliefs) if wanted else None,
        seconds=session.budget.elapsed,
        chains=0,
        sweeps=0,
        rounds=(),
        _marginals=marginals,
        _errors=torch.zeros_like(marginals._flat),
        _r_hat=None,
        _ess=None,
        _draws=functools.partial(_exact_draws, problem, exact.plan, session.seed),
        _dependence=None,
    )


def sampled_result(session: Session, loop: Loop, found: Estimate, doubt: Doubt | None) -> Result:
    problem = session.problem
    log_z, log_z_error = (None, None)
    if loop.weighted and loop.log_z is not None:
        log_z, log_z_error = pooled_log_z(loop.log_z)
    chains = loop.chains * session.team.size
    wanted = session.settings.factor_marginals
    weights = found.weights.chunk(session.team.size, 1)[session.team.rank][0]
    return Result(
        model=problem.model,
        method=loop.task.settings.method,
        exact=False,
        converged=doubt is None,
        warning=doubt and _warning(problem, doubt),  # type: ignore[arg-type]
        log_z=None if log_z is None else problem.export(log_z),
        log_z_standard_error=None if log_z_error is None else problem.export(log_z_error),
        factor_marginals=problem.factor_marginals(found.whole.tables.T) if wanted else None,
        seconds=session.budget.elapsed,
        chains=chains,
        sweeps=loop.sweeps,
        rounds=public_rounds(problem, loop.records),
        _marginals=_marginals(problem, found.marginals.T),
        _errors=problem.export(problem.by_state(found.standard_errors.T, 0)),
        _r_hat=problem.export(problem.by_variable(found.r_hat.T, 1)),
        _ess=problem.export(problem.by_variable(found.ess.T, chains * found.whole.sweeps)),
        _draws=functools.partial(_traced_draws, problem, found.whole.trace, weights),
        _dependence=functools.partial(_dependence_matrix, problem, loop.dependence),
    )


def public_partition(problem: Problem, layout: Layout) -> Partition:
    name = problem.names().__getitem__
    blocks = [tuple(map(name, block)) for blocks in layout.passes for block in blocks]
    return Partition(tuple(map(name, layout.collapsed)), tuple(blocks))


def public_rounds(problem: Problem, records: list[Record]) -> tuple[Round, ...]:
    return tuple(
        Round(
            public_partition(problem, record.layout),
            record.omega,
            record.psi,
            record.sweeps,
            record.seconds,
            record.planning_seconds,
            record.standard_error,
            None if record.marginals is None else _marginals(problem, record.marginals.T),
        )
        for record in records
    )


def _marginals(problem: Problem, states: Tensor) -> ByVariable:
    """Normalising removes the rounding of float32 sweeps."""
    sizes = integers(problem.network.cardinalities)
    states = states / expand_runs(reduce_runs(states, sizes, "sum"), sizes)
    flat = problem.export(problem.by_state(states, 1))
    return ByVariable(problem.model, flat, range(len(problem.model.variables)), per_state=True)


def _warning(problem: Problem, doubt: Doubt) -> str:
    name = "" if doubt.variable is None else repr(problem.names()[doubt.variable])
    return f"not converged: {doubt.reason.replace('{variable}', name)}; try {doubt.remedy}"


def _exact_draws(problem: Problem, plan: ExactPlan, seed: int) -> Tensor:
    generator = Randomness.derived(problem.device, seed).generator
    count = _EXACT_CHAINS * _EXACT_DRAWS
    states = Exact(plan, problem.device).draw(problem.values.detach(), count, generator)
    return problem.joint_states(states).view(-1, _EXACT_CHAINS, _EXACT_DRAWS)


def _traced_draws(problem: Problem, trace: Tensor, weights: Tensor) -> Tensor:
    """One chain was traced in each group; they are repeated as the groups' weights say."""
    chains = trace.shape[2]
    cumulative = weights[:chains].cumsum(0)
    marks = (torch.arange(chains, device=trace.device) + 0.5) / chains * cumulative[-1]
    chosen = trace[:, :, torch.searchsorted(cumulative, marks)]
    return problem.joint_states(chosen.permute(1, 2, 0))


def _dependence_matrix(problem: Problem, dependence: Dependence) -> Array:
    matrix = np.zeros((len(problem.model.variables),) * 2, np.float32)
    first, second = problem.simplified.variables[dependence.pairs]
    matrix[first, second] = matrix[second, first] = dependence.values
    return matrix
