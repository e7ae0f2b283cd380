"""log Z, and its gradient."""

from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor

from .._model.evidence import Evidence
from .._model.model import Model
from .._results.marking import marked
from .._runtime.transforms import eager
from .._solving.autograd import solve_differentiably
from .._solving.options import Options
from .._solving.preparing import prepare
from .._solving.problems.questions import LogZ
from .sampler import parse_with_callback


@eager
def log_partition(model: Model, evidence: Evidence = None, **options: Unpack[Options]) -> Tensor:
    """log Z, differentiable in every factor's `log_values` and in soft evidence.

    In a Bayesian network it is the log probability of the evidence. Its gradient is the factors'
    marginals: exact when the contraction is, and sampled otherwise. Only an exact value has second
    derivatives. In a training loop, `dbcg.nn.LogPartition` also keeps its chains between steps.

    Args:
        model: The model, or a batch of them.
        evidence: As for `marginals`.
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
    # The option says what a checkpoint of this run holds.
    settings = replace(parse_with_callback(options, LogZ, "log_partition"), factor_marginals=True)
    prepared = prepare(model, evidence, settings, LogZ)
    question = LogZ.about(prepared)
    if settings.checkpoint is not None:  # whether a gradient is wanted may change on resuming
        question = replace(question, all_tables=True, whole_scopes=True)
    answer = solve_differentiably(prepared, question, settings)
    return marked(answer.value, prepared.impossible, -torch.inf)
