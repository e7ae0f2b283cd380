"""Devices and their memory."""

import contextlib
import functools
import math
import os
import re
import time
from pathlib import Path

import torch

from .._errors import InputError

_UNKNOWN_MEMORY = 8e9


def usable_device(name: str | torch.device) -> torch.device:
    """Checked, and with its index. A bare "cuda" is resolved anew in each call."""
    if str(name) == "cuda" and torch.cuda.is_available():
        name = torch.device("cuda", torch.cuda.current_device() or _index_of_local_rank())
    return _probed(name)


def _index_of_local_rank() -> int:
    """Schedulers often show each rank its own GPU alone, as number 0."""
    return int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()


@functools.cache
def _probed(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
        probe = torch.ones(1, dtype=torch.float64, device=device)
        probe.item()
    except Exception as error:  # each backend has its own kind
        cause = str(error).strip().splitlines()[0].split(". ")[0][:200]
        if str(name).startswith("mps"):
            cause = (
                "it has no float64; leave the option out, and a model there is computed on the CPU"
            )
        raise InputError(f"cannot use device {str(name)!r}: {cause}") from None
    return probe.device


def default_memory(device: torch.device) -> float:
    """At most half of what is free. A power of two, so that plans seldom vary with the load."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free = float(torch.cuda.mem_get_info(device)[0] + cached)
    else:
        free = _free_host_memory(int(time.monotonic())) / int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return float(2 ** int(math.log2(max(free / 2, 2**26))))


@functools.lru_cache(1)
def _free_host_memory(second: int) -> float:
    """Read once a second, since it would take a tenth of a small query's time."""
    free = _UNKNOWN_MEMORY
    with contextlib.suppress(AttributeError, OSError, ValueError):
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
        free = 1024 * int(
            re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())[0]
        )
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):  # of a container
        with contextlib.suppress(OSError, ValueError):
            free = min(free, int(Path("/sys/fs/cgroup", limit).read_text()))
    return free
