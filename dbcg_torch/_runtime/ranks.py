"""The ranks of a `torchrun` job that share one run. Alone, every method is the identity."""

import contextlib
import datetime
import functools
import os
import pickle
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._errors import Error

T = TypeVar("T")

_TIMEOUT = datetime.timedelta(minutes=10)  # for a rank that hangs; a dead one is noticed at once


class Ranks:
    """Talks over a gloo group of its own, so the default group and its backend are the user's."""

    def __init__(self, wanted: bool) -> None:
        self.rank, self.size = _place() if wanted and dist.is_available() else (0, 1)
        if self.size > 1:
            with _contact():
                self._group = _private_group(self.rank, self.size)

    def gather(self, value: T) -> list[T]:
        if self.size == 1:
            return [value]
        data = torch.frombuffer(bytearray(pickle.dumps(value)), dtype=torch.uint8)
        longest = max(map(int, self._all(torch.tensor([len(data)], device="cpu"))))
        padded = torch.nn.functional.pad(data, (0, longest - len(data)))
        return [pickle.loads(part.numpy().data) for part in self._all(padded)]

    def decide(self, choose: Callable[[], T]) -> T:
        """What `choose` returns, or raises, on rank 0."""
        if self.size == 1:
            return choose()
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = choose()
            except Error as error:
                outcome = error
        outcome = self.gather(outcome)[0]
        if isinstance(outcome, Error):
            raise outcome
        return outcome

    def any(self, flag: bool) -> bool:
        return any(self.gather(flag))

    def concatenate(self, tensor: Tensor, axis: int) -> Tensor:
        if self.size == 1:
            return tensor
        return torch.cat(self._all(tensor.cpu().contiguous()), axis).to(tensor.device)

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        total = tensor.to("cpu", copy=True, memory_format=torch.contiguous_format)
        with _contact():
            self._group.allreduce([total]).wait()
        return total.to(tensor.device)

    def _all(self, tensor: Tensor) -> list[Tensor]:
        parts = [torch.empty_like(tensor) for _ in range(self.size)]
        with _contact():
            self._group.allgather([parts], [tensor]).wait()
        return parts


def _place() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    if dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    if {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys():
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    return 0, 1


@functools.cache
def _private_group(rank: int, size: int) -> Any:
    if dist.is_initialized():
        store = dist.distributed_c10d._get_default_store()
    else:
        store = next(dist.rendezvous("env://", rank, size, timeout=_TIMEOUT))[0]
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    prefixed = dist.PrefixStore(f"dbcg_torch/{attempt}", store)
    return dist.ProcessGroupGloo(prefixed, rank, size, _TIMEOUT)


@contextlib.contextmanager
def _contact() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        detail = str(error).strip().splitlines()[0].rpartition("] ")[2][:100]
        raise Error(f"lost contact with another rank, which may have died ({detail})") from error
