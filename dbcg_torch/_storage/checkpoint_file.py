"""Checkpoint files. `docs/formats.md` gives the layout; a change to it needs a new version."""

import hashlib
import io
import os
from pathlib import Path as FilePath
from typing import Any

import torch

from .._errors import InputError
from .._formats.text.atomic import write_atomically
from .._formats.text.source import Path

_MAGIC = b"dbcg_torch checkpoint"
_VERSION = 4


def write_checkpoint(path: Path, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(content, buffer)
    payload = buffer.getvalue()
    digest = hashlib.sha256(payload).hexdigest().encode()
    write_atomically(path, b"%s %d %s\n%s" % (_MAGIC, _VERSION, digest, payload))


def read_checkpoint(path: Path) -> tuple[int, Any] | None:
    """The format and the content, on the CPU, or None if there is no such file."""
    name = os.fspath(path)
    try:
        header, _, payload = FilePath(path).read_bytes().partition(b"\n")
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot read checkpoint {name}: {error.strerror}") from None
    if not header.startswith(_MAGIC):
        raise InputError(f"{name} is damaged, or not a checkpoint")
    version, _, digest = header[len(_MAGIC) :].strip().partition(b" ")
    if version.isdigit() and version not in (b"1", b"2", b"3", b"4"):
        raise InputError(
            f"checkpoint {name} has format {version[:9].decode()}, which needs a later release"
        )
    if not version.isdigit() or digest != hashlib.sha256(payload).hexdigest().encode():
        raise InputError(f"checkpoint {name} is damaged: its checksum does not match")
    try:
        return int(version), torch.load(io.BytesIO(payload), map_location="cpu", weights_only=True)
    except Exception:  # a damaged archive fails in many ways
        raise InputError(f"checkpoint {name} is damaged: it holds other than plain data") from None
