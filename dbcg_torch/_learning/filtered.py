"""Each step's marginals from the evidence up to that step."""

import time
from collections.abc import Iterator

import torch
from torch import Tensor

from .._errors import ImpossibleEvidenceError, InputError
from .._model.evidence import Evidence
from .._model.frames import row_labels
from .._model.model import Model
from .._model.steps import nodes_of, step_width
from .._queries.log_partition import log_partition
from .._results.by_variable import ByVariable
from .._results.result import Result
from .._runtime.transforms import eager
from .._sequences.sequences import Sequences
from .scanning import forward_messages
from .slices import Slice, slices_of

_SCANNED = 2**19  # products in a step of the scan, beyond which a query for each step is quicker
_PIECE_CELLS = 2**22


@eager
def filtered(model: Model, evidence: Evidence) -> Result:
    """The marginals of each step of a network over time, given the evidence up to that step.

    It is exact, and takes time linear in the steps. Steps after the data are forecast.

    Args:
        model: From `unroll`.
        evidence: As for `marginals`, or from `evidence_over_time`.

    Returns:
        A `Result`, whose `log_z` is the log probability of all the evidence.

    Example:
        >>> rain = dbcg.Node("Rain", ["no", "yes"], [[0.7, 0.3], [0.3, 0.7]], parents=["Rain[-1]"])
        >>> model = dbcg.unroll([rain], [dbcg.Node("Rain", ["no", "yes"], [0.5, 0.5])], 3)
        >>> dbcg.filtered(model, {"Rain[1]": "yes"}).over_time("Rain")[:, 1]
        tensor([0.5000, 1.0000, 0.7000], dtype=torch.float64)
    """
    started = time.monotonic()
    nodes_of(model)
    if not step_width(model):
        raise InputError(
            "filtered needs a Bayesian network with the same nodes in every step, as from unroll"
        )
    sequences = Sequences.of_any(model, evidence).in_float64()
    try:
        marginals, gains = zip(*_pieces(sequences), strict=True)
    except ImpossibleEvidenceError:
        log_partition(model, evidence, distributed=False)  # names the row and its conflict
        raise ImpossibleEvidenceError("some step's evidence is too unlikely for float64") from None
    flat = sequences.shaped(torch.cat(marginals, 1).flatten(1)).to(model.dtype).to(model.device)
    log_z = sequences.shaped(torch.stack(gains).sum(0)).to(model._score_dtype).to(model.device)
    return Result(
        model=model,
        method="exact",
        exact=True,
        converged=True,
        log_z=log_z,
        log_z_standard_error=torch.zeros_like(log_z),
        seconds=time.monotonic() - started,
        chains=0,
        sweeps=0,
        rounds=(),
        index=row_labels(model, evidence),
        _marginals=ByVariable(model, flat),
        _errors=flat.new_zeros(()).expand_as(flat),
        _evidence=sequences.observed_states,
        **dict.fromkeys(("warning", "factor_marginals", "_r_hat", "_ess", "_draws", "_dependence")),
    )


def _pieces(sequences: Sequences) -> Iterator[tuple[Tensor, Tensor]]:
    """For each run of steps: their marginals, (rows, steps, states), and their gain in log Z."""
    rows, message = len(sequences.lengths), None
    for one, steps in slices_of(sequences):
        is_scanned = rows * one.joint_states**3 <= _SCANNED
        size = max(1, _PIECE_CELLS // (rows * one.cells)) if is_scanned else 1
        for first in range(0, len(steps), size):
            some = steps[first : first + size]
            marginals, message, gain = one.answer(some, _messages(one, some, message))
            yield marginals, gain


def _messages(one: Slice, steps: range, first: Tensor | None) -> Tensor | None:
    """What the earlier steps tell each of these, (rows, steps, joint states of the interface)."""
    if first is None:
        return None
    return forward_messages(first, one.transfers(steps[:-1])) if len(steps) > 1 else first[:, None]
