"""The ranks of a `torchrun` job that share one run. Alone, every method is the identity."""

import atexit
import contextlib
import datetime
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._errors import Error

T = TypeVar("T")

_TIMEOUT = datetime.timedelta(minutes=10)  # for a rank that hangs; a dead one is noticed at once


class Team:
    def __init__(self, wanted: bool, device: torch.device) -> None:
        wanted = wanted and dist.is_available()
        launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "MASTER_ADDR" in os.environ
        if wanted and launched and not dist.is_initialized():
            backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
            with _contact():
                dist.init_process_group(backend, timeout=_TIMEOUT)
            atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
        joined = wanted and dist.is_initialized()
        self.size, self.rank = (dist.get_world_size(), dist.get_rank()) if joined else (1, 0)

    def gather(self, value: T) -> list[T]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        with _contact():
            dist.all_gather_object(values, value)
        return values

    def decide(self, choose: Callable[[], T]) -> T:
        """What `choose` returns, or raises, on rank 0."""
        if self.size == 1:
            return choose()
        outcome: list[Any] = [None]
        if self.rank == 0:
            try:
                outcome = [choose()]
            except Error as error:
                outcome = [error]
        with _contact():
            dist.broadcast_object_list(outcome)
        if isinstance(outcome[0], Error):
            raise outcome[0]
        return outcome[0]

    def concatenate(self, tensor: Tensor, axis: int) -> Tensor:
        if self.size == 1:
            return tensor
        return torch.cat(self.gather(tensor.cpu()), axis).to(tensor.device)

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        total = tensor.clone(memory_format=torch.contiguous_format)
        with _contact():
            dist.all_reduce(total)
        return total


@contextlib.contextmanager
def _contact() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        detail = str(error).strip().splitlines()[0].rpartition("] ")[2][:100]
        raise Error(f"lost contact with another rank, which may have died ({detail})") from error
