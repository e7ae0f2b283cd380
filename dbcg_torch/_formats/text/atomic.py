"""Writing files so that a crash leaves the old content or the new, never a part."""

import os
import secrets
import shutil
from pathlib import Path as FilePath

from ..._errors import InputError
from .source import Path


def check_writable(path: Path) -> None:
    """Fails now, rather than after a long run."""
    target = FilePath(path)
    try:
        if target.is_dir():
            raise InputError(f"cannot write {target}: it is a folder")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {target}: it is read-only")
        if not _is_stream(target):
            scratch = _scratch(target)
            scratch.touch(exist_ok=False)
            scratch.unlink()
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None


def write_atomically(path: Path, data: bytes) -> None:
    target = FilePath(path)
    scratch = _scratch(target)
    try:
        if _is_stream(target):
            target.write_bytes(data)
            return
        try:
            with open(scratch, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target.resolve())
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None


def _is_stream(target: FilePath) -> bool:
    """A device or pipe must be written to, not replaced."""
    return target.exists() and not target.is_file()


def _scratch(target: FilePath) -> FilePath:
    return target.resolve().parent / f".dbcg-{secrets.token_hex(8)}.tmp"
