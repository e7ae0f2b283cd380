"""Variables that only counts tie together, summed by multiplying polynomials in pairs.

A variable's polynomial has its states' weights as coefficients, so a product has those of each sum.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._arrays import LOG_ZERO, Array, index_on, positions
from .._model.network import Network

_FAINT = -200.0


class Counting:
    """For a network of unary tables, whose totals have no member in common."""

    def __init__(self, network: Network, device: torch.device) -> None:
        assert network.totals
        (totals, members), sizes, starts = (
            network.totals,
            network.cardinalities,
            network.state_starts,
        )
        self._constant, nothing, one = network.constant, network.size, network.size + 1

        def cells(variables: Array) -> Array:
            """(states, *variables), padded. -1 stands for a variable whose polynomial is 1."""
            states = np.arange(sizes[variables[variables >= 0]].max(initial=1)).reshape(
                -1, *[1] * variables.ndim
            )
            own = np.where(states < sizes[variables], starts[variables] + states, nothing)
            return np.where(variables < 0, np.where(states, nothing, one), own)

        leaves = np.full((1 << int(members.lengths.max() - 1).bit_length(), len(totals)), -1)
        leaves[positions(members.lengths), members.owners] = members.values
        others = np.setdiff1d(network.free, members.values)
        self._leaves, self._totals, self._others = (
            index_on(device, cells(each)) for each in (leaves, totals, others)
        )

    def log_z(self, values: Tensor, sums: int) -> Tensor:
        """From (models, cells), where only so many sums matter. It has derivatives of any order."""
        values = self._padded(values)
        polynomials = values[self._leaves]  # (sums, factors, counts, models)
        while polynomials.shape[1] > 1:
            left, right = polynomials.chunk(2, 1)
            polynomials = _products(left, right, sums)
        scores = values[self._totals[: len(polynomials)]]
        counted = (polynomials[: len(scores), 0] + scores).logsumexp(0).sum(0)
        return counted + values[self._others].logsumexp(0).sum(0) + values[self._constant]

    def beliefs(self, values: Tensor, sums: int) -> tuple[Tensor, Tensor]:
        """With log Z. They are differentiable if the values are."""
        is_tracked = values.requires_grad
        with torch.inference_mode(False), torch.enable_grad():
            values = values if is_tracked else values.clone().requires_grad_()
            log_z = self.log_z(values, sums)
            (beliefs,) = torch.autograd.grad(log_z.sum(), values, create_graph=is_tracked)
        return log_z.detach(), beliefs

    def _padded(self, values: Tensor) -> Tensor:
        """(cells, models), then log 0 and log 1."""
        return pad(pad(values.T, (0, 0, 0, 1), value=LOG_ZERO), (0, 0, 0, 1))


def terms(members: int, states: int, sums: int) -> float:
    """That the products of one count take."""
    levels = 2 ** np.arange(int(members - 1).bit_length())
    degrees = np.minimum(levels * (states - 1) + 1.0, sums)
    return float((levels[::-1] * degrees * np.minimum(2 * degrees, sums)).sum())


def _products(left: Tensor, right: Tensor, sums: int) -> Tensor:
    size = len(left)
    rests = np.arange(min(sums, 2 * size - 1)) - np.arange(size)[:, None]
    places = index_on(left.device, np.where((rests < 0) | (rests >= size), size, rests))
    padded = torch.cat([right, torch.full_like(right[:1], LOG_ZERO)])
    logs = padded.index_select(0, places.flatten()).unflatten(0, places.shape) + left[:, None]
    peaks = logs.detach().amax(0)
    # Torch is many times slower on an exponential that underflows.
    return (logs - peaks).clamp(min=_FAINT).exp().sum(0).log() + peaks
