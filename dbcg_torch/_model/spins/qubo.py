"""Quadratic problems over bits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Array, index_on
from ..._errors import InputError
from ..._runtime.transforms import eager
from ..factors import FactorStack
from ..model import Model
from ..tensors import stacked
from .labels import Labels, labelled_edges, labelled_model, read_frame
from .matrices import finite, from_scipy, halves, pair_factors, side_of


@eager
def qubo(Q: Any) -> Model:
    """Builds the `Model` over bits x whose log score is minus xᵀQx.

    So its best state minimises xᵀQx. Every entry counts: the diagonal, and both Q[i, j] and
    Q[j, i]. Each bit has the states "0" and "1". Tensors keep their gradients and batch axes.

    Args:
        Q: A matrix of shape (*batch, bits, bits): dense, sparse or a frame. Or a mapping from pairs
            of labels to numbers, as in dimod. Labels name the bits.

    Example:
        >>> best = dbcg.most_probable(dbcg.qubo([[1, -3, 0], [0, 1, 2], [0, 0, 1]]))
        >>> best.states.tolist(), -best.log_score.item()
        ([1, 1, 0], -1.0)
    """
    pairs, quadratic, linear, labels = (_of_mapping if isinstance(Q, Mapping) else _of_matrix)(Q)
    count = linear.shape[-1]
    own = FactorStack(np.arange(count), torch.stack([torch.zeros_like(linear), -linear], -1))
    factors = pair_factors(pairs, -quadratic, (0.0, 1.0))
    return labelled_model([*factors, own], count, labels, ("0", "1"))


def _of_matrix(matrix: Any) -> tuple[Array, Tensor, Tensor, Labels]:
    matrix, labels = read_frame(matrix, "Q")
    matrix = finite(from_scipy(matrix), "Q")
    side_of(matrix, "Q")
    pairs, upper, lower, diagonal = halves(matrix)
    return pairs, upper + lower, diagonal, labels


def _of_mapping(entries: Mapping[Any, Any]) -> tuple[Array, Tensor, Tensor, Labels]:
    if not entries or not all(isinstance(key, tuple) and len(key) == 2 for key in entries):
        raise InputError("as a mapping, Q needs one key or more, each a pair of labels")
    pairs, count, labels = labelled_edges(entries)
    values = finite(stacked([*entries.values()], "Q"), "Q")
    own, joint = (np.flatnonzero(same(*pairs.T)) for same in (np.equal, np.not_equal))
    bits, own_places, joint_places = (
        index_on(values.device, a) for a in (pairs[own, 0], own, joint)
    )
    linear = values.new_zeros(*values.shape[:-1], count).index_add(
        -1, bits, values[..., own_places]
    )
    return pairs[joint], values[..., joint_places], linear, labels
