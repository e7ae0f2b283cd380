"""Turns what a method found on the simplified network into a `Result` about the user's model."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._arrays import Array, Ragged
from ...._contraction.cells import expand_runs, reduce_runs
from ...._model.model import Model
from ...._planning.partition.dependence import Dependence
from ...._planning.partition.partitioner import Partitioning
from ...._results.draws import ExactDraws
from ...._results.result import ByVariable, Result, Round
from ...._runtime.randomness import resample
from ...._sampling.plan import SamplingPlan
from ...._sampling.rounds import mean_sweeps
from ...._sampling.state import Record, State
from ...._sampling.verdict import judge
from ...._settings import Partition
from ...problems.problem import Problem


class Answer(NamedTuple):
    """A run's estimates on the simplified network. The first axis of each is the models."""

    beliefs: Tensor  # of the variables' own tables, or of all
    errors: Tensor
    r_hat: Tensor
    ess: Tensor
    log_z: Tensor | None
    log_z_error: Tensor | None
    warning: str | None
    method: str
    chains: int
    sweeps: int
    trace: Tensor | None  # (variables, chains, draws)
    state: State


def answer(problem: Problem, plan: SamplingPlan, state: State) -> Answer:
    averages, sizes = state.averages, plan.whole.cardinalities
    assert averages is not None
    found = plan.estimate(averages)
    verdict = judge(plan, state, found)
    # Normalising removes the rounding of float32 sweeps.
    beliefs = found.marginals / expand_runs(reduce_runs(found.marginals, sizes, "sum"), sizes)
    if plan.all_tables:
        beliefs = torch.cat([beliefs, found.whole.tables[:, beliefs.shape[1] :]], 1)
    warning, trace = None, None
    if doubt := verdict.doubt:
        name = (
            ""
            if doubt.variable is None
            else repr(problem.model.variables[problem.simplifier.variables[doubt.variable]])
        )
        warning = f"not converged: {doubt.reason.replace('{variable}', name)}; try {doubt.remedy}"
    if plan.models == 1:  # one chain was traced in each group; they repeat as the weights say
        trace = found.whole.trace
        weights = found.weights.chunk(plan.ranks.size, 1)[plan.ranks.rank][:, : trace.shape[2]]
        trace = trace[:, :, resample(weights, trace.shape[2], None)[0]].permute(1, 2, 0)
    chains = averages.group_chains * found.weights.shape[1]
    numbers = (
        beliefs,
        verdict.standard_errors,
        found.r_hat,
        found.ess,
        verdict.log_z,
        verdict.log_z_error,
    )
    return Answer(*numbers, warning, plan.settings.method, chains, mean_sweeps(plan), trace, state)


def exact_result(
    model: Model, problem: Problem, log_z: Tensor, beliefs: Sequence[Tensor]
) -> Result:
    marginals, *tables = (own.to(model.dtype) for own in beliefs)
    return Result(
        model=model,
        method="exact",
        exact=True,
        converged=True,
        warning=None,
        log_z=log_z,
        log_z_standard_error=torch.zeros_like(log_z),
        factor_marginals=problem.model._by_factor(tables)
        if problem.settings.factor_marginals
        else None,
        seconds=problem.clock.elapsed,
        chains=0,
        sweeps=0,
        rounds=(),
        _marginals=ByVariable(model, marginals),
        _errors=marginals.new_zeros(()).expand_as(marginals),
        _r_hat=None,
        _ess=None,
        _draws=ExactDraws(problem.model, problem.parts, problem.seed)
        if problem.models == 1
        else None,
        _dependence=None,
        index=problem.index,
        _evidence=problem.parts[0] != 0,
    )


def sampled_result(model: Model, problem: Problem, answers: Sequence[Answer]) -> Result:
    """Joins the answers for the pieces of a batch."""
    simplifier, first = problem.simplifier, answers[0]

    def joined(field: str) -> Tensor:
        return torch.cat([getattr(own, field) for own in answers])

    beliefs, tables = joined("beliefs"), None
    if problem.settings.factor_marginals:
        tables = problem.model._by_factor([*map(problem.export, simplifier.pull_all(beliefs)[1:])])
    has_log_z = all(own.log_z is not None for own in answers)
    log_z, log_z_error = (
        problem.export(joined(field), model._score_dtype) if has_log_z else None
        for field in ("log_z", "log_z_error")
    )
    warning = next((own.warning for own in answers if own.warning), None)
    records = first.state.records
    if len(answers) > 1:
        records = tuple(record._replace(marginals=None) for record in records)
    dependence, averages = first.state.dependence, first.state.averages
    assert averages is not None
    return Result(
        model=model,
        method=first.method,
        exact=False,
        converged=warning is None,
        warning=warning,
        log_z=log_z,
        log_z_standard_error=log_z_error,
        factor_marginals=tables,
        seconds=problem.clock.elapsed,
        chains=first.chains,
        sweeps=first.sweeps,
        rounds=public_rounds(problem, records),
        _marginals=_marginals(problem, beliefs[:, : simplifier.network.constant]),
        _errors=problem.export(simplifier.by_state(joined("errors"), 0)),
        _r_hat=problem.export(simplifier.by_variable(joined("r_hat"), 1)),
        _ess=problem.export(simplifier.by_variable(joined("ess"), first.chains * averages.sweeps)),
        _draws=None if first.trace is None or problem.models > 1 else _narrow(problem, first.trace),
        _dependence=Dependence(
            len(model.cardinalities), _chained(problem)[dependence.pairs], dependence.values
        ),
        index=problem.index,
        _evidence=problem.parts[0] != 0,
    )


def public_partition(
    model: Model, variables: Array, partitioning: Partitioning, summed: Array
) -> Partition:
    """`variables` has the model's index of each chained variable, `summed` of each descendant."""
    labels = np.array(model.variables, object)
    names = labels[variables]
    blocks = Ragged.joined(partitioning.passes)
    flat, bounds = tuple(names[blocks.values]), blocks.bounds.tolist()
    named = map(flat.__getitem__, map(slice, bounds, bounds[1:]))
    return Partition((*labels[summed], *names[partitioning.collapsed]), tuple(named))


def public_rounds(problem: Problem, records: Sequence[Record]) -> tuple[Round, ...]:
    variables, summed = _chained(problem), problem.simplifier.variables[problem.descendants]
    return tuple(
        Round(
            functools.partial(
                public_partition, problem.model, variables, record.partitioning, summed
            ),
            *(record.omega, record.psi, record.sweeps, record.seconds, record.planning_seconds),
            record.standard_error,
            None if record.marginals is None else _marginals(problem, record.marginals),
        )
        for record in records
    )


def _chained(problem: Problem) -> Array:
    return np.delete(problem.simplifier.variables, problem.descendants)


def _marginals(problem: Problem, states: Tensor) -> ByVariable:
    return ByVariable(problem.model, problem.export(problem.simplifier.by_state(states, 1)))


def _narrow(problem: Problem, trace: Tensor) -> Tensor:
    """The trace in the model's numbering, converted a chain at a time since int64 is large."""
    dtype = torch.uint8 if max(problem.model.cardinalities) <= 256 else torch.int32
    return torch.stack(
        [problem.simplifier.joint_states(own).to(dtype) for own in trace.unbind(1)], 1
    )
