"""Rows of a batch that repeat are answered once."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE, Array, index_on
from .._planning.simplification.simplify import Contradiction
from .._results.by_variable import ByVariable
from .._results.round import Round
from .methods.answer import SampledAnswer
from .methods.method import A
from .problems.problem import Problem
from .problems.temperatures import Batch


def once_each(answer_to: Callable[[Problem], A], problem: Problem) -> A:
    """A checkpoint and a callback show the run itself, so with them it keeps every row."""
    settings, stops = problem.settings, problem.batch.rows_per_model
    is_shown = settings.checkpoint is not None or settings.callback is not None
    shares_rows = problem.question.shares_rows and problem.start is None
    if is_shown or not shares_rows or not (found := _repeats(problem, stops)):
        return answer_to(problem)
    places = found[1]
    rows, copies = ((stops * each[:, None] + np.arange(stops)).ravel() for each in found)
    try:
        answer = answer_to(problem.of_rows(rows))
    except Contradiction as contradiction:
        raise Contradiction(int(rows[contradiction.row])) from None
    whole = replace(problem, simplification=answer.problem.simplification)
    changes: dict[str, Any] = {"problem": whole}
    if isinstance(answer, SampledAnswer):
        changes["rounds"] = tuple(_repeated(each, places, problem.batch) for each in answer.rounds)
    return replace(answer.rows(copies), **changes)


def _repeats(problem: Problem, stops: int) -> tuple[Array, Array] | None:
    """The first of each kind of model, and each model's kind; or None if all differ."""
    evidence, *tables = problem.values.tensors
    if len(evidence) <= stops:
        return None
    rows = evidence[::stops].cpu().numpy()
    possible = rows > IMPOSSIBLE
    soft = np.ascontiguousarray(rows[:, (possible & (rows != 0)).any(0)])
    keys = np.concatenate([np.packbits(possible, 1), soft.view(np.uint8)], 1)
    keys = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}")[:, 0]
    _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
    if len(firsts) == len(rows):
        return None
    if not all(_repeats_alike(part, firsts[kinds]) for part in tables if len(part) > 1):
        return None
    return np.sort(firsts), np.argsort(np.argsort(firsts))[kinds]


def _repeats_alike(part: Tensor, originals: Array) -> bool:
    by_model = part.unflatten(0, (len(originals), -1))
    return torch.equal(by_model, by_model[index_on(part.device, originals)])


def _repeated(one: Round, places: Array, batch: Batch) -> Round:
    if not isinstance(known := one.marginals, ByVariable):
        return one
    flat = known._flat.index_select(-2, index_on(known._flat.device, places))
    flat = flat.reshape(*flat.shape[:-2], *batch.models, -1)
    return replace(one, marginals=ByVariable(known._model, flat, known._variables))
