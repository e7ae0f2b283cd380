"""Sweeps of messages until they settle, and what is read off them."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._arrays import Array
from ..._model.network import Network
from ..._planning.factor_graph import bundles
from ..cells import expand_runs, reduce_runs
from .messages import Sender, Wiring, sender

_LOOKS = 4  # sweeps between two looks at the beliefs
# Damping grows to the most over so many sweeps, since a decoder does best with little of it.
_MOST_DAMPING, _DAMPED_SWEEPS = 0.5, 50
_SET_ASIDE = 0.25  # the share of settled models from which the others go on alone


class Propagated(NamedTuple):
    log_z: Tensor  # Bethe's, (models,)
    beliefs: Tensor  # (models, cells): of the unary tables, or of all
    changes: Tensor  # (models,): the most that a marginal moved in the last few sweeps
    sweeps: int


class Propagation:
    """A network's bundles on a device. A sweep goes along the paths of wide factors and back."""

    def __init__(self, network: Network, places: Array, device: torch.device) -> None:
        self._network = network
        self._wirings = [Wiring(bundle, device) for bundle in bundles(network, places)]
        on_paths = [number for number, wiring in enumerate(self._wirings) if wiring.place]
        self._schedule = [*range(len(self._wirings)), *on_paths[-2::-1]]
        self.cells = sum(wiring.room for wiring in self._wirings)

    def run(
        self,
        values: Tensor,
        tolerance: float,
        goes_on: Callable[[int], bool],
        maximise: bool = False,
        all_tables: bool = False,
    ) -> Propagated:
        """`values` is (models, cells). `goes_on` is told the number of sweeps so far."""
        constant = self._network.constant
        senders = [sender(wiring, values, maximise, all_tables) for wiring in self._wirings]
        totals = values[:, :constant].clone()
        changes, sweeps = self._settle(senders, totals, tolerance, goes_on, 0)
        beliefs = values.new_zeros(len(values), self._network.size if all_tables else constant)
        beliefs[:, :constant], log_z = self._marginals(totals)
        beliefs[:, constant : constant + 1] = 1
        log_z = log_z + values[:, constant]
        for each in senders:
            log_z += each.log_z(totals, beliefs if all_tables else None)
        return Propagated(log_z, beliefs, changes, sweeps)

    def _settle(
        self,
        senders: Sequence[Sender],
        totals: Tensor,
        tolerance: float,
        goes_on: Callable[[int], bool],
        sweeps: int,
    ) -> tuple[Tensor, int]:
        """Changes the senders and `totals` in place. Returns the last changes, and the sweeps."""
        before, is_over = self._marginals(totals)[0], False
        while not is_over:
            for _ in range(_LOOKS):
                damping = _MOST_DAMPING * min((sweeps := sweeps + 1) / _DAMPED_SWEEPS, 1)
                for number in self._schedule:
                    senders[number].send(totals, damping)
                if is_over := not goes_on(sweeps):
                    break
            after = self._marginals(totals)[0]
            changes, before = (after - before).abs_().amax(1), after
            moving = (changes > tolerance).nonzero()[:, 0]
            if len(moving) <= (1 - _SET_ASIDE) * len(totals):
                break
        if is_over or not len(moving):
            return changes, sweeps
        some, some_totals = [_of_models(each, moving) for each in senders], totals[moving]
        changes[moving], sweeps = self._settle(some, some_totals, tolerance, goes_on, sweeps)
        totals[moving] = some_totals
        for whole, part in zip(senders, some, strict=True):
            for tensor, rows in zip(whole.tensors[2:], part.tensors[2:], strict=True):
                tensor[moving] = rows
        return changes, sweeps

    def _marginals(self, totals: Tensor) -> tuple[Tensor, Tensor]:
        """And the variables' terms of Bethe's log Z."""
        sizes = self._network.cardinalities
        if (sizes == sizes[0]).all():
            by_state = totals.view(len(totals), len(sizes), -1).mT.contiguous()
            sums = by_state.logsumexp(1, keepdim=True)
            return (by_state - sums).exp_().mT.flatten(1), sums.sum((1, 2), dtype=torch.float64)
        peaks = reduce_runs(totals, sizes, "amax")
        weights = (totals - expand_runs(peaks, sizes)).exp_()
        sums = reduce_runs(weights, sizes, "sum")
        return weights / expand_runs(sums, sizes), (peaks + sums.log()).sum(1, dtype=torch.float64)


def _of_models(whole: Sender, rows: Tensor) -> Sender:
    part = copy.copy(whole)
    part.tensors = [tensor if len(tensor) == 1 else tensor[rows] for tensor in whole.tensors]
    return part
