"""log Z, and its gradient."""

import contextlib
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor

from .._errors import ImpossibleEvidenceError
from .._model.evidence import Evidence
from .._model.model import Model
from .._results.marking import marked
from .._runtime.transforms import eager
from .._sequences.grouped import log_partitions
from .._sequences.sequences import Sequences
from .._settings import Settings
from .._solving.autograd import solve_differentiably
from .._solving.by_graph.joined import Joined
from .._solving.by_graph.values import own_values
from .._solving.methods.answer import BeliefsAnswer
from .._solving.options import Options
from .._solving.preparing import prepare
from .._solving.problems.questions import LogZ
from .sampler import parse_with_callback


@eager
def log_partition(
    model: Model, evidence: Evidence = None, *, graphs: Any = None, **options: Unpack[Options]
) -> Tensor:
    """log Z, differentiable in every factor's `log_values` and in soft evidence.

    In a Bayesian network it is the log probability of the evidence. Its gradient is the factors'
    marginals: exact when the contraction is, and sampled otherwise. Only an exact value has second
    derivatives. In a training loop, `dbcg.nn.LogPartition` also keeps its chains between steps.

    Args:
        model: The model, or a batch of them.
        evidence: As for `marginals`.
        graphs: The number of each variable's graph, if the model joins several, as the `batch` of
            torch_geometric does. The result then has a last axis, with the log Z of each.
        **options: Those of `marginals`.

    Returns:
        The natural log of Z, of shape (*batch), in float32 at least.

    Example:
        >>> table = torch.tensor([1.0, 3.0]).log().requires_grad_()
        >>> log_z = dbcg.log_partition(dbcg.Model([2], [dbcg.Factor([0], table)]))
        >>> log_z.backward()
        >>> round(log_z.exp().item(), 4), table.grad
        (4.0, tensor([0.2500, 0.7500]))
    """
    settings = parse_with_callback(options, LogZ, "log_partition")
    if graphs is not None:
        return _by_graph(model, evidence, graphs, replace(settings, factor_marginals=True))
    # The plain query names an impossible row, and its conflict.
    with contextlib.suppress(ImpossibleEvidenceError):
        if sequences := Sequences.of(model, evidence, settings):
            return sequences.shaped(log_partitions(sequences, settings, _log_z))
    return _log_z(model, evidence, settings)


def _by_graph(model: Model, evidence: Evidence, graphs: Any, settings: Settings) -> Tensor:
    joined = Joined.of(model, evidence, graphs, settings, LogZ)
    half = replace(settings, time=settings.time and settings.time / 2)  # values may need the rest
    answer = solve_differentiably(joined.prepared, LogZ(**joined.needs), half)
    values = joined.with_gradient(own_values(joined, answer, settings), answer)
    return marked(values, joined.prepared.impossible, -torch.inf)


def _log_z(model: Model, evidence: Evidence, settings: Settings) -> Tensor:
    return answer_and_log_z(model, evidence, settings)[1]


def answer_and_log_z(
    model: Model, evidence: Evidence, settings: Settings
) -> tuple[BeliefsAnswer, Tensor]:
    settings = replace(settings, factor_marginals=True)  # which says what a checkpoint holds
    prepared = prepare(model, evidence, settings, LogZ)
    question = LogZ.about(prepared)
    if settings.checkpoint is not None:  # whether a gradient is wanted may change on resuming
        question = replace(question, all_tables=True, whole_scopes=True)
    answer = solve_differentiably(prepared, question, settings)
    return answer, marked(answer.value, prepared.impossible, -torch.inf)
