"""Spares work that consists of many small things the costs that would outweigh it."""

import contextlib
import gc
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """For many small objects and no garbage; searching them doubles the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextlib.contextmanager
def small_calls(device: torch.device, on_one_thread: bool) -> Iterator[None]:
    """For many calls of torch. On the smallest matrices, threads only wait for each other."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1 if on_one_thread else threads)
    try:
        with (
            without_collection(),
            torch.inference_mode() if device.type == "cpu" else torch.no_grad(),
        ):
            yield
    finally:
        torch.set_num_threads(threads)
