"""The user's function of the states: how it is called, and what it must return."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, positions
from ..._contraction.cells import best_states
from ..._display import byte_size
from ..._errors import BudgetError, InputError
from ..._model.tensors import as_floats
from ..._results.marking import marked
from ..._sampling.estimates.observer import Extremes, Observer
from .problem import Problem
from .questions import Mean
from .states import users_states
from .witnesses import Witnesses

_BYTES_PER_OUTPUT = 3000  # for its sums in every group and stretch of a run
_LARGEST = 1e150  # its square must be finite


def mean_of(problem: Problem, function: Callable[[Tensor], Any], impossible: Tensor | None) -> Mean:
    """The function is tried on a few states first, so that it fails early."""
    if not callable(function):
        raise InputError(f"expected a function of the states, not a {type(function).__name__}")
    states = _trial_states(problem)
    values = _called(function, states, None)
    with torch.no_grad():
        is_possible = problem.decomposition.model.log_score(states) > IMPOSSIBLE
    counted = is_possible if impossible is None else is_possible & ~impossible
    _check_finite(values[counted].to(problem.engine.device))
    tried, values = _extremes(values, counted, _users_rows(problem)), values[is_possible]
    if (needed := _BYTES_PER_OUTPUT * problem.models * values.shape[1:].numel()) > problem.memory:
        raise BudgetError(
            f"the sums for values of shape {tuple(values.shape[1:])} need {byte_size(needed)}, "
            f"more than the memory budget of {byte_size(problem.memory)}"
        )
    question = Mean(
        function=function,
        impossible=impossible,
        shape=values.shape[1:],
        dtype=torch.promote_types(values.dtype, problem.model._score_dtype),
        rounding=torch.finfo(values.dtype).eps / 2 if values.is_floating_point() else 0.0,
        tried=tried,
        trial_values=values,
        witnesses=None,
    )
    if problem.settings.checkpoint is not None:
        states = torch.cat([states, _corner_states(problem)])
        witnesses = Witnesses(states, values_of(problem, question, states))
        question = replace(question, witnesses=witnesses)
    return question


def values_of(problem: Problem, question: Mean, states: Tensor) -> Tensor:
    """(draws, all outputs of all models) in float64, for (draws, *batch, variables) states."""
    values = _called(question.function, states.to(problem.model.device).long(), question.shape)
    values = _unless_marked(values, question.impossible)
    return values.to(problem.engine.device).double().reshape(len(states), -1)


def observer(problem: Problem, question: Mean) -> Observer:
    """It takes states of the simplified network, for the whole batch."""
    model, rows = problem.decomposition.model, _users_rows(problem)
    batch, rows = rows.shape, rows.flatten()
    count, places = len(model.cardinalities), rows.argsort()

    def evaluate(simplified: Tensor, generator: torch.Generator) -> Tensor:
        states = users_states(problem, simplified, generator)
        states = states if problem.batch.rows_per_model == 1 else states.index_select(1, rows)
        states = states.permute(2, 1, 0).contiguous().view(-1, *batch, count)
        values = values_of(problem, question, states)
        _check_finite(values)
        if question.witnesses:
            question.witnesses.add(states, values)
        return values.reshape(len(states), len(rows), -1).index_select(1, places)

    return Observer(
        evaluate,
        len(problem.network.cardinalities),
        question.shape.numel(),
        problem.clock,
        tried=question.tried,
    )


def _extremes(values: Tensor, counted: Tensor, rows: Tensor) -> Extremes:
    places = rows.flatten().argsort()
    values, counted = (
        each.to(rows.device).reshape(len(each), len(places), -1)[:, places]
        for each in (values, counted)
    )
    low, high = (values.double().where(counted, fill) for fill in (torch.inf, -torch.inf))
    return Extremes(low.amin(0), high.amax(0))


def _users_rows(problem: Problem) -> Tensor:
    """The problem's row at each place in the user's batch."""
    return problem.batch.shaped(torch.arange(problem.models, device=problem.engine.device))


def _trial_states(problem: Problem) -> Tensor:
    """Always the same ones, and their count is no other axis's."""
    model, rows = problem.decomposition.model, _users_rows(problem)
    count = next(n for n in itertools.count(3) if n not in (*rows.shape, len(model.cardinalities)))
    shape = count, len(problem.values.parts[0]), sum(model.cardinalities)
    generator = torch.Generator().manual_seed(0)
    return _favourites(problem, 1 + torch.rand(shape, generator=generator, device="cpu"))


def _corner_states(problem: Problem) -> Tensor:
    """Every variable in its first state, in its second, and in its last."""
    places = torch.from_numpy(positions(problem.decomposition.model.cardinalities))
    tastes = torch.stack([1 / (1 + places), 1 + (places == 1), 1 + places])
    return _favourites(problem, tastes[:, None])


def _favourites(problem: Problem, tastes: Tensor) -> Tensor:
    """Joint states that agree with the evidence, from a positive number for each single state."""
    sizes = problem.decomposition.model._structure.network.cardinalities
    allowed = (problem.values.parts[0].cpu() > IMPOSSIBLE) & torch.from_numpy(problem.values.alive)
    states = best_states(tastes * allowed[:, : tastes.shape[-1]], sizes)
    return states[:, _users_rows(problem).cpu() % len(allowed)].to(problem.model.device)


def _called(function: Callable[[Tensor], Any], states: Tensor, shape: torch.Size | None) -> Tensor:
    with torch.no_grad():
        values = function(states)
    if not isinstance(values, Tensor) or values.is_complex():
        values = as_floats(values, "what the function returns")
    leading = states.shape[:-1]
    if shape is None and values.shape[: len(leading)] == leading and values.numel():
        return values.detach().to(states.device)
    if shape is None or values.shape != leading + shape:
        needed = ", ".join(map(str, (*leading, *(["..."] if shape is None else shape))))
        raise InputError(
            f"the function returned shape {tuple(values.shape)} for states of shape "
            f"{tuple(states.shape)}; it must keep the axes of the draws and the batch: ({needed})"
        )
    return values.detach()


def _unless_marked(values: Tensor, impossible: Tensor | None) -> Tensor:
    """A marked row has another row's draws, at which its own function may well be infinite."""
    return marked(values, None if impossible is None else impossible[None], 0)


def _check_finite(values: Tensor) -> None:
    if not (values.double().abs() < _LARGEST).all():
        kind = "NaN" if values.isnan().any() else "an infinite value, or one above 1e150"
        raise InputError(f"the function returned {kind} for a possible state, so it has no mean")
