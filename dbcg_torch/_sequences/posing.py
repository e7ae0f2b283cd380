"""Sequences as a model and its evidence, with their emissions folded into their parents.

Sequences of different lengths share a model by *padding*: each node gets one more state, which
means that the sequence has ended, and to which every table gives the score 0.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._arrays import Array, index_on
from .._model.factors import FactorStack
from .._model.log_likelihood import LogLikelihood
from .._model.model import Model
from .emissions import Emission
from .sequences import Sequences

_NARROW = 2**12  # joint states of the nodes of two steps
_LEAST_GROUP = 2**14  # steps; fewer are not worth a query of their own
_SPARE = 1.5  # times its shortest sequence, which a group's longest may be


class Posed(NamedTuple):
    model: Model
    evidence: Tensor | LogLikelihood | None
    nodes: Array  # that it has a variable for in each step


def is_narrow(sequences: Sequences, emissions: Sequence[Emission]) -> bool:
    """Whether a contraction stays cheap, even with padding."""
    if any(table.wide for table in sequences.tables):
        return False
    sizes = sequences.sizes[_kept(sequences, emissions)].tolist()
    return len(sizes) == 1 or math.prod(size + 1 for size in sizes) ** 2 <= _NARROW


def groups(sequences: Sequences, emissions: Sequence[Emission]) -> Iterator[tuple[Tensor, int]]:
    """Rows that can share a query, and their steps. Empty sequences are in none."""
    lengths, order = sequences.lengths.sort(descending=True, stable=True)
    negated, first, may_pad = -lengths.numpy(), 0, is_narrow(sequences, emissions)
    while first < len(order) and (steps := int(lengths[first])):
        if may_pad and steps > lengths[-1]:  # a few round lengths, so that plans are reused
            steps = min(sequences.steps, math.ceil(_SPARE ** math.ceil(math.log(steps, _SPARE))))
        last = int(np.searchsorted(negated, -steps / _SPARE if may_pad else -steps, "right"))
        last = max(last, first + (_LEAST_GROUP // steps if may_pad else 0), first + 1)
        yield order[first:last][lengths[first:last] > 0], steps
        first = last


def posed(sequences: Sequences, emissions: Sequence[Emission], maximise: bool = False) -> Posed:
    """It is padded if some sequence is shorter than its steps."""
    nodes, steps, width = _kept(sequences, emissions), sequences.steps, len(sequences.sizes)
    device, is_padded = sequences.evidence.device, bool(sequences.lengths.min() < steps)
    is_live = torch.arange(steps, device=device) < sequences.lengths.to(device)[:, None]
    places = np.cumsum(np.isin(np.arange(steps * width) % width, nodes)) - 1
    folded = {emission.node: emission for emission in emissions}
    whole = [table for table in sequences.tables if len(table.owners)]
    tables = [table for table in whole if table.owners[0] % width not in folded]
    terms: dict[int, Tensor] = {}
    for table in (table for table in whole if table.owners[0] % width in folded):
        emission = folded[table.owners[0] % width]._replace(table=table)
        own = emission.terms(
            sequences.evidence[..., emission.node], maximise, is_live if is_padded else None
        )
        terms[emission.parent] = terms[emission.parent] + own if emission.parent in terms else own
    evidence = _evidence(sequences, nodes, is_padded)
    if is_padded:
        tables = [table._replace(values=pad(table.values, (0, 1) * table.axes)) for table in tables]
        bare = [node for node in nodes.tolist() if node not in terms]
        terms |= {node: _ends(is_live, sequences.sizes[node]).to(tables[0].values) for node in bare}
    factors = [table.factor(places) for table in tables]
    factors += [FactorStack(places[node::width], values) for node, values in terms.items()]
    sizes = np.tile(sequences.sizes[nodes] + is_padded, steps)
    return Posed(Model._unchecked(sizes.tolist(), factors), evidence, nodes)


def _kept(sequences: Sequences, emissions: Sequence[Emission]) -> Array:
    return np.delete(np.arange(len(sequences.sizes)), [emission.node for emission in emissions])


def _ends(is_live: Tensor, states: int) -> Tensor:
    """Log values that allow one more state after the end, and only that."""
    is_last = torch.arange(states + 1, device=is_live.device) == states
    return torch.where(is_live[..., None] == is_last, -torch.inf, 0.0)


def _evidence(sequences: Sequences, nodes: Array, is_padded: bool) -> Tensor | LogLikelihood | None:
    given = sequences.evidence
    if not sequences.is_hard:
        by_node = given.split(sequences.sizes.tolist(), 2)
        logs = torch.cat([pad(each, (0, 1)) for each in by_node], 2) if is_padded else given
        return LogLikelihood(logs.flatten(1))
    states = given.index_select(2, index_on(given.device, nodes)).flatten(1)
    # Without any, the rows still come from the emissions or the padding.
    has_rows = is_padded or len(nodes) < len(sequences.sizes)
    return None if has_rows and states.max() < 0 else states
