"""A forked child inherits OpenMP's pool but not its threads, and would wait for them for ever."""

import contextlib
import ctypes
import os
import sys
from pathlib import Path

_PAUSE_HARD = 2  # omp_pause_resource_t
_FORKED_WITHOUT_EXEC = 0x40  # among a Linux process's flags


def survive_forks() -> None:
    if sys.platform != "linux":  # elsewhere the kernel has one thread, and Python spawns
        return
    os.register_at_fork(before=_release_threads)
    with contextlib.suppress(OSError):
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        if flags & _FORKED_WITHOUT_EXEC and "torch" in sys.modules:
            # Imported after the fork, and so too late to release the parent's pool.
            sys.modules["torch"].set_num_threads(1)


def _release_threads() -> None:
    """Parent and child each start a new pool when they next need one."""
    for name in (None, "libgomp.so.1"):  # torch's runtime, and the kernel's if that is another
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(name, os.RTLD_NOLOAD | os.RTLD_LAZY).omp_pause_resource_all(_PAUSE_HARD)
