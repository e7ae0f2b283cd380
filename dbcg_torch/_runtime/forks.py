"""A forked child inherits OpenMP's pool but not its threads, and would wait for them for ever."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_GNU_OPENMP = "libgomp.so.1"
_PAUSE_HARD = 2  # omp_pause_resource_t
_FORKED_WITHOUT_EXEC = 0x40  # among a Linux process's flags


def survive_forks() -> None:
    if sys.platform != "linux":  # elsewhere the kernel has one thread, and Python spawns
        return
    os.register_at_fork(before=_release_threads, after_in_child=_avoid_kept_threads)
    with contextlib.suppress(OSError):
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        if flags & _FORKED_WITHOUT_EXEC:
            _use_one_thread()  # imported after the fork, and so too late to release the pool


def _release_threads() -> None:
    """Parent and child each start a new pool when they next need one."""
    for pause in filter(None, _pausing_calls()):
        pause(_PAUSE_HARD)


def _avoid_kept_threads() -> None:
    """Older runtimes, such as the one in torch 2.6, cannot release their pool."""
    if not all(_pausing_calls()):
        _use_one_thread()


def _pausing_calls() -> Iterator[Any]:
    """For torch's OpenMP runtime and the kernel's, if loaded. None where one lacks the call."""
    for name in filter(None, (getattr(sys.modules.get("torch._C"), "__file__", None), _GNU_OPENMP)):
        with contextlib.suppress(OSError):
            library = ctypes.CDLL(name, os.RTLD_NOLOAD | os.RTLD_LAZY)
            yield getattr(library, "omp_pause_resource_all", None)


def _use_one_thread() -> None:
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)
